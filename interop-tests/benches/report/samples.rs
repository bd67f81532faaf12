//! Measuring two things in turn, so that a change in the machine's mood hits both.

use std::fmt;

/// One figure from each round.
#[derive(Clone)]
pub(crate) struct Samples(Vec<f64>);

impl FromIterator<f64> for Samples {
    fn from_iter<I: IntoIterator<Item = f64>>(figures: I) -> Self {
        Self(figures.into_iter().collect())
    }
}

impl Samples {
    pub(crate) fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// The ratio in each round.
    pub(crate) fn over(&self, other: &Self) -> Self {
        self.0.iter().zip(&other.0).map(|(one, other)| one / other).collect()
    }

    fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * share).round() as usize]
    }
}

/// The median, and the quartiles.
impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [low, median, high] = [0.25, 0.5, 0.75].map(|share| self.quantile(share));
        write!(f, "{median:.2} ({low:.2} to {high:.2})")
    }
}

/// Measures each of `N` sides once a round, after a round of warming up. Each measurement gives `F`
/// figures. The order of the sides rotates.
pub(crate) fn interleave<const N: usize, const F: usize>(
    rounds: usize,
    mut measure: impl FnMut(usize) -> [f64; F],
) -> [[Samples; F]; N] {
    let mut figures = [(); N].map(|()| Vec::new());
    for round in 0..=rounds {
        for side in (0..N).map(|turn| (round + turn) % N) {
            figures[side].push(measure(side));
        }
    }
    figures.map(|side| std::array::from_fn(|at| side[1..].iter().map(|all| all[at]).collect()))
}
