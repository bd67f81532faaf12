//! The mix of US 6,871,268: three policies, and most room for the one that spares the bottleneck.

use super::{Policy, Usage, bandwidth, latency, load};
use crate::Cost;

const POLICIES: [fn(&Usage) -> f64; 3] = [load, bandwidth, latency];
/// How many fetches each decision rests on.
const WINDOW: usize = 256;
/// The part of the other policies' shares that each decision moves.
const SHIFT: f64 = 0.2;

pub(super) struct Adaptive {
    shares: [f64; 3],
    /// The bytes and seconds of recent fetches.
    fetches: Vec<(f64, f64)>,
}

impl Default for Adaptive {
    fn default() -> Self {
        Self { shares: [1.0 / 3.0; 3], fetches: Vec::with_capacity(WINDOW) }
    }
}

impl Policy for Adaptive {
    fn rank(&self, lane: usize, usage: &Usage) -> f64 {
        POLICIES[lane](usage)
    }

    fn lanes(&self) -> &[f64] {
        &self.shares
    }

    fn observe(&mut self, cost: Cost) {
        self.fetches.push((cost.size as f64, cost.fetch.as_secs_f64()));
        if self.fetches.len() < WINDOW {
            return;
        }
        let times = mean_times(&self.fetches);
        let bottleneck = (0..3).max_by(|a, b| times[*a].total_cmp(&times[*b])).unwrap_or(0);
        self.shares = self.shares.map(|share| share * (1.0 - SHIFT));
        self.shares[bottleneck] += SHIFT;
        self.fetches.clear();
    }
}

/// Splits the mean time of a fetch into the origin's work, the transfer and the round trip.
///
/// The transfer is the part that grows with the size, by least squares. The round trip is the part
/// of the rest that even the quickest fetch took.
fn mean_times(fetches: &[(f64, f64)]) -> [f64; 3] {
    let mean = |value: &dyn Fn(f64, f64) -> f64| {
        fetches.iter().map(|(size, time)| value(*size, *time)).sum::<f64>() / fetches.len() as f64
    };
    let (mean_size, mean_time) = (mean(&|size, _| size), mean(&|_, time| time));
    let covariance = mean(&|size, time| (size - mean_size) * (time - mean_time));
    let variance = mean(&|size, _| (size - mean_size).powi(2));
    let per_byte = if variance > 0.0 { (covariance / variance).max(0.0) } else { 0.0 };
    let rests = fetches.iter().map(|(size, time)| (time - per_byte * size).max(0.0));
    let (transfer, round_trip) = (per_byte * mean_size, rests.fold(f64::INFINITY, f64::min));
    [mean_time - transfer - round_trip, transfer, round_trip]
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_share_follows_the_bottleneck() {
        let busy_origin = |n: u64, _| 100 + n * 7 % 13 * 1000;
        let thin_link = |_, size| 100 + size;
        let far_origin = |n: u64, size: u64| 50_000 + size / 100 + n % 7;
        let phases: [&dyn Fn(u64, u64) -> u64; 3] = [&busy_origin, &thin_link, &far_origin];

        let mut policy = Adaptive::default();
        for (lane, microseconds) in phases.into_iter().enumerate() {
            for n in 0..20 * WINDOW as u64 {
                let size = 1000 + n % 10 * 1000;
                policy.observe(Cost::new(
                    size as usize,
                    Duration::from_micros(microseconds(n, size)),
                ));
            }
            assert!(policy.lanes()[lane] > 0.95, "{lane}: {:?}", policy.lanes());
            assert!((policy.lanes().iter().sum::<f64>() - 1.0).abs() < 1e-9);
        }
    }
}
