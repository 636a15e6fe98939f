//! Each statistic of a group's weighted rows, and its linearization: the sum over the rows that errs as it does.

use super::margin::Margin;
use super::replicates::{Replicated, Residuals};
use super::{Confidence, Draws, Estimate, Statistic};

/// The rows found for one group.
#[derive(Default)]
pub struct Rows {
    /// How many rows each stands for, had its trial been the only one.
    weights: Vec<f64>,
    /// For each row, its unit in each way of drawing, and its value for each aggregate.
    units: Vec<u64>,
    values: Vec<Option<f64>>,
}

impl Rows {
    /// Every row has as many units and values as the others. Its first unit is its trial, counted from 0.
    pub fn push(&mut self, weight: f64, units: impl Iterator<Item = u64>, values: impl Iterator<Item = Option<f64>>) {
        self.weights.push(weight);
        self.units.extend(units);
        self.values.extend(values);
    }

    pub fn count(&self) -> usize {
        self.weights.len()
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.weights[..]) + size_of_val(&self.units[..]) + size_of_val(&self.values[..])
    }

    /// The statistic of the rows' values at this position. `draws` starts with the trials.
    pub fn estimate(
        &self,
        position: usize,
        statistic: Statistic,
        draws: &[Draws],
        confidence: Confidence,
    ) -> Replicated {
        let trials = draws[0].units as f64;
        let width = self.values.len() / self.weights.len().max(1);
        let mut rows = Vec::with_capacity(self.weights.len());
        for (number, weight) in self.weights.iter().enumerate() {
            if let Some(value) = self.values[number * width + position] {
                rows.push(Row { number, weight: weight / trials, value });
            }
        }
        if rows.is_empty() {
            return Replicated::unbounded((statistic == Statistic::Count).then_some(0.0), 0);
        }
        let count = rows.iter().map(|row| row.weight).sum();
        let seed = f64::to_bits(count) ^ self.units[0] << 16 ^ position as u64;
        let column = Column { rows, count, units: &self.units, draws, confidence, seed };
        match statistic {
            Statistic::Count => column.linearized(count, |row| row.weight).at_least_zero(),
            Statistic::Sum => column.linearized(column.sum(|value| value), |row| row.weight * row.value),
            Statistic::Average => column.mean(|value| value),
            Statistic::Variance => column.variance(),
            Statistic::StandardDeviation => column.variance().square_root(),
            Statistic::Percentile(fraction) => column.percentile(fraction),
        }
    }
}

#[derive(Clone, Copy)]
struct Row {
    number: usize,
    weight: f64,
    value: f64,
}

/// The rows that have a value for one aggregate.
struct Column<'a> {
    rows: Vec<Row>,
    /// How many they stand for.
    count: f64,
    units: &'a [u64],
    draws: &'a [Draws],
    confidence: Confidence,
    /// Differs between groups and between aggregates.
    seed: u64,
}

/// The sum of the terms of one unit's rows.
struct Total {
    unit: u64,
    sum: f64,
}

impl Column<'_> {
    fn sum(&self, of: impl Fn(f64) -> f64) -> f64 {
        self.rows.iter().map(|row| row.weight * of(row.value)).sum()
    }

    fn totals(&self, way: usize, term: impl Fn(&Row) -> f64) -> Vec<Total> {
        // A unit's rows mostly follow each other, which leaves little to sort.
        let mut totals: Vec<Total> = Vec::new();
        for row in &self.rows {
            let unit = self.units[row.number * self.draws.len() + way];
            match totals.last_mut() {
                Some(last) if last.unit == unit => last.sum += term(row),
                _ => totals.push(Total { unit, sum: term(row) }),
            }
        }
        totals.sort_by_key(|total| total.unit);
        let merge = |same: &[Total]| Total { unit: same[0].unit, sum: same.iter().map(|total| total.sum).sum() };
        totals.chunk_by(|left, right| left.unit == right.unit).map(merge).collect()
    }

    /// The uncertainty of the sum of the rows' terms.
    fn margin(&self, term: impl Fn(&Row) -> f64) -> (Margin, Residuals) {
        let of_way = |totals: &[Total], draws| Margin::of(&totals.iter().map(|it| it.sum).collect::<Vec<_>>(), draws);
        let trials = self.totals(0, &term);
        let numbered = trials.iter().map(|trial| (trial.unit, trial.sum));
        let mut margin = of_way(&trials, self.draws[0]);
        let residuals = match self.draws[0].strata {
            None => Residuals::of_trials(numbered, self.draws[0].units),
            Some(strata) => {
                let residuals = Residuals(strata.differences(numbered, self.draws[0].units));
                margin = margin.stratified(&residuals.0);
                residuals
            }
        };
        let others = (1..self.draws.len()).map(|way| of_way(&self.totals(way, &term), self.draws[way]));
        (std::iter::once(margin).chain(others).sum(), residuals)
    }

    /// An estimate that errs by as much as the sum of the rows' terms does.
    fn linearized(&self, value: f64, term: impl Fn(&Row) -> f64) -> Replicated {
        let (margin, residuals) = self.margin(term);
        let [below, above] = margin.reach(self.confidence, value.abs());
        let rows = self.rows.len() as u64;
        // Values that were all 0 say nothing of how large the others are.
        if !(below + above).is_normal() {
            return Replicated::unbounded(Some(value), rows);
        }
        let (settled, scatter) = (margin.is_settled(), margin.scatter_share(self.confidence, value.abs()));
        let estimate = Estimate { value: Some(value), low: value - below, high: value + above, rows, settled, scatter };
        let floor = margin.floor(self.confidence, value.abs()) / self.confidence.z;
        Replicated { estimate, residuals: residuals.with_noise(floor, self.seed) }
    }

    /// A ratio of two sums, Y / N, errs as the sum of (y - Y / N) / N does.
    fn mean(&self, of: impl Fn(f64) -> f64) -> Replicated {
        let mean = self.sum(&of) / self.count;
        self.linearized(mean, |row| row.weight * (of(row.value) - mean) / self.count)
    }

    /// The mean squared deviation. To first order, the error of the mean adds nothing to its own. SQL's `variance` has Bessel's
    /// correction, which matters where a few rows are drawn many times.
    fn variance(&self) -> Replicated {
        /// Deviations below this share of the mean are lost in rounding.
        const PRECISION: f64 = 1e-12;
        // The rounding error of a long sum would pass for a deviation, so a second pass takes it out.
        let rough = self.sum(|value| value) / self.count;
        let mean = rough + self.sum(|value| value - rough) / self.count;
        let variance = self.mean(|value| (value - mean).powi(2)).at_least_zero();
        let Estimate { value, high, rows, .. } = variance.estimate;
        if self.count > 1.0 && high.is_finite() && high.sqrt() > PRECISION * mean.abs() {
            variance.with_slack(high / (self.count - 1.0), self.confidence, !self.seed)
        } else {
            Replicated::unbounded(value, rows)
        }
    }

    /// Woodruff's interval: that of the share of rows below the estimate, read back off the sorted values.
    fn percentile(&self, fraction: f64) -> Replicated {
        let order = |left: &Row, right: &Row| {
            let nan_last = || left.value.is_nan().cmp(&right.value.is_nan());
            left.value.partial_cmp(&right.value).unwrap_or_else(nan_last).then(left.number.cmp(&right.number))
        };
        let mut sorted = self.rows.clone();
        sorted.sort_unstable_by(order);
        let at = |fraction: f64| {
            let mut rest = fraction * self.count;
            for row in &sorted {
                rest -= row.weight;
                if rest <= 0.0 {
                    return row;
                }
            }
            &sorted[sorted.len() - 1]
        };
        let middle = at(fraction);
        let (margin, residuals) =
            self.margin(|row| row.weight * (f64::from(order(row, middle).is_le()) - fraction) / self.count);
        // `percentile_cont` lies between two rows.
        let one_row = 1.0 / self.count;
        let [below, above] = margin.reach(self.confidence, 1.0).map(|reach| reach + one_row);
        let estimate = Estimate {
            value: Some(middle.value),
            low: if fraction - above > 0.0 { at(fraction - above).value } else { f64::NEG_INFINITY },
            high: if fraction + below < 1.0 { at(fraction + below).value } else { f64::INFINITY },
            rows: self.rows.len() as u64,
            settled: margin.is_settled(),
            scatter: margin.scatter_share(self.confidence, 1.0),
        };
        // More rows below it mean that it is too high. The steeper side counts, as values with ties move in steps.
        let slope = ((middle.value - estimate.low) / above).max((estimate.high - middle.value) / below);
        if !slope.is_finite() {
            return Replicated { estimate: estimate.unsettled(), residuals: Residuals::NONE };
        }
        let floor = (margin.floor(self.confidence, 1.0) + one_row) / self.confidence.z;
        Replicated { estimate, residuals: residuals.with_noise(floor, self.seed).times(-slope) }
    }
}
