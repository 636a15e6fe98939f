//! The aggregates that can be estimated.

use super::cannot_estimate;
use crate::error::{Error, Result};
use crate::pg::Value;
use crate::pg::expr::Expr;
use crate::pg::number::{Numbers, Scalar};
use crate::pg::tree::AggregateCall;
use livesample_core::estimate::Statistic;

pub struct Aggregate<'q> {
    pub expr: Expr<'q>,
    /// NULL for a row that does not take part.
    pub input: Expr<'q>,
    /// `None` for a count, which takes any type.
    input_type: Option<Scalar>,
    pub result_type: Numbers,
    /// One, but for an array of percentiles.
    pub statistics: Vec<Statistic>,
    /// Whether it is a plain `count(*)`.
    pub counts_all_rows: bool,
}

impl<'q> Aggregate<'q> {
    pub fn new(expr: Expr<'q>, call: &AggregateCall<'q>) -> Result<Self> {
        let name = call.name.as_str();
        let statistics = match name {
            _ if !call.is_builtin => None,
            "count" => Some(vec![Statistic::Count]),
            "sum" => Some(vec![Statistic::Sum]),
            "avg" => Some(vec![Statistic::Average]),
            // Of as many rows as are worth sampling, those of a sample and of a population are alike.
            "variance" | "var_samp" | "var_pop" => Some(vec![Statistic::Variance]),
            "stddev" | "stddev_samp" | "stddev_pop" => Some(vec![Statistic::StandardDeviation]),
            "percentile_cont" | "percentile_disc" => Some(percentiles(call)?),
            _ => None,
        };
        let statistics = statistics.ok_or_else(|| cannot_estimate(&format!("the aggregate {name}")))?;
        if call.is_distinct {
            return Err(cannot_estimate(&format!("{name}(DISTINCT ...)")));
        }
        let not_numbers = || cannot_estimate(&format!("{name} of anything but numbers or intervals"));
        let argument = call.argument.unwrap_or_else(|| Expr::and(expr.memory(), &[]));
        let is_count = statistics == [Statistic::Count];
        Ok(Aggregate {
            expr,
            input: call.filter.map_or(argument, |filter| argument.only_if(filter)),
            input_type: if is_count { None } else { Some(Scalar::of(argument.kind()).ok_or_else(not_numbers)?) },
            result_type: Numbers::of(expr.kind()).ok_or_else(not_numbers)?,
            statistics,
            counts_all_rows: is_count && call.argument.is_none() && call.filter.is_none(),
        })
    }

    /// Whether a group adds to it in proportion to its rows.
    pub fn is_total(&self) -> bool {
        matches!(self.statistics[..], [Statistic::Count | Statistic::Sum])
    }

    #[inline]
    pub fn has_months(&self, input: Value) -> bool {
        self.input_type.is_some_and(|scalar| scalar.has_months(input))
    }

    /// A value of its input, as a number.
    #[inline]
    pub fn read(&self, input: Value) -> Option<f64> {
        match self.input_type {
            Some(scalar) => scalar.read(input),
            None => (!input.is_null()).then_some(1.0),
        }
    }
}

fn percentiles(call: &AggregateCall) -> Result<Vec<Statistic>> {
    let not_constant = || cannot_estimate(&format!("{} of anything but constant fractions", call.name));
    let given = call.direct_argument.ok_or_else(not_constant)?;
    let (numbers, constant) = Numbers::of(given.kind()).zip(given.as_constant()).ok_or_else(not_constant)?;
    let percentile = |fraction: Option<f64>| {
        let fraction = fraction.ok_or_else(not_constant)?;
        if !(0.0..=1.0).contains(&fraction) {
            return Err(Error::out_of_range("the percentile", fraction, "Give a fraction from 0 to 1."));
        }
        Ok(Statistic::Percentile(if call.is_descending { 1.0 - fraction } else { fraction }))
    };
    let percentiles: Vec<Statistic> = numbers.read(constant).into_iter().map(percentile).collect::<Result<_>>()?;
    if percentiles.is_empty() { Err(not_constant()) } else { Ok(percentiles) }
}
