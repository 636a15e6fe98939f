//! `sample_table_quantiles` and `sample_frequent`, which summarize one column of a table that may be sharded.

use super::access;
use super::quantiles::{check_results, fractions, max_error, ordinal, value_of};
use crate::approximate::column::Column;
use crate::approximate::frequent::{Frequent, most_frequent};
use crate::approximate::quantiles::summarize;
use crate::error::{Code, Error, Result};
use crate::pg::call::{Call, Returned};
use crate::pg::data_type::Type;
use crate::pg::expr::{Expr, Var};
use crate::pg::program::Program;
use crate::pg::{Memory, Oid, OwnedValue};

/// The arguments `tbl` and `col`.
fn column<'m>(call: &Call<'m>) -> Result<Column<'m>> {
    let table = call.argument(0).ok_or_else(|| Error::null_argument("tbl"))?;
    let name: String = call.argument(1).ok_or_else(|| Error::null_argument("col"))?;
    let (relation, attribute) = access::as_querier(table, &name)?;
    Ok(Column::new(call.memory(), relation, attribute))
}

/// Casts the column's values to the result's type, if there is such a cast.
fn cast(memory: Memory<'_>, from: Type, to: Type) -> Option<impl FnMut(OwnedValue) -> OwnedValue> {
    let mut program = Program::new(Expr::var(memory, Var { relation: 1, column: 1 }, from).assigned_to(to)?);
    Some(move |value: OwnedValue| program.run(|_| value.get()).copy())
}

fn no_cast(from: Type, to: Type, hint: &str) -> Error {
    let message = format!("values of type {} cannot be returned as {}", from.name(), to.name());
    Error::new(Code::ERRCODE_DATATYPE_MISMATCH, message, hint)
}

pub fn quantiles(call: &mut Call) -> Result<()> {
    let fractions = fractions(call, 2)?.to_vec();
    let max_error = max_error(call, 3)?;
    let column = column(call)?;
    let ordinal = ordinal(column.kind)?;
    let as_type = Type::by_oid(Some(call.argument_type(4)).filter(|&oid| oid != Oid::INVALID).unwrap_or(f64::TYPE));
    let hint = format!("After max_error, give as_type => NULL::{}.", column.kind.name());
    let mut cast = cast(call.memory(), column.kind, as_type).ok_or_else(|| no_cast(column.kind, as_type, &hint))?;
    let mut result = call.rows();
    let quantiles = summarize(&column, max_error)?.quantiles(&fractions).unwrap_or_default();
    for (fraction, quantile) in fractions.into_iter().zip(quantiles) {
        let mut value = |key| value_of(ordinal, key).map(&mut cast);
        result.push([fraction.into_value(), value(quantile.key)?, value(quantile.low)?, value(quantile.high)?]);
    }
    Ok(())
}

pub fn frequent(call: &mut Call) -> Result<()> {
    let k = call.count(2, "k")?;
    check_results("k", k)?;
    let max_error = max_error(call, 3)?;
    let column = column(call)?;
    let text = Type::by_oid(<&str>::TYPE);
    let hint = "Declare the type's cast to text AS ASSIGNMENT, or use GROUP BY.";
    let mut cast = cast(call.memory(), column.kind, text).ok_or_else(|| no_cast(column.kind, text, hint))?;
    let mut result = call.rows();
    for Frequent { value, count } in most_frequent(&column, k, max_error)? {
        let counts = [count.estimate, count.low, count.high].map(|count| (count as i64).into_value());
        result.push(std::iter::once(cast(value)).chain(counts));
    }
    Ok(())
}
