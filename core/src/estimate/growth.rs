//! Forecasting how many draws an error takes.

use super::whole_strata;
use crate::tuning::estimate::MAX_GROWTH;

/// Where sampling stood after a round that did not meet the goal.
#[derive(Clone, Copy)]
pub struct Progress {
    pub draws: u64,
    /// The largest relative error.
    pub error: f64,
}

impl Progress {
    /// The error of independent draws falls as 1 / √n, and that of stratified ones as fast as 1 / n, where all of it
    /// comes from the strata at a group's edges. The rate since the `earlier` round says which is nearer.
    pub fn draws_needed(self, earlier: Option<Progress>, max_error: f64) -> f64 {
        let rate =
            |earlier: Progress| (earlier.error / self.error).ln() / (self.draws as f64 / earlier.draws as f64).ln();
        let rate = earlier.map(rate).filter(|rate| rate.is_finite()).map_or(0.5, |rate| rate.clamp(0.5, 1.0));
        // An error that is small enough was not trusted, and there is no telling when it will be.
        let growth = if self.error <= max_error { 2.0 } else { (self.error / max_error).powf(1.0 / rate) };
        self.draws as f64 * growth
    }

    /// The draws needed at the fastest rate. `None` while some interval is unbounded.
    pub fn fewest_draws_needed(self, max_error: f64) -> Option<f64> {
        self.error.is_finite().then(|| self.draws as f64 * self.error / max_error)
    }
}

/// The number of draws to have after the next round. It aims a little high, as a further round has a cost of its own.
pub fn next_draws(draws: u64, needed: f64) -> u64 {
    whole_strata((1.05 * needed).min(MAX_GROWTH * draws as f64).max(1.1 * draws as f64))
}
