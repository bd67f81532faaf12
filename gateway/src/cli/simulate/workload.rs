//! Made-up workloads. UNIFORM and HICON are those of Tari and Hamidjaja.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum, value_parser};
use rand::{Rng, SeedableRng};
use rand_distr::{Distribution, LogNormal, Zipf};
use rand_pcg::Pcg64Mcg;

use super::Access;

const MEDIAN_SIZE: f64 = 4096.0;
const MEDIAN_MILLISECONDS: f64 = 10.0;
/// A scan, or a shift, happens this often in a run.
const PHASES: u64 = 5;

#[derive(Args)]
pub(super) struct Workload {
    /// A built-in workload, in place of a trace
    #[arg(long, value_name = "NAME", ignore_case = true)]
    workload: Option<Shape>,
    /// How many objects it has
    #[arg(long, value_name = "N", default_value = "5000")]
    #[arg(value_parser = value_parser!(u64).range(5..=10_000_000))]
    objects: u64,
    /// How many reads and writes it makes
    #[arg(long, value_name = "N", default_value = "500000")]
    accesses: u64,
    /// The share of writes
    #[arg(long, value_name = "SHARE", default_value = "0.05")]
    writes: f64,
    /// The exponent of zipf
    #[arg(long, value_name = "S", default_value = "0.9")]
    skew: f64,
    /// Give all objects one size and cost. Otherwise both are log-normal, with sigma 1
    #[arg(long)]
    equal: bool,
    /// The seed of its random numbers
    #[arg(long, value_name = "N", default_value = "1")]
    seed: u64,
    /// Print it as a trace, and simulate nothing
    #[arg(long)]
    pub(super) print_trace: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Shape {
    /// All objects are equally popular
    Uniform,
    /// 80% of the accesses go to 20% of the objects
    Hicon,
    /// Popularity falls with a power of the rank
    Zipf,
    /// As hicon, with five scans of keys that never come again, each as long as there are objects
    Scan,
    /// As hicon, but each fifth of the run has another hot set
    Shift,
}

pub(super) struct MadeUp<'a> {
    settings: &'a Workload,
    shape: Shape,
    /// The size and cost of each.
    objects: Vec<(usize, Duration)>,
    zipf: Zipf<f64>,
    random: Pcg64Mcg,
}

impl Workload {
    pub(super) fn build(&self) -> Result<Option<MadeUp<'_>>> {
        let Some(shape) = self.workload else { return Ok(None) };
        ensure!((0.0..1.0).contains(&self.writes), "--writes is a share below 1, such as 0.05");
        ensure!((0.0..=10.0).contains(&self.skew), "--skew lies between 0 and 10");
        let mut random = Pcg64Mcg::seed_from_u64(self.seed);
        let spread = LogNormal::new(0.0, if self.equal { 0.0 } else { 1.0 })?;
        let mut around = |median: f64| median * spread.sample(&mut random);
        let object = |_| {
            let microseconds = around(MEDIAN_MILLISECONDS * 1e3);
            (around(MEDIAN_SIZE).ceil() as usize, Duration::from_micros(microseconds as u64))
        };
        let objects = (0..self.objects).map(object).collect();
        let zipf = Zipf::new(self.objects as f64, self.skew)?;
        Ok(Some(MadeUp { settings: self, shape, objects, zipf, random }))
    }
}

impl MadeUp<'_> {
    /// The size of all objects.
    pub(super) fn bytes(&self) -> usize {
        self.objects.iter().map(|(size, _)| size).sum()
    }

    pub(super) fn play(&self, mut take: impl FnMut(Access<'_>) -> Result<()>) -> Result<()> {
        let mut random = self.random.clone();
        for step in 0..self.settings.accesses {
            let key = self.key(step, &mut random);
            let is_write = key < self.settings.objects && random.random_bool(self.settings.writes);
            let (size, cost) = self.objects[(key % self.settings.objects) as usize];
            take(Access { is_write, key: key.to_string().as_bytes(), size, cost })?;
        }
        Ok(())
    }

    fn key(&self, step: u64, random: &mut Pcg64Mcg) -> u64 {
        let Workload { objects, accesses, .. } = *self.settings;
        let (hot, phase) = (objects / 5, accesses.div_ceil(PHASES));
        let mut hicon = || match random.random_bool(0.8) {
            true => random.random_range(0..hot),
            false => random.random_range(hot..objects),
        };
        match self.shape {
            Shape::Scan if (phase / 2..phase / 2 + objects).contains(&(step % phase)) => {
                objects + step
            }
            Shape::Hicon | Shape::Scan => hicon(),
            Shape::Shift => (hicon() + step / phase * hot) % objects,
            Shape::Uniform => random.random_range(0..objects),
            Shape::Zipf => (self.zipf.sample(random) as u64).clamp(1, objects) - 1,
        }
    }
}
