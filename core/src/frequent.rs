//! Counts of values on many sites, by importance sampling (Ke Yi, *Random Sampling on Big Data*, slides 28 to 31).
//!
//! A site that has a value `x` times reports it with the chance `min(x / τ, 1)`, and the report counts as `max(x, τ)`: the
//! Horvitz-Thompson estimator. For `n` values that is at most `n / τ` reports, on average.
//!
//! The slides' second rule, with that chance squared, sends less. But it counts a report as `τ² / x`, which turns a few of
//! the rarest values into the most frequent. It serves to look up a given value, and not to find the top ones.

use crate::tuning::summaries::MAX_FAILURE_CHANCE;

#[derive(Clone, Copy, Debug)]
pub struct ImportanceSampling {
    /// `τ`.
    pub threshold: u64,
    values: u64,
    sites: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Count {
    pub estimate: u64,
    pub low: u64,
    pub high: u64,
}

impl ImportanceSampling {
    /// With the highest threshold that keeps every count within `max_error` times the number of values.
    pub fn new(values: u64, sites: usize, max_error: f64) -> ImportanceSampling {
        let allowed = (max_error * values as f64) as u64;
        let mut best = ImportanceSampling { threshold: 1, values, sites };
        for bit in (0..=(allowed + 1).ilog2()).rev() {
            let next = ImportanceSampling { threshold: best.threshold + (1 << bit), ..best };
            if next.threshold <= allowed + 1 && next.max_count_error() <= allowed {
                best = next;
            }
        }
        best
    }

    /// The bound on the errors of all counts at once, so that it holds for those that come out on top as well.
    ///
    /// Each of the `k` sites adds an independent error with a range of `τ`, so by Hoeffding's inequality their sum passes
    /// `t - τ` with a chance of at most `p = exp(-2 (t - τ)² / kτ²)`. Only `n / τ` values are frequent enough to fall short
    /// by `t`. To be `t` too high, a value needs a report that was left to chance, of which there are `n / τ`, and `t - τ`
    /// from the other sites. So some count is off by `t` with a chance of at most `2pn / τ`. With few sites, the certain
    /// bound of `k (τ - 1)` is lower.
    pub fn max_count_error(&self) -> u64 {
        let threshold = self.threshold as f64;
        let exponent = (2.0 * self.values as f64 / threshold / MAX_FAILURE_CHANCE).ln().max(0.0);
        let likely = threshold * (1.0 + (self.sites as f64 * exponent / 2.0).sqrt());
        (likely as u64).min((self.threshold - 1).saturating_mul(self.sites as u64))
    }

    /// A value's count, from the counts that sites have reported for it.
    pub fn count(&self, reports: &[u64]) -> Count {
        let sum = |floor: u64| reports.iter().fold(0u64, |sum, &count| sum.saturating_add(count.max(floor)));
        let silent_sites = self.sites.saturating_sub(reports.len()) as u64;
        let at_least = sum(0);
        let at_most = at_least.saturating_add(silent_sites.saturating_mul(self.threshold - 1));
        let unbiased = sum(self.threshold);
        let error = self.max_count_error();
        let [low, estimate, high] = [unbiased.saturating_sub(error), unbiased, unbiased.saturating_add(error)]
            .map(|it| it.clamp(at_least, at_most));
        Count { estimate, low, high }
    }
}
