//! Whether a statement is faster with samples or without, from runs that were dealt to the two at random.

use serde::{Deserialize, Serialize};

/// Fewer runs of either kind say too little about the variance of their times.
pub const MIN_RUNS: u64 = 20;

/// Student's quantiles for `MIN_RUNS - 1` degrees of freedom, which Welch's statistic has at least: the first for a 95%
/// interval, the second for 99.9%. A verdict takes the second, as it is sought anew after each run.
const INTERVAL_QUANTILE: f64 = 2.093;
const VERDICT_QUANTILE: f64 = 3.883;

/// A smaller share of the time is not worth giving up the samples for, as other parameters may need them.
const MIN_LOSS: f64 = 0.1;

/// Welford's running mean and sum of squared deviations.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Times {
    pub runs: u64,
    mean: f64,
    squares: f64,
}

impl Times {
    pub fn add(&mut self, time: f64) {
        self.runs += 1;
        let deviation = time - self.mean;
        self.mean += deviation / self.runs as f64;
        self.squares += deviation * (time - self.mean);
    }

    pub fn mean(&self) -> Option<f64> {
        (self.runs > 0).then_some(self.mean)
    }

    fn variance_of_mean(&self) -> Option<f64> {
        (self.runs >= MIN_RUNS).then(|| self.squares / (self.runs - 1) as f64 / self.runs as f64)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Trial {
    pub with: Times,
    pub without: Times,
}

impl Trial {
    /// The limits of the mean time that samples save in a run, at 95% confidence.
    pub fn gain(&self) -> Option<[f64; 2]> {
        self.interval(INTERVAL_QUANTILE)
    }

    pub fn is_slower_with_samples(&self) -> bool {
        self.interval(VERDICT_QUANTILE).is_some_and(|[_, high]| high < -MIN_LOSS * self.without.mean)
    }

    pub fn is_faster_with_samples(&self) -> bool {
        self.interval(VERDICT_QUANTILE).is_some_and(|[low, _]| low > 0.0)
    }

    fn interval(&self, quantile: f64) -> Option<[f64; 2]> {
        let margin = quantile * (self.with.variance_of_mean()? + self.without.variance_of_mean()?).sqrt();
        let gain = self.without.mean - self.with.mean;
        Some([gain - margin, gain + margin])
    }
}
