//! How far a sum over independent units may be from its mean.
//!
//! The normal interval is too short on skewed data: a sample that lacks the large values has both a low mean and a low
//! variance. So it is widened by what the third and fourth moments show, and is not trusted while a few units rule it.

use super::Draws;
use crate::tuning::estimate::{BATCHES, MAX_STRATIFIED_SHARE, MIN_FREEDOM, MIN_HITS};

/// The probability that an interval holds the true value.
#[derive(Clone, Copy)]
pub struct Confidence {
    /// The normal quantile.
    pub(super) z: f64,
    /// How many rows of some kind a sample may be expected to have, and yet have none.
    unseen: f64,
    is_widened: bool,
}

impl Confidence {
    /// Two standard errors, to compare ways of drawing by. Widening would count against one that has few, large units.
    pub const PLAIN: Confidence = Confidence { z: 2.0, unseen: 1.0, is_widened: false };

    /// `level` is between 0 and 1.
    pub fn new(level: f64) -> Confidence {
        let (mut low, mut high) = (0f64, 10f64);
        while high - low > 1e-6 {
            let middle = low.midpoint(high);
            (low, high) = if libm::erf(middle / 2f64.sqrt()) < level { (middle, high) } else { (low, middle) };
        }
        Confidence { z: high, unseen: -(-level).ln_1p(), is_widened: true }
    }

    /// The confidence for intervals that are reported because their estimates stood out among others. Those are
    /// likelier to have erred, so each may miss only `selected / candidates` times as often (Benjamini and Yekutieli's
    /// false coverage rate).
    pub fn after_selection(self, selected: usize, candidates: usize) -> Confidence {
        let share = (selected.max(1) as f64 / candidates.max(1) as f64).min(1.0);
        Confidence::new(1.0 - (-self.unseen).exp() * share)
    }
}

/// The units' deviations from their mean.
pub(super) struct Margin {
    variance: f64,
    third: f64,
    /// The variance of `variance`.
    noise: f64,
    /// The fewest units that found a row, in any way of drawing.
    hits: f64,
    /// How many full units those come to.
    full_units: f64,
    /// The degrees of freedom of `variance` are no more than this.
    max_freedom: f64,
}

impl Margin {
    /// The totals are those of the units that found a row. The others' are 0.
    pub fn of(totals: &[f64], Draws { units, share, occupancy, .. }: Draws) -> Margin {
        /// Beyond these, a fourth power is no `f64`, and the totals are taken to tell nothing.
        const SIZES: std::ops::Range<f64> = 1e-70..1e70;
        let largest = totals.iter().fold(0.0, |largest, total| total.abs().max(largest));
        let totals = if largest == 0.0 || SIZES.contains(&largest) { totals } else { &[] };
        let units = units as f64;
        let hits = totals.len() as f64;
        let mean = totals.iter().sum::<f64>() / units;
        let moment = |power: i32| {
            totals.iter().map(|total| (total - mean).powi(power)).sum::<f64>() + (units - hits) * (-mean).powi(power)
        };
        let second = moment(2);
        let rest = 1.0 - share;
        let noise = (moment(4) - second * second / units).max(2.0 * second * second / units);
        Margin {
            variance: rest * second,
            third: rest * rest * moment(3),
            noise: rest * rest * noise,
            hits,
            full_units: hits * occupancy,
            max_freedom: f64::INFINITY,
        }
    }

    /// Takes the variance of stratified draws from their batches, where that is clearly the lower. Stratifying never adds variance,
    /// so elsewhere the units' own is a bound, and is known far more precisely.
    pub fn stratified(self, residuals: &[f64; BATCHES]) -> Margin {
        let moment = |power: i32| residuals.iter().map(|residual| residual.powi(power)).sum::<f64>();
        let variance = moment(2);
        if variance >= MAX_STRATIFIED_SHARE * self.variance {
            return self;
        }
        let share = variance / self.variance;
        // Satterthwaite's, as a normal residual's fourth power is three times its variance squared. It is low where only the
        // strata at a group's edges vary.
        let max_freedom = (3.0 * variance * variance / moment(4)).min(BATCHES as f64);
        Margin { variance, third: self.third * share, noise: self.noise * share * share, max_freedom, ..self }
    }

    /// The least that an interval reaches. `scale` is what the sum would lose if all rows were of a kind that adds
    /// nothing, which bounds what full units of a kind that was never seen can do.
    pub fn floor(&self, confidence: Confidence, scale: f64) -> f64 {
        scale * confidence.unseen / self.full_units
    }

    /// Satterthwaite's degrees of freedom.
    fn freedom(&self) -> f64 {
        if self.noise > 0.0 { 2.0 * self.variance * self.variance / self.noise } else { f64::INFINITY }
    }

    /// Among very many hits, a few odd ones need not be waited on: the interval already allows for them.
    pub fn is_settled(&self) -> bool {
        self.hits >= MIN_HITS && (self.freedom() >= MIN_FREEDOM || self.hits >= MIN_HITS.powi(2))
    }

    /// How far the interval reaches below and above the sum. `scale` is as for [`Margin::floor`].
    pub fn reach(&self, confidence: Confidence, scale: f64) -> [f64; 2] {
        self.scatter(confidence).map(|reach| reach.max(self.floor(confidence, scale)))
    }

    /// The share of the longer side that is not owed to the floor.
    pub fn scatter_share(&self, confidence: Confidence, scale: f64) -> f64 {
        let [below, above] = self.scatter(confidence);
        (below.max(above) / self.floor(confidence, scale)).min(1.0)
    }

    fn scatter(&self, confidence: Confidence) -> [f64; 2] {
        let Confidence { z, is_widened, .. } = confidence;
        if self.hits < 2.0 {
            return [f64::INFINITY; 2];
        } else if !is_widened {
            return [z * self.variance.sqrt(); 2];
        }
        // Fisher's expansion of Student's quantile, and the first Cornish-Fisher term of a studentized mean.
        let freedom = self.freedom().min(self.max_freedom);
        let square = z * z;
        let terms = [(square + 1.0) / 4.0, (5.0 * square * square + 16.0 * square + 3.0) / 96.0];
        let student = z * (1.0 + terms[0] / freedom + terms[1] / (freedom * freedom));
        let skew = if self.variance > 0.0 { self.third / self.variance * (2.0 * square + 1.0) / 6.0 } else { 0.0 };
        [-skew, skew].map(|skew| student * self.variance.sqrt() + skew.max(0.0))
    }
}

impl std::iter::Sum for Margin {
    fn sum<I: Iterator<Item = Margin>>(ways: I) -> Margin {
        let none = Margin {
            variance: 0.0,
            third: 0.0,
            noise: 0.0,
            hits: f64::INFINITY,
            full_units: f64::INFINITY,
            max_freedom: f64::INFINITY,
        };
        ways.fold(none, |sum, way| Margin {
            variance: sum.variance + way.variance,
            third: sum.third + way.third,
            noise: sum.noise + way.noise,
            hits: sum.hits.min(way.hits),
            full_units: sum.full_units.min(way.full_units),
            max_freedom: sum.max_freedom.min(way.max_freedom),
        })
    }
}
