//! What operators see of calls: counts, times, and lines as they happen.

mod counters;
mod series;
mod tail;

pub(crate) use counters::{Chosen, Counters};
pub(crate) use series::{BOUNDS, Series, Times};
pub(crate) use tail::{Filter, Line, Tails};

/// How many bytes of a name are shown.
const MAX_NAME: usize = 96;

/// A name from the wire, as text that means nothing to a terminal, a log or a label: all but
/// plain ASCII is written as in a URL.
pub(crate) fn printable(name: &[u8]) -> String {
    let mut text = String::with_capacity(name.len().min(MAX_NAME));
    for &byte in name.iter().take(MAX_NAME) {
        match byte.is_ascii_graphic() && !b"\"\\%".contains(&byte) {
            true => text.push(byte.into()),
            false => text += &format!("%{byte:02X}"),
        }
    }
    if name.len() > MAX_NAME { text + "..." } else { text }
}

/// A time with three digits.
pub(crate) fn seconds(time: f64) -> String {
    let units = [(86_400.0, "d"), (3600.0, "h"), (60.0, "min"), (1.0, "s"), (1e-3, "ms")];
    let (size, unit) = units.into_iter().find(|(size, _)| time >= *size).unwrap_or((1e-6, "us"));
    let decimals = [100.0, 10.0].into_iter().filter(|limit| time / size < *limit).count();
    format!("{:.decimals$} {unit}", time / size)
}

/// JSON with the same meaning, and no character that steers a terminal or reorders a line.
pub(crate) fn harmless_json(json: &str) -> String {
    let is_plain = |c: char| c == '\n' || (' '..='~').contains(&c) || c.is_alphanumeric();
    let escape = |c: char| match is_plain(c) {
        true => c.to_string(),
        false => c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")).collect(),
    };
    json.chars().map(escape).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_comes_from_the_wire_steers_nothing() {
        assert_eq!(printable(b"get_a\x1b[2J\n\"\\%\xff"), "get_a%1B[2J%0A%22%5C%25%FF");
        assert_eq!(printable(&[b'a'; 1000]).len(), MAX_NAME + 3);
        assert_eq!(harmless_json("\"é\u{9b}\u{202e}\u{1f600}\""), r#""é\u009b\u202e\ud83d\ude00""#);
    }
}
