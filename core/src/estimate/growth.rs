//! Forecasting how many draws an error takes, and whether the exact answer is nearer.

use super::whole_strata;
use crate::tuning::estimate::{MAX_GROWTH, MAX_MEMORY_SHARE, MAX_PILOT_SHARE, MAX_REMAINING_SHARE, MIN_PILOT_GROWTH};

/// Where sampling stood after a round that did not meet the goal.
#[derive(Clone, Copy)]
pub struct Progress {
    pub draws: u64,
    /// The largest relative error, and the largest that the scatter of the draws accounts for.
    pub error: f64,
    pub scatter: f64,
}

impl Progress {
    /// The scatter of independent draws falls as 1 / √n, and that of stratified ones as fast as 1 / n, where all of it
    /// comes from the strata at a group's edges. The rate since the `earlier` round says which is nearer. The allowance for
    /// what was missed always falls as 1 / n.
    pub fn draws_needed(self, earlier: Option<Progress>, max_error: f64) -> f64 {
        let rate =
            |earlier: Progress| (earlier.scatter / self.scatter).ln() / (self.draws as f64 / earlier.draws as f64).ln();
        let rate = earlier.map(rate).filter(|rate| rate.is_finite()).map_or(0.5, |rate| rate.clamp(0.5, 1.0));
        // An error that is small enough was not trusted, and there is no telling when it will be.
        let growth = if self.error <= max_error {
            2.0
        } else {
            (self.scatter / max_error).powf(1.0 / rate).max(self.error / max_error)
        };
        self.draws as f64 * growth
    }

    /// The draws needed at the fastest rate. `None` while some interval is unbounded.
    fn fewest_draws_needed(self, max_error: f64) -> Option<f64> {
        self.error.is_finite().then(|| self.draws as f64 * self.error / max_error)
    }
}

/// What further draws are weighed against, where there is time for the exact answer.
#[derive(Clone, Copy)]
pub struct Budget {
    /// The work of the exact answer.
    pub rival_work: f64,
    pub spent: f64,
    pub work_per_draw: f64,
    /// The number of draws whose rows fill the memory.
    pub fitting: f64,
}

impl Budget {
    /// The most draws to have after the next round, or `None` to turn to the exact answer.
    ///
    /// All that was drawn is then lost. So sampling goes beyond a small pilot only if it would finish with work and memory to
    /// spare at the rate so far, and without them at the slowest rate. Once it has, that spare is used before it gives up.
    pub fn max_draws(self, now: Progress, earlier: Option<Progress>, max_error: f64) -> Option<f64> {
        let drawn = now.draws as f64;
        let remaining = |needed: f64| (needed - drawn) * self.work_per_draw;
        let allowed = MAX_REMAINING_SHARE * self.rival_work;
        let pilot_left = MAX_PILOT_SHARE * self.rival_work - self.spent;
        let is_in_reach =
            |needed: f64| needed <= self.fitting && remaining(needed) <= allowed.max(self.rival_work - self.spent);
        let is_promising = |needed: f64| {
            let memory_share = if remaining(needed) <= pilot_left { 1.0 } else { MAX_MEMORY_SHARE };
            needed <= memory_share * self.fitting && remaining(needed) <= allowed
        };
        let needed = now.draws_needed(earlier, max_error);
        // The pilot's last round may overshoot a little, and that is no decision to go on.
        let is_beyond_pilot = self.spent > MIN_PILOT_GROWTH * MAX_PILOT_SHARE * self.rival_work && earlier.is_some();
        if is_beyond_pilot {
            return is_in_reach(needed).then_some(self.fitting);
        } else if is_promising(needed) && is_in_reach(now.draws_needed(None, max_error)) {
            return Some(self.fitting);
        }
        let pilot = self.fitting.min(drawn + pilot_left / self.work_per_draw);
        (pilot >= MIN_PILOT_GROWTH * drawn && now.fewest_draws_needed(max_error).is_none_or(is_promising))
            .then_some(pilot)
    }
}

/// The number of draws to have after the next round. It aims a little high, as a further round has a cost of its own.
pub fn next_draws(draws: u64, needed: f64) -> u64 {
    whole_strata((1.05 * needed).min(MAX_GROWTH * draws as f64).max(1.1 * draws as f64))
}
