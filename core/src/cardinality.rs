//! Cardinalities with confidence limits, and when those overrule the optimizer's own estimate.

/// Each limit holds with 95% confidence.
const Z: f64 = 1.645;

/// Limits that are this close to an estimate make no difference to a plan.
const NARROW: f64 = 1.5;

/// A number of rows, and the limits that the evidence puts on it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cardinality {
    pub rows: f64,
    pub low: f64,
    pub high: f64,
    /// The standard error.
    pub error: f64,
}

impl Cardinality {
    pub fn exact(rows: f64) -> Cardinality {
        Cardinality { rows, low: rows, high: rows, error: 0.0 }
    }

    /// For a sum of the weights of some rare events, such as the walks that survived a join.
    ///
    /// These are the gamma limits of Fay and Feuer (Statistics in Medicine, 1997). The upper one takes in one more event
    /// of weight `missed`, the most that one could have had. So with no event at all it is 3 times that weight.
    pub fn of_weights(sum: f64, variance: f64, missed: f64) -> Cardinality {
        Cardinality {
            rows: sum,
            low: gamma_quantile(sum, variance, -Z),
            high: gamma_quantile(sum + missed, variance + missed * missed, Z),
            error: variance.sqrt(),
        }
    }

    /// For `hits` among rows that were `examined` at random, without replacement, out of a `population`.
    pub fn of_sample(hits: f64, examined: f64, population: f64) -> Cardinality {
        if examined >= population {
            return Cardinality::exact(hits);
        } else if examined <= 0.0 {
            return Cardinality { rows: 0.0, low: 0.0, high: population, error: population };
        }
        let weight = population / examined;
        let unseen = 1.0 - examined / population;
        // The hypergeometric variance of the hits, scaled to the population.
        let variance = weight * weight * hits * (1.0 - hits / examined) * unseen;
        let limits = Cardinality::of_weights(weight * hits, variance, weight * unseen);
        Cardinality { low: limits.low.max(hits), high: limits.high.min(population - (examined - hits)), ..limits }
    }

    pub fn is_exact(&self) -> bool {
        self.low == self.high
    }

    /// Infinite if nothing was found, unless that is certain.
    pub fn relative_error(&self) -> f64 {
        if self.is_exact() {
            0.0
        } else if self.rows > 0.0 {
            self.error / self.rows
        } else {
            f64::INFINITY
        }
    }

    pub fn scaled(self, factor: f64) -> Cardinality {
        Cardinality {
            rows: self.rows * factor,
            low: self.low * factor,
            high: self.high * factor,
            error: self.error * factor,
        }
    }

    /// The same, if it was scaled by a factor that has this relative error of its own.
    pub fn blurred(self, relative_error: f64) -> Cardinality {
        if relative_error == 0.0 {
            return self;
        }
        let widened = |distance: f64| distance.hypot(Z * relative_error * self.rows);
        // Downwards the two are taken as factors, or any large error would leave room for no rows at all.
        let shortfall = (self.rows / self.low).ln().hypot(gamma_quantile(1.0, relative_error.powi(2), -Z).ln());
        Cardinality {
            rows: self.rows,
            low: if self.low > 0.0 { self.rows * (-shortfall).exp() } else { 0.0 },
            high: self.rows + widened(self.high - self.rows),
            error: self.error.hypot(relative_error * self.rows),
        }
    }

    /// The sum of two independent ones. The distances to the limits add up as errors do (Zou and Donner, 2008).
    pub fn plus(self, other: Cardinality) -> Cardinality {
        let rows = self.rows + other.rows;
        Cardinality {
            rows,
            low: rows - (self.rows - self.low).hypot(other.rows - other.low),
            high: rows + (self.high - self.rows).hypot(other.high - other.rows),
            error: self.error.hypot(other.error),
        }
    }

    /// What to put in the place of the optimizer's estimate, or `None` if the evidence does not refute that.
    ///
    /// Too few rows is the dangerous error, as it makes a nested loop look cheap. So an estimate is raised to ours, but
    /// lowered only to the upper limit, unless that is close to ours anyway.
    pub fn revise(&self, prior: f64) -> Option<f64> {
        if prior < self.low {
            Some(self.rows)
        } else if prior <= self.high {
            None
        } else if self.high <= NARROW * self.rows {
            Some(self.rows)
        } else {
            Some(self.high)
        }
    }

    /// Moves an estimate that lies within wide limits towards what so many walks have found. With 8 it goes half of the way,
    /// on a logarithmic scale.
    pub fn draw_from(self, estimate: f64, hits: usize) -> f64 {
        const PRIOR_HITS: f64 = 8.0;
        estimate * (self.rows.max(1.0) / estimate.max(1.0)).powf(hits as f64 / (hits as f64 + PRIOR_HITS))
    }
}

/// The quantile of a gamma distribution that lies where the normal one has `z`, after Wilson and Hilferty (1931).
fn gamma_quantile(mean: f64, variance: f64, z: f64) -> f64 {
    if mean <= 0.0 || mean.is_infinite() {
        return mean.max(0.0);
    }
    let spread = variance / (9.0 * mean * mean);
    mean * (1.0 - spread + z * spread.sqrt()).max(0.0).powi(3)
}

/// The factor by which two cardinalities differ. Neither counts as less than one row.
pub fn q_error(one: f64, other: f64) -> f64 {
    let ratio = one.max(1.0) / other.max(1.0);
    ratio.max(1.0 / ratio)
}

/// Raises the selectivities of some clauses until their product is that of the clauses together.
///
/// The optimizer multiplies the selectivities of any subset that it costs. All are raised to the same power, below 1, so
/// that each subset's product lies between what independence gives and 1. None is ever lowered: clauses that exclude each
/// other say nothing about one of them alone.
pub fn correlate(selectivities: &mut [f64], joint: f64) {
    let independent: f64 = selectivities.iter().map(|selectivity| selectivity.max(f64::MIN_POSITIVE).ln()).sum();
    if joint.ln() > independent {
        let power = joint.min(1.0).ln() / independent.min(-f64::MIN_POSITIVE);
        for selectivity in selectivities {
            *selectivity = selectivity.max(f64::MIN_POSITIVE).powf(power);
        }
    }
}

/// The share of a scan that is to count as done before its first row, if `before` of its `visited` sampled rows come ahead
/// of the first of `passing` that pass its filter.
///
/// If the passing rows were spread evenly, the first of n would lie beyond 5/n of the scan once in e⁵ = 150 times. Short of
/// that the optimizer's own assumption stands.
pub fn late_start(before: f64, visited: f64, passing: f64) -> f64 {
    const SURPRISING: f64 = 5.0;
    let share = before / visited;
    if share * passing > SURPRISING { share - 1.0 / passing } else { 0.0 }
}
