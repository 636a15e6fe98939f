//! Estimates of aggregates from weighted rows, with confidence intervals.
//!
//! Rows come in *units* that were drawn independently: all the rows that one trial found, or in a ripple join also all
//! those that used one sampled page. An estimate's variance is that of the units' totals, summed over the ways of drawing.

mod growth;
mod margin;
mod occupancy;
mod replicates;
mod rows;
mod strata;

pub use growth::{Budget, Progress, next_draws};
pub use margin::Confidence;
pub use occupancy::Occupancy;
pub use replicates::{Direction, Replicated, of_function};
pub use rows::Rows;
pub use strata::{DRAWS_STEP, StratifiedDraws, whole_strata};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Statistic {
    Count,
    Sum,
    Average,
    Variance,
    StandardDeviation,
    /// The value that this fraction of the rows lie below.
    Percentile(f64),
}

/// One way of drawing units.
#[derive(Clone, Copy)]
pub struct Draws {
    pub units: u64,
    /// The share of all units that these are, if they were drawn without replacement; else 0.
    pub share: f64,
    /// `None` if each is independent of all others.
    pub strata: Option<StratifiedDraws>,
    /// How full the units were that had any row, as a share of what one can hold. One that was missed may be full.
    pub occupancy: f64,
}

impl Draws {
    pub fn independent(units: u64) -> Draws {
        Draws { units, share: 0.0, strata: None, occupancy: 1.0 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    /// `None` where SQL gives NULL.
    pub value: Option<f64>,
    /// Infinite on a side where the rows tell nothing.
    pub low: f64,
    pub high: f64,
    pub rows: u64,
    /// Whether enough units had a say for the interval to be a reason to stop.
    settled: bool,
    /// The share of the interval that the scatter of the units accounts for. The rest allows for units that were missed.
    scatter: f64,
}

impl Estimate {
    pub fn exact(value: Option<f64>, rows: u64) -> Estimate {
        let bound = value.unwrap_or(f64::NAN);
        Estimate { value, low: bound, high: bound, rows, settled: true, scatter: 1.0 }
    }

    pub fn unbounded(value: Option<f64>, rows: u64) -> Estimate {
        Estimate { value, low: f64::NEG_INFINITY, high: f64::INFINITY, rows, settled: false, scatter: 1.0 }
    }

    /// How far the interval reaches from the value, as a share of that.
    pub fn error(&self) -> f64 {
        match self.value {
            _ if self.settled && self.low.total_cmp(&self.high).is_eq() => 0.0,
            Some(value) if value.is_finite() => (value - self.low).max(self.high - value) / value.abs(),
            _ => f64::INFINITY,
        }
    }

    /// The part of that which the scatter of the units accounts for.
    pub fn scatter(&self) -> f64 {
        if self.error().is_finite() { self.scatter * self.error() } else { self.error() }
    }

    pub fn is_settled(&self) -> bool {
        self.settled
    }

    /// The same interval, as no reason to stop.
    pub fn unsettled(self) -> Estimate {
        Estimate { settled: false, ..self }
    }

    /// With an interval that reaches this share of the value both ways.
    pub fn with_error(self, error: f64) -> Estimate {
        let Some(value) = self.value else { return self };
        Estimate { low: value - error * value.abs(), high: value + error * value.abs(), ..self }
    }

    pub fn is_within(&self, max_error: f64) -> bool {
        self.settled && self.error() <= max_error
    }
}
