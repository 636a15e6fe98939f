//! Estimates of aggregates from weighted rows, with confidence intervals.
//!
//! Rows come in *units* that were drawn independently: all the rows that one trial found, or in a ripple join also all
//! those that used one sampled page. An estimate's variance is that of the units' totals, summed over the ways of drawing.

mod margin;

pub use margin::Confidence;
use margin::Margin;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Statistic {
    Count,
    Sum,
    Average,
    /// The value that this fraction of the rows lie below.
    Percentile(f64),
}

/// One way of drawing units.
#[derive(Clone, Copy)]
pub struct Draws {
    pub units: u64,
    /// The share of all units that these are, if they were drawn without replacement; else 0.
    pub share: f64,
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
}

impl Estimate {
    pub fn exact(value: Option<f64>, rows: u64) -> Estimate {
        let bound = value.unwrap_or(f64::NAN);
        Estimate { value, low: bound, high: bound, rows, settled: true }
    }

    fn unbounded(value: Option<f64>, rows: u64) -> Estimate {
        Estimate { value, low: f64::NEG_INFINITY, high: f64::INFINITY, rows, settled: false }
    }

    /// How far the interval reaches from the value, as a share of that.
    pub fn error(&self) -> f64 {
        match self.value {
            _ if self.settled && self.low.total_cmp(&self.high).is_eq() => 0.0,
            Some(value) if value.is_finite() => (value - self.low).max(self.high - value) / value.abs(),
            _ => f64::INFINITY,
        }
    }

    pub fn is_within(&self, max_error: f64) -> bool {
        self.settled && self.error() <= max_error
    }
}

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
    /// Every row has as many units and values as the others. Its first unit is its trial.
    pub fn push(&mut self, weight: f64, units: impl Iterator<Item = u64>, values: impl Iterator<Item = Option<f64>>) {
        self.weights.push(weight);
        self.units.extend(units);
        self.values.extend(values);
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.weights[..]) + size_of_val(&self.units[..]) + size_of_val(&self.values[..])
    }

    /// The statistic of the rows' values at this position. `draws` starts with the trials.
    pub fn estimate(&self, position: usize, statistic: Statistic, draws: &[Draws], confidence: Confidence) -> Estimate {
        let (trials, width) = (draws[0].units as f64, self.values.len() / self.weights.len().max(1));
        let row = |(number, weight): (usize, &f64)| {
            let value = self.values[number * width + position]?;
            Some(Row {
                number,
                weight: weight / trials,
                value: if statistic == Statistic::Count { 1.0 } else { value },
            })
        };
        let rows: Vec<Row> = self.weights.iter().enumerate().filter_map(row).collect();
        let column = Column { count: rows.iter().map(|row| row.weight).sum(), rows, units: &self.units, draws };
        let estimate = match statistic {
            _ if column.rows.is_empty() => Estimate::unbounded((statistic == Statistic::Count).then_some(0.0), 0),
            Statistic::Percentile(fraction) => column.percentile(fraction, confidence),
            _ => column.mean(statistic == Statistic::Average, confidence),
        };
        if statistic == Statistic::Count { Estimate { low: estimate.low.max(0.0), ..estimate } } else { estimate }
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
}

impl Column<'_> {
    /// The uncertainty of the sum of the rows' terms.
    fn margin(&self, term: impl Fn(&Row) -> f64) -> Margin {
        let of_way = |(way, draws): (usize, &Draws)| {
            let unit = |row: &Row| self.units[row.number * self.draws.len() + way];
            let mut terms: Vec<(u64, f64)> = self.rows.iter().map(|row| (unit(row), term(row))).collect();
            terms.sort_by_key(|&(unit, _)| unit);
            let units = terms.chunk_by(|left, right| left.0 == right.0);
            Margin::of(&units.map(|unit| unit.iter().map(|&(_, term)| term).sum()).collect::<Vec<f64>>(), *draws)
        };
        self.draws.iter().enumerate().map(of_way).sum()
    }

    fn mean(&self, average: bool, confidence: Confidence) -> Estimate {
        let sum: f64 = self.rows.iter().map(|row| row.weight * row.value).sum();
        let (value, margin) = match average {
            true => (sum / self.count, self.margin(|row| row.weight * (row.value - sum / self.count) / self.count)),
            false => (sum, self.margin(|row| row.weight * row.value)),
        };
        let [below, above] = margin.reach(confidence, value.abs());
        // Values that were all 0 say nothing of how large the others are.
        if !(below + above).is_normal() {
            return Estimate::unbounded(Some(value), self.rows.len() as u64);
        }
        let (rows, settled) = (self.rows.len() as u64, margin.is_settled());
        Estimate { value: Some(value), low: value - below, high: value + above, rows, settled }
    }

    /// Woodruff's interval: that of the share of rows below the estimate, read back off the sorted values.
    fn percentile(&self, fraction: f64, confidence: Confidence) -> Estimate {
        let order = |left: &Row, right: &Row| {
            let nan_last = || left.value.is_nan().cmp(&right.value.is_nan());
            left.value.partial_cmp(&right.value).unwrap_or_else(nan_last).then(left.number.cmp(&right.number))
        };
        let mut sorted = self.rows.clone();
        sorted.sort_unstable_by(order);
        let at = |fraction: f64| {
            let mut rest = fraction * self.count;
            sorted.iter().find(|row| (rest -= row.weight, rest <= 0.0).1).unwrap_or(&sorted[sorted.len() - 1])
        };
        let middle = at(fraction);
        let margin = self.margin(|row| row.weight * (f64::from(order(row, middle).is_le()) - fraction) / self.count);
        let [below, above] = margin.reach(confidence, 1.0);
        let (low, high) = (fraction - above, fraction + below);
        Estimate {
            value: Some(middle.value),
            low: if low > 0.0 { at(low).value } else { f64::NEG_INFINITY },
            high: if high < 1.0 { at(high).value } else { f64::INFINITY },
            rows: self.rows.len() as u64,
            settled: margin.is_settled(),
        }
    }
}
