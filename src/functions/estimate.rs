//! `sample_estimate` and `sample_query`: one answer, in two shapes.

use crate::approximate::query::{Options, Role, SplitQuery};
use crate::approximate::{self, AnswerRow, Goal};
use crate::error::{Code, Error, Result};
use crate::pg::array::Texts;
use crate::pg::call::{Call, Returned};
use crate::pg::data_type::Type;
use crate::pg::expr::{Expr, Var};
use crate::pg::number::{Numbers, Scalar};
use crate::pg::program::Program;
use crate::pg::{Memory, OwnedValue, Value, server, transaction};
use crate::planner;
use livesample_core::estimate::{Confidence, Estimate};

fn goal(call: &Call) -> Result<Goal> {
    let fraction = |position, name| {
        let value: f64 = call.argument(position).ok_or_else(|| Error::null_argument(name))?;
        let hint = "Give a fraction above 0 and below 1, such as 0.05 for 5%.";
        if value > 0.0 && value < 1.0 { Ok(value) } else { Err(Error::out_of_range(name, value, hint)) }
    };
    let limit = call.duration(3, "time_limit")?;
    /// Far beyond any wait, and still a time that the server can set an alarm for.
    const LONGEST: server::Timestamp = 365 * 86_400 * server::SECOND;
    Ok(Goal {
        max_error: fraction(1, "max_error")?,
        confidence: Confidence::new(fraction(2, "confidence")?),
        deadline: server::now() + limit.min(LONGEST),
    })
}

/// The functions of earlier releases have no argument for the values of parameters.
fn parse<'c>(call: &Call<'c>, sql: &str, options: Options) -> Result<SplitQuery<'c>> {
    let values = call.argument(4).map_or(Vec::new(), |Texts(values)| values);
    planner::with_minimum(|| SplitQuery::parse(call.memory(), sql, &values, options))
}

/// Stands for the value at this position in a program.
fn input(memory: Memory<'_>, position: usize, kind: Type) -> Expr<'_> {
    Expr::var(memory, Var { relation: 1, column: position as i16 + 1 }, kind)
}

/// A row for each group and estimate.
pub fn estimate(call: &mut Call) -> Result<()> {
    let sql: String = call.argument(0).ok_or_else(|| Error::null_argument("query"))?;
    let goal = goal(call)?;
    let mut result = call.rows();
    // A function that claims not to be volatile can still call one that writes.
    transaction::read_only(|| {
        let options = Options { sorts_by_keys: true, counts_rows: true };
        let query = parse(call, &sql, options)?;
        let labels = query.columns.iter().enumerate().filter(|(_, column)| matches!(column.role, Role::Label));
        let fields: Vec<_> =
            labels.map(|(at, column)| (column.name.as_str(), input(call.memory(), at, column.kind))).collect();
        let object = Expr::jsonb_object(call.memory(), &fields);
        let mut label = Program::new(object);
        let mut push = |row: AnswerRow| {
            let label = label.run(|var| row.values[var.column as usize - 1].get()).copy();
            for (column, estimates) in query.columns.iter().zip(&row.estimates) {
                let is_array = column.role.numbers().is_some_and(|numbers| numbers.is_array);
                for (estimate, element) in estimates.iter().zip(1..) {
                    let name = if is_array { format!("{}[{element}]", column.name) } else { column.name.clone() };
                    result.push([
                        label.clone(),
                        name.as_str().into_value(),
                        estimate.value.into_value(),
                        estimate.value.and(Some(estimate.low)).into_value(),
                        estimate.value.and(Some(estimate.high)).into_value(),
                        row.samples.and(Some(estimate.rows as i64)).into_value(),
                        estimate.is_within(goal.max_error).into_value(),
                    ]);
                }
            }
        };
        approximate::estimate(&query, goal, &mut push)
    })
}

/// What a column of `sample_query` can hold.
#[derive(Clone, Copy)]
enum Field {
    Value(usize),
    Low(usize, Numbers),
    High(usize, Numbers),
    Samples,
    Converged,
}

struct Offer {
    name: String,
    field: Field,
    kind: Type,
}

/// The query's own columns come first, and so win if a name is taken twice.
fn offers(query: &SplitQuery) -> Vec<Offer> {
    let columns = || query.columns.iter().enumerate();
    let mut offers: Vec<Offer> =
        columns().map(|(at, it)| Offer { name: it.name.clone(), field: Field::Value(at), kind: it.kind }).collect();
    for (at, column) in columns() {
        let Some(mut numbers) = column.role.numbers() else { continue };
        if numbers.scalar != Scalar::Interval {
            numbers.scalar = Scalar::Float8;
        }
        for (suffix, field) in [("low", Field::Low(at, numbers)), ("high", Field::High(at, numbers))] {
            offers.push(Offer { name: format!("{}_{suffix}", column.name), field, kind: numbers.kind() });
        }
    }
    offers.push(Offer { name: "samples".into(), field: Field::Samples, kind: Scalar::Int8.kind() });
    offers.push(Offer { name: "converged".into(), field: Field::Converged, kind: Type::by_oid(bool::TYPE) });
    offers
}

/// One of the columns that the caller has listed.
struct Output<'a> {
    offer: &'a Offer,
    cast: Program<'a>,
}

impl<'a> Output<'a> {
    fn new(memory: Memory<'a>, offers: &'a [Offer], name: &str, kind: Type) -> Result<Self> {
        let Some(offer) = offers.iter().find(|offer| offer.name == name) else {
            let listed: Vec<String> =
                offers.iter().map(|offer| format!("{} {}", offer.name, offer.kind.name())).collect();
            let hint = format!("List any of these: {}.", listed.join(", "));
            return Err(Error::new(
                Code::ERRCODE_UNDEFINED_COLUMN,
                format!("the query has no column \"{name}\""),
                hint,
            ));
        };
        let cast = input(memory, 0, offer.kind).assigned_to(kind).ok_or_else(|| {
            let message = format!("column \"{name}\" cannot be returned as {}", kind.name());
            Error::new(Code::ERRCODE_DATATYPE_MISMATCH, message, format!("List it as {}.", offer.kind.name()))
        })?;
        Ok(Output { offer, cast: Program::new(cast) })
    }

    fn value(&self, row: &AnswerRow, max_error: f64) -> OwnedValue {
        // Not every type has infinities, so a side of which nothing is known is NULL.
        let bounds = |at: usize, numbers: Numbers, bound: fn(&Estimate) -> f64| {
            numbers.write(row.estimates[at].iter().map(|it| it.value.and(Some(bound(it))).filter(|it| it.is_finite())))
        };
        // An interval would lose its months on the way through a number.
        let is_exact_interval = |at: usize, numbers: Numbers| {
            numbers.scalar == Scalar::Interval && row.estimates[at].iter().all(|estimate| estimate.error() == 0.0)
        };
        match self.offer.field {
            Field::Low(at, numbers) | Field::High(at, numbers) if is_exact_interval(at, numbers) => {
                row.values[at].clone()
            }
            Field::Value(at) => row.values[at].clone(),
            Field::Low(at, numbers) => bounds(at, numbers, |estimate| estimate.low),
            Field::High(at, numbers) => bounds(at, numbers, |estimate| estimate.high),
            Field::Samples => Scalar::Int8.write(row.samples.map(|rows| rows as f64)),
            Field::Converged => row.estimates.iter().flatten().all(|it| it.is_within(max_error)).into_value(),
        }
    }
}

/// The query's own rows, with the columns that the call lists.
pub fn query(call: &mut Call) -> Result<()> {
    let sql: String = call.argument(0).ok_or_else(|| Error::null_argument("query"))?;
    let goal = goal(call)?;
    let listed = call.listed_columns().ok_or_else(|| {
        let hint = "Call it in FROM, as in sample_query(...) AS t (region text, revenue numeric).";
        Error::new(Code::ERRCODE_SYNTAX_ERROR, "sample_query needs a column definition list", hint)
    })?;
    let mut result = call.rows();
    transaction::read_only(|| {
        let options = Options { sorts_by_keys: false, counts_rows: listed.iter().any(|(name, _)| name == "samples") };
        let query = parse(call, &sql, options)?;
        let offers = offers(&query);
        let mut outputs = listed
            .iter()
            .map(|(name, kind)| Output::new(call.memory(), &offers, name, *kind))
            .collect::<Result<Vec<_>>>()?;
        approximate::estimate(&query, goal, |row| {
            let values: Vec<OwnedValue> = outputs.iter().map(|it| it.value(&row, goal.max_error)).collect();
            let cast: Vec<Value> =
                outputs.iter_mut().zip(&values).map(|(it, value)| it.cast.run(|_| value.get())).collect();
            result.push(cast);
        })
    })
}
