//! The built-in splitter: a row for each element of a sequence, and a column for each value of a
//! range. It follows Prabhakar's value caching in one and two dimensions.

use std::ops::Range;

use foldhash::HashSet;
use orbgate_giop::typecode::{Type, Types, read_label, write_label};
use orbgate_giop::{Body, ByteOrder, Dialect, Writer};
use orbgate_idl::{Key, Plan};
use toml::Spanned;
use tracing::warn;

use super::cover::{Rectangle, cover};
use super::frame::{Evidence, Frame, Shape};
use super::layout::{Input, Layout, Mistake};
use super::{MAX_CELLS, Piece, Split, Splitter};
use crate::{config, digest};

/// The other arguments are part of every cell's name, so large ones are not worth repeating.
const MAX_NAME_BYTES: usize = 16 << 20;

pub(crate) struct Grid {
    plan: Plan,
    layout: Layout,
    evidence: Evidence,
}

/// One call. Its cells go row by row, and the frame, if the reply has one, is the last.
struct Table<'a> {
    grid: &'a Grid,
    dialect: Dialect,
    order: ByteOrder,
    /// A value for each input. That of the sequence is empty.
    arguments: Vec<Body>,
    /// The name of the other arguments.
    common: Name,
    rows: Vec<(Body, Name)>,
    first: i128,
    width: usize,
}

#[derive(Default)]
struct Name {
    bytes: Box<[u8]>,
    has_foreign_text: bool,
}

impl Grid {
    pub(crate) fn new<'a>(
        types: &Types,
        plan: &Plan,
        settings: (&'a Spanned<String>, &'a config::Split),
        ignored: &[usize],
    ) -> Result<Self, Mistake<'a>> {
        let layout = Layout::new(types, plan.operation(), settings, ignored)?;
        Ok(Self { plan: plan.clone(), layout, evidence: Evidence::default() })
    }

    fn table(&self, body: &Body, dialect: Dialect) -> Option<Table<'_>> {
        let (plan, mut cutter) = (&self.plan, self.plan.cutter(body, dialect));
        let (mut arguments, mut rows, mut ends) = (Vec::new(), Vec::new(), [0; 2]);
        let (mut common, mut has_foreign_text) = (Key::default(), false);
        for input in &self.layout.inputs {
            arguments.push(match *input {
                Input::Each(element) => {
                    for _ in 0..cutter.length().ok().filter(|length| *length <= MAX_CELLS)? {
                        let (value, mut key) = (cutter.cut(&[element]).ok()?, Key::default());
                        let has_foreign_text =
                            plan.key_of(element, &value, dialect, &mut key).ok()?;
                        rows.push((value, Name { bytes: key[..].into(), has_foreign_text }));
                    }
                    Body::empty()
                }
                Input::End(which, ty, basic) => {
                    let value = cutter.cut(&[ty]).ok()?;
                    ends[which] =
                        read_label(&mut value.reader(), &Type::Basic(basic), dialect.version)
                            .ok()?;
                    value
                }
                Input::Other(ty) => {
                    let value = cutter.cut(&[ty]).ok()?;
                    has_foreign_text |= plan.key_of(ty, &value, dialect, &mut common).ok()?;
                    value
                }
                Input::Ignored(ty) => cutter.cut(&[ty]).ok()?,
            });
        }
        let (common, order) = (Name { bytes: common[..].into(), has_foreign_text }, body.order());
        let (first, width) = (ends[0], usize::try_from(ends[1] - ends[0] + 1).ok()?);
        Some(Table { grid: self, dialect, order, arguments, common, rows, first, width })
    }
}

impl Splitter for Grid {
    fn split(&self, _: &str, arguments: &Body, dialect: Dialect) -> Option<Box<dyn Split + '_>> {
        let table = (!self.evidence.is_refuted()).then(|| self.table(arguments, dialect))??;
        table.is_regular().then(|| Box::new(table) as Box<dyn Split>)
    }
}

impl Table<'_> {
    /// Only the origin knows what it makes of no cells, or of an element that is given twice.
    fn is_regular(&self) -> bool {
        let ([rows, columns], mut seen) = (self.grid.layout.bounds, HashSet::default());
        let names = self.rows.iter().map(|(_, name)| self.common.bytes.len() + name.bytes.len());
        (1..MAX_CELLS).contains(&self.rows.len().saturating_mul(self.width))
            && (self.rows.len() <= rows && self.width <= columns)
            && names.sum::<usize>() * self.width <= MAX_NAME_BYTES
            && self.rows.iter().all(|(_, name)| seen.insert(&name.bytes))
    }

    /// The number of the frame, which is also how many cells there are without it.
    fn frame(&self) -> usize {
        self.rows.len() * self.width
    }

    fn whole(&self) -> Rectangle {
        Rectangle { rows: (0..self.rows.len()).collect(), columns: 0..self.width }
    }

    fn ends(&self, columns: &Range<usize>) -> [i128; 2] {
        [columns.start, columns.end - 1].map(|column| self.first + column as i128)
    }

    fn shape(&self, Rectangle { rows, columns }: &Rectangle) -> Shape {
        let names = || rows.iter().map(|row| &self.rows[*row].1.bytes[..]);
        let (all, head, tail) =
            (digest::of(names()), digest::of(names().next()), digest::of(names().next_back()));
        let [first, last] = self.ends(columns).map(|end| end as u64);
        let (count, width) = (rows.len() as u64, columns.len() as u64);
        [all, head, tail, count, first, last, width, count * width]
    }

    fn piece(&self, Rectangle { rows, columns }: Rectangle) -> Option<Piece> {
        let (Grid { plan, layout, .. }, mut out) = (self.grid, Writer::new(self.order));
        for (input, value) in layout.inputs.iter().zip(&self.arguments) {
            match *input {
                Input::Each(element) => {
                    out.length(rows.len());
                    for row in &rows {
                        out = plan.paste(&[element], &self.rows[*row].0, self.dialect, out).ok()?;
                    }
                }
                Input::End(which, _, basic) => {
                    let end = self.ends(&columns)[which];
                    write_label(&mut out, &Type::Basic(basic), end, self.dialect.version);
                }
                Input::Other(ty) | Input::Ignored(ty) => {
                    out = plan.paste(&[ty], value, self.dialect, out).ok()?;
                }
            }
        }
        let cells =
            rows.iter().flat_map(|row| columns.clone().map(move |it| row * self.width + it));
        let cells = cells.chain(layout.has_frame().then(|| self.frame())).collect();
        Some(Piece { arguments: out.into_body(), cells })
    }

    /// The rectangle that a piece was made from.
    fn rectangle(&self, cells: &[usize]) -> Option<Rectangle> {
        let cells = cells.strip_suffix(&[self.frame()]).unwrap_or(cells);
        let columns = cells.first()? % self.width..cells.last()? % self.width + 1;
        let rows = cells.iter().step_by(columns.len()).map(|cell| cell / self.width).collect();
        Some(Rectangle { rows, columns })
    }

    fn held_frame(&self, held: &[Option<Body>]) -> Option<Frame> {
        Frame::from_cell(held.get(self.frame())?.as_ref()?)
    }
}

impl Split for Table<'_> {
    fn cells(&self) -> usize {
        self.frame() + usize::from(self.grid.layout.has_frame())
    }

    fn name(&self, cell: usize, name: &mut Vec<u8>) -> bool {
        name.extend(&self.common.bytes);
        let Some((_, row)) = self.rows.get(cell / self.width) else {
            name.push(0);
            return self.common.has_foreign_text;
        };
        name.push(1);
        name.extend(&row.bytes);
        name.extend(((self.first + (cell % self.width) as i128) as u64).to_le_bytes());
        self.common.has_foreign_text || row.has_foreign_text
    }

    fn pieces(&self, held: &[Option<Body>]) -> Option<Vec<Piece>> {
        let missing: Vec<bool> = held[..self.frame()].iter().map(Option::is_none).collect();
        let rectangles = cover(&missing, self.width);
        (rectangles != [self.whole()]).then_some(())?;
        rectangles.into_iter().map(|rectangle| self.piece(rectangle)).collect()
    }

    fn cut(&self, cells: &[usize], results: &Body, held: &[Option<Body>]) -> Option<Vec<Body>> {
        let (Grid { plan, layout, evidence }, asked) = (self.grid, self.rectangle(cells)?);
        let (mut cutter, mut contents) = (plan.cutter(results, self.dialect), Vec::new());
        let before = cutter.cut(&layout.before).ok()?;
        (cutter.length().ok()? == asked.rows.len()).then_some(())?;
        for _ in &asked.rows {
            (!layout.has_range || cutter.length().ok()? == asked.columns.len()).then_some(())?;
            for _ in asked.columns.clone() {
                contents.push(cutter.cut(&[layout.cell]).ok()?);
            }
        }
        let after = cutter.cut(&layout.after).ok()?;
        cutter.finish().ok()?;
        if layout.has_frame() {
            let frame = Frame { shape: self.shape(&asked), before, after };
            if self.held_frame(held).is_some_and(|known| evidence.compare(&known, &frame)) {
                let name = &plan.operation().name;
                warn!(
                    "`{name}` is cached whole from now on: its replies differ outside the sequence"
                );
            }
            contents.push(frame.to_cell());
        }
        (!evidence.is_refuted()).then_some(contents)
    }

    fn stitch(&self, held: &[Option<Body>]) -> Option<Body> {
        let (Grid { plan, layout, evidence }, dialect) = (self.grid, self.dialect);
        let frame = self.held_frame(held);
        let frame = frame.filter(|frame| evidence.allows(frame, self.shape(&self.whole())));
        (frame.is_some() == layout.has_frame()).then_some(())?;

        let mut out = Writer::new(held.first()?.as_ref()?.order());
        if let Some(frame) = &frame {
            out = plan.paste(&layout.before, &frame.before, dialect, out).ok()?;
        }
        out.length(self.rows.len());
        for row in held[..self.frame()].chunks(self.width) {
            if layout.has_range {
                out.length(self.width);
            }
            for cell in row {
                out = plan.paste(&[layout.cell], cell.as_ref()?, dialect, out).ok()?;
            }
        }
        if let Some(frame) = &frame {
            out = plan.paste(&layout.after, &frame.after, dialect, out).ok()?;
        }
        Some(out.into_body())
    }
}
