//! The functions that draw rows of their own, and so need no sample.

use crate::approximate::{self, Goal};
use crate::error::{self, Error, Result};
use crate::pg::call::{Call, Interval, Returned};
use crate::pg::parse::Predicate;
use crate::pg::select::Select;
use crate::pg::{Lock, Relation, acl, catalog, server, transaction};
use crate::planner;
use livesample_core::estimate::Confidence;

pub fn draw(call: &mut Call) -> Result<()> {
    let table = catalog::relation_of_type(call.argument_type(0)).ok_or_else(error::not_a_row_type)?;
    let size = call.count(1, "n")?;
    let predicate = Predicate::parse(&call.argument(2).unwrap_or_else(|| "true".to_string()))?;
    let name = catalog::relation_name(table).ok_or_else(|| error::no_such_relation(table))?;
    if catalog::is_composite_type(table) {
        return Err(error::not_a_row_type());
    } else if !acl::may_select_columns(table, &[0]) {
        return Err(error::may_not_select(&name));
    }
    let root = Relation::open(table, Lock::AccessShare).ok_or_else(|| error::no_such_relation(table))?;
    let mut result = call.rows_of_table(&name)?;
    approximate::draw(&root, size, &predicate, |row| result.push(row.iter().copied()));
    Ok(())
}

fn goal(call: &Call) -> Result<Goal> {
    let fraction = |position, name| {
        let value: f64 = call.argument(position).ok_or_else(|| Error::null_argument(name))?;
        let hint = "Give a fraction above 0 and below 1, such as 0.05 for 5%.";
        if value > 0.0 && value < 1.0 { Ok(value) } else { Err(Error::out_of_range(name, value, hint)) }
    };
    let Interval(limit) = call.argument(3).ok_or_else(|| Error::null_argument("time_limit"))?;
    if limit <= 0 {
        return Err(Error::out_of_range("time_limit", format!("{} ms", limit / 1000), "Give a positive interval."));
    }
    /// Far beyond any wait, and still a time that the server can set an alarm for.
    const LONGEST: server::Timestamp = 365 * 86_400 * server::SECOND;
    let (max_error, confidence) = (fraction(1, "max_error")?, Confidence::new(fraction(2, "confidence")?));
    Ok(Goal { max_error, confidence, deadline: server::now() + limit.min(LONGEST) })
}

pub fn estimate(call: &mut Call) -> Result<()> {
    let query: String = call.argument(0).ok_or_else(|| Error::null_argument("query"))?;
    let (goal, mut result) = (goal(call)?, call.rows());
    // A function that claims not to be volatile can still call one that writes.
    transaction::read_only(|| {
        let select = planner::with_minimum(|| Select::parse(&query))?;
        for (label, estimates) in approximate::estimate(&select, goal)? {
            for (aggregate, estimate) in select.aggregates.iter().zip(estimates) {
                let [value, low, high] =
                    [estimate.value, estimate.value.and(Some(estimate.low)), estimate.value.and(Some(estimate.high))];
                result.push([
                    label.clone(),
                    aggregate.name.as_str().into_value(),
                    value.into_value(),
                    low.into_value(),
                    high.into_value(),
                    (estimate.rows as i64).into_value(),
                    estimate.is_within(goal.max_error).into_value(),
                ]);
            }
        }
        Ok(())
    })
}
