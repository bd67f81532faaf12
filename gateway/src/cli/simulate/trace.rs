//! Traces: CSV with the columns op, key, size and cost, as people and spreadsheets save it.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use csv::{ByteRecord, ReaderBuilder, Trim};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::Access;

const COLUMNS: [&str; 4] = ["op", "key", "size", "cost"];
const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// The header must lie in this much of the file, and no row may be much longer.
const MAX_ROW: u64 = 1 << 20;

/// Gives each row to `take`. The file is read as a stream, so it may have any size.
pub(super) fn read(path: &Path, take: impl FnMut(Access<'_>) -> Result<()>) -> Result<()> {
    let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    read_rows(file, take).with_context(|| format!("in {}", path.display()))
}

fn read_rows(file: File, mut take: impl FnMut(Access<'_>) -> Result<()>) -> Result<()> {
    let mut file = BufReader::new(file);
    let unmarked = match file.fill_buf()? {
        [1..=127, 0, ..] => Some(encoding_rs::UTF_16LE),
        [0, 1..=127, ..] => Some(encoding_rs::UTF_16BE),
        _ => None,
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    let mut text = decoder.encoding(unmarked).utf8_passthru(true).strip_bom(true).build(file);
    let mut start = Vec::new();
    text.by_ref().take(MAX_ROW).read_to_end(&mut start)?;
    let (delimiter, header, columns) = find_header(&start)?;

    let mut rows = dialect(delimiter).from_reader(start.chain(text).take(MAX_ROW));
    let mut row = ByteRecord::new();
    while rows.read_byte_record(&mut row)? {
        let (number, line) = row.position().map_or((0, 0), |at| (at.record(), at.line()));
        ensure!(rows.get_ref().limit() > 0, "line {line} is longer than 1 MiB, or lacks a quote");
        rows.get_mut().set_limit(MAX_ROW);
        let is_comment = row.get(0).is_some_and(|first| first.starts_with(b"#"));
        if number > header.0 && !row.as_slice().is_empty() && !(is_comment && columns[1] != 0) {
            let access = parse(&row, header.1, columns, delimiter);
            take(access.with_context(|| format!("line {line}"))?)?;
        }
    }
    Ok(())
}

fn dialect(delimiter: u8) -> ReaderBuilder {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true).trim(Trim::All);
    builder
}

/// The delimiter, the header's row and width, and where each of [`COLUMNS`] is.
fn find_header(start: &[u8]) -> Result<(u8, (u64, usize), [usize; 4])> {
    for delimiter in DELIMITERS {
        let rows = dialect(delimiter).from_reader(start).into_byte_records().map_while(Result::ok);
        for (number, row) in (0..100).zip(rows) {
            let find =
                |name: &str| row.iter().position(|it| it.eq_ignore_ascii_case(name.as_bytes()));
            if let [Some(op), Some(key), Some(size), Some(cost)] = COLUMNS.map(find) {
                return Ok((delimiter, (number, row.len()), [op, key, size, cost]));
            }
        }
    }
    bail!("there is no header `{}`", COLUMNS.join(","))
}

fn parse(row: &ByteRecord, width: usize, columns: [usize; 4], delimiter: u8) -> Result<Access<'_>> {
    ensure!(row.iter().skip(width).all(<[u8]>::is_empty), "it has more fields than the header");
    let [op, key, size, cost] = columns.map(|column| row.get(column).unwrap_or_default());
    let is_write = op.eq_ignore_ascii_case(b"write");
    let [op_text, size, cost] = [op, size, cost].map(String::from_utf8_lossy);
    ensure!(is_write || op.eq_ignore_ascii_case(b"read"), "op is {op_text:?}, not read or write");
    ensure!(!key.is_empty(), "the key is empty");
    // A write only invalidates, so it may leave the numbers out.
    let number = |text: &str| match text {
        "" if is_write => Some(0.0),
        _ if delimiter == b';' => text.replace(',', ".").parse().ok(),
        _ => text.parse::<f64>().ok(),
    };
    // "1.024" is a thousand and more in much of the world.
    let has_groups = size.rsplit_once(['.', ',']).is_some_and(|(_, last)| last.len() == 3);
    let bytes = number(&size).filter(|it| *it >= 0.0 && it.fract() == 0.0 && !has_groups);
    let time = number(&cost).and_then(|it| Duration::try_from_secs_f64(it / 1e3).ok());
    Ok(Access {
        is_write,
        key,
        // An entry that took no room would never be evicted.
        size: bytes.with_context(|| format!("size is {size:?}, not bytes such as 4096"))?.max(1.0)
            as usize,
        cost: time.with_context(|| format!("cost is {cost:?}, not milliseconds such as 12.5"))?,
    })
}

/// Writes a trace whose keys need no quotes.
pub(super) struct Writer<W: Write>(BufWriter<W>);

impl<W: Write> Writer<W> {
    pub(super) fn new(out: W) -> io::Result<Self> {
        let mut out = BufWriter::new(out);
        writeln!(out, "{}", COLUMNS.join(","))?;
        Ok(Self(out))
    }

    pub(super) fn write(&mut self, Access { is_write, key, size, cost }: Access<'_>) -> Result<()> {
        let (op, cost) = (if is_write { "write" } else { "read" }, cost.as_secs_f64() * 1e3);
        Ok(writeln!(self.0, "{op},{},{size},{cost:.3}", key.escape_ascii())?)
    }

    pub(super) fn finish(mut self) -> Result<()> {
        Ok(self.0.flush()?)
    }
}
