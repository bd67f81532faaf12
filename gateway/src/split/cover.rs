//! Covers the missing cells of a table with few rectangles.

use std::collections::BTreeMap;
use std::ops::Range;

/// Beyond this, one call for some cells too many is cheaper than the calls for the gaps.
const MAX_RECTANGLES: usize = 32;

/// A call can name any rows, but only columns that are next to each other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Rectangle {
    pub(super) rows: Vec<usize>,
    pub(super) columns: Range<usize>,
}

/// `missing` has the table row by row. Finding the fewest is hard, so this takes the better of
/// cutting along the rows and along the columns.
pub(super) fn cover(missing: &[bool], width: usize) -> Vec<Rectangle> {
    let (by_rows, by_columns) = (along_rows(missing, width), along_columns(missing, width));
    let best = if by_rows.len() <= by_columns.len() { by_rows } else { by_columns };
    if best.len() <= MAX_RECTANGLES {
        return best;
    }
    let rows = missing.chunks(width).enumerate().filter(|(_, row)| row.contains(&true));
    let start = best.iter().map(|each| each.columns.start).min().unwrap_or(0);
    let end = best.iter().map(|each| each.columns.end).max().unwrap_or(0);
    vec![Rectangle { rows: rows.map(|(row, _)| row).collect(), columns: start..end }]
}

/// One rectangle for all rows that have the same gap.
fn along_rows(missing: &[bool], width: usize) -> Vec<Rectangle> {
    let mut gaps: BTreeMap<(usize, usize), Vec<usize>> = BTreeMap::new();
    for (row, cells) in missing.chunks(width).enumerate() {
        let mut start = 0;
        for run in cells.chunk_by(bool::eq) {
            if run[0] {
                gaps.entry((start, start + run.len())).or_default().push(row);
            }
            start += run.len();
        }
    }
    gaps.into_iter().map(|((start, end), rows)| Rectangle { rows, columns: start..end }).collect()
}

/// One rectangle for neighbouring columns that lack the same rows.
fn along_columns(missing: &[bool], width: usize) -> Vec<Rectangle> {
    let mut found: Vec<Rectangle> = Vec::new();
    for column in 0..width {
        let rows = (0..missing.len() / width).filter(|row| missing[row * width + column]);
        let rows: Vec<usize> = rows.collect();
        match found.last_mut() {
            Some(last) if last.columns.end == column && last.rows == rows => last.columns.end += 1,
            _ if rows.is_empty() => {}
            _ => found.push(Rectangle { rows, columns: column..column + 1 }),
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn table(rows: &[&str]) -> Vec<bool> {
        rows.concat().chars().map(|cell| cell == 'x').collect()
    }

    #[test]
    fn a_block_that_is_held_leaves_two_rectangles_at_a_corner_and_three_in_the_middle() {
        assert_eq!(cover(&table(&["..xx", "..xx", "xxxx"]), 4).len(), 2);
        assert_eq!(cover(&table(&["xxxx", "x..x", "xxxx"]), 4).len(), 3);
    }

    #[test]
    fn too_many_gaps_become_one_rectangle() {
        let comb = format!(".{}", "x.".repeat(40));
        let found = cover(&table(&[&".".repeat(81), &comb]), 81);
        assert_eq!(found, [Rectangle { rows: vec![1], columns: 1..80 }]);
    }

    proptest! {
        #[test]
        fn each_missing_cell_is_covered_once_and_no_other(
            width in 1..9_usize,
            cells in proptest::collection::vec(any::<bool>(), 64),
        ) {
            let missing = &cells[..64 / width * width];
            let mut covered = vec![0; missing.len()];
            for Rectangle { rows, columns } in cover(missing, width) {
                for row in rows {
                    columns.clone().for_each(|column| covered[row * width + column] += 1);
                }
            }
            prop_assert_eq!(covered, Vec::from_iter(missing.iter().map(|it| i32::from(*it))));
        }
    }
}
