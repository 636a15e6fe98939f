//! Intervals for any function of estimates, by the method of random groups.
//!
//! Trials, or strata of them, are dealt into [`BATCHES`] independent batches. So an estimate's error is a sum of one
//! *residual* for each, and its variance is the sum of their squares. A smooth function *f* of several estimates has the
//! residuals ∇*f* · *e*, where *e* holds the estimates' residuals for one batch. That derivative is taken numerically:
//! *f* is evaluated at a *replicate* on either side of the estimates. All estimates move together, so their
//! correlations are kept, and nothing need be known of *f*.

use super::margin::Margin;
use super::{Confidence, Draws, Estimate};
use crate::random;
use crate::tuning::estimate::{BATCHES, MIN_REPLICATES};
use rand::Rng;

#[derive(Clone, Copy)]
pub(super) struct Residuals(pub [f64; BATCHES]);

impl Residuals {
    pub const NONE: Residuals = Residuals([0.0; BATCHES]);

    /// What each batch's total has beyond its trials' share of the sum, with Bessel's correction.
    /// `numbered` has the number and total of each independent trial that found a row.
    pub fn of_trials(numbered: impl Iterator<Item = (u64, f64)>, trials: u64) -> Residuals {
        let mut totals = [0.0; BATCHES];
        numbered.for_each(|(trial, total)| totals[trial as usize % BATCHES] += total);
        let batches = BATCHES as u64;
        let per_trial = totals.iter().sum::<f64>() / trials as f64;
        let size = |batch: usize| (trials / batches + u64::from((batch as u64) < trials % batches)) as f64;
        let bessel = (BATCHES as f64 / (BATCHES - 1) as f64).sqrt();
        Residuals(std::array::from_fn(|batch| (totals[batch] - per_trial * size(batch)) * bessel))
    }

    pub fn times(self, factor: f64) -> Residuals {
        Residuals(self.0.map(|residual| residual * factor))
    }

    /// Adds independent noise with this standard error. It stands for rows of a kind that the sample has missed, which
    /// would not cancel between two estimates as their sampling errors may.
    pub fn with_noise(self, standard_error: f64, seed: u64) -> Residuals {
        let noise = standard_error / (BATCHES as f64).sqrt();
        let mut rng = random::seeded(seed);
        Residuals(self.0.map(|residual| if rng.random() { residual + noise } else { residual - noise }))
    }
}

#[derive(Clone, Copy)]
pub enum Direction {
    Down,
    Up,
}

impl Direction {
    pub const BOTH: [Direction; 2] = [Direction::Down, Direction::Up];

    fn sign(self) -> f64 {
        match self {
            Direction::Down => -1.0,
            Direction::Up => 1.0,
        }
    }
}

/// An estimate, with what it takes to make replicates of it.
#[derive(Clone, Copy)]
pub struct Replicated {
    pub estimate: Estimate,
    pub(super) residuals: Residuals,
}

/// How many residuals away a replicate lies. It is then about at the end of the interval, so a function with steps,
/// such as `round`, shows those that matter.
fn step(confidence: Confidence) -> f64 {
    confidence.z * (BATCHES as f64).sqrt()
}

impl Replicated {
    pub fn exact(value: f64, rows: u64) -> Replicated {
        Replicated { estimate: Estimate::exact(Some(value), rows), residuals: Residuals::NONE }
    }

    pub(super) fn unbounded(value: Option<f64>, rows: u64) -> Replicated {
        Replicated { estimate: Estimate::unbounded(value, rows), residuals: Residuals::NONE }
    }

    pub(super) fn at_least_zero(mut self) -> Replicated {
        self.estimate.low = self.estimate.low.max(0.0);
        self
    }

    /// For a true value that may be so much greater than the estimated one, whatever the draws.
    pub(super) fn with_slack(mut self, slack: f64, confidence: Confidence, seed: u64) -> Replicated {
        self.estimate.high += slack;
        Replicated { residuals: self.residuals.with_noise(slack / confidence.z, seed), ..self }
    }

    pub(super) fn square_root(self) -> Replicated {
        let Estimate { value, low, high, .. } = self.estimate;
        let root = value.map(f64::sqrt);
        let slope = root.filter(|root| root.is_normal()).map_or(0.0, |root| 0.5 / root);
        let estimate = Estimate { value: root, low: low.sqrt(), high: high.sqrt(), ..self.estimate };
        Replicated { estimate, residuals: self.residuals.times(slope) }
    }

    pub fn replicate(&self, batch: usize, direction: Direction, confidence: Confidence) -> Option<f64> {
        Some(self.estimate.value? + direction.sign() * step(confidence) * self.residuals.0[batch])
    }

    /// The end of its interval, or a value far that way where there is none. It shows what depends on the estimate.
    pub fn extreme(&self, direction: Direction) -> f64 {
        /// Times an estimate from a single draw. With 95% confidence, one hit stands for fewer than five.
        const FAR: f64 = 5.0;
        /// For an estimate without a scale: enough to show in a rounded share, and far from overflowing an integer.
        const LARGE: f64 = 1e6;
        let bound = match direction {
            Direction::Down => self.estimate.low,
            Direction::Up => self.estimate.high,
        };
        match self.estimate.value {
            _ if bound.is_finite() => bound,
            Some(value) if value != 0.0 => value + direction.sign() * FAR * value.abs(),
            _ => direction.sign() * LARGE,
        }
    }
}

/// The interval of a function that has this `value` at the estimates.
///
/// `replicates` has, for each batch, its values at the replicates down and up, leaving out one at which the query has
/// no such row. Either of the two tells the size of the residual.
pub fn of_function(value: Option<f64>, replicates: &[Vec<Option<f64>>], confidence: Confidence, rows: u64) -> Estimate {
    let pairs: Vec<&Vec<Option<f64>>> = replicates.iter().filter(|pair| !pair.is_empty()).collect();
    let all = || pairs.iter().copied().flatten();
    if pairs.len() < MIN_REPLICATES || all().any(|replicate| replicate.is_some() != value.is_some()) {
        return Estimate::unbounded(value, rows);
    }
    let Some(center) = value else { return Estimate::exact(None, rows) };
    let scale = (BATCHES as f64 / pairs.len() as f64).sqrt() / step(confidence);
    // A central difference would vanish where the function turns, as `abs` does at 0. So its size is that of both sides.
    let residual = |(number, pair): (usize, &&Vec<Option<f64>>)| {
        let moves: Vec<f64> = pair.iter().flatten().map(|replicate| replicate - center).collect();
        let size = (moves.iter().map(|by| by * by).sum::<f64>() / moves.len() as f64).sqrt();
        // Those that survive alone have mostly moved one way, which must not pass for a shift of their mean.
        let alternating = Direction::BOTH[number % 2].sign();
        scale * size.copysign(if let [down, up] = moves[..] { up - down } else { alternating })
    };
    let residuals: Vec<f64> = pairs.iter().enumerate().map(residual).collect();
    let [below, above] = Margin::of(&residuals, Draws::independent(pairs.len() as u64)).reach(confidence, 0.0);
    if residuals.iter().any(|residual| !residual.is_finite()) || !(below + above).is_finite() {
        return Estimate::unbounded(value, rows);
    }
    let mut estimate = Estimate { value, low: center - below, high: center + above, rows, settled: true, scatter: 1.0 };
    let mut taken: Vec<f64> = all().flatten().copied().collect();
    let count = taken.len();
    taken.sort_by(f64::total_cmp);
    taken.dedup();
    // Many ties mean that the function moves in steps, so an interval that ends between two has to reach the next.
    if taken.len() <= count / 2 {
        estimate.low = taken.iter().copied().rfind(|&it| it <= estimate.low).unwrap_or(estimate.low);
        estimate.high = taken.iter().copied().find(|&it| it >= estimate.high).unwrap_or(estimate.high);
    }
    estimate
}
