//! Parsing a shard's rows as the foreign table's column types, the way postgres_fdw does.

use super::route::RemoteColumn;
use crate::pg::data_type::Input;
use crate::pg::libpq::RemoteRow;
use crate::pg::packed::Builder;
use crate::pg::relation::Attribute;
use crate::pg::{OwnedValue, subtransaction, text_form};
use crate::rows::pack;
use livesample_core::distributed::{UnreadableColumn, tolerates_unreadable};
use livesample_core::packed::Packed;
use rustc_hash::{FxHashMap, FxHashSet};

/// Raises the type's own error for a value that it rejects.
pub fn strict(columns: &[RemoteColumn], rows: &[RemoteRow]) -> Packed {
    let build = |(at, column): (usize, &RemoteColumn)| parse(&column.attribute, cells(rows, at));
    finish(columns, columns.iter().enumerate().map(build).collect(), rows.len(), 0)
}

pub struct Decoded {
    pub packed: Packed,
    pub unreadable: Vec<UnreadableColumn>,
}

/// Reads a rejected value as NULL, because postgres_fdw only fails the queries that fetch it. The error is still raised
/// for a column with too many.
pub fn lenient(columns: &[RemoteColumn], rows: &[RemoteRow], stamp: u64) -> Decoded {
    let mut builders = Vec::new();
    let mut unreadable = Vec::new();
    for (at, RemoteColumn { attribute, .. }) in columns.iter().enumerate() {
        let message = match subtransaction::attempt(|| Ok(parse(attribute, cells(rows, at)))) {
            Ok(builder) => {
                builders.push(builder);
                continue;
            }
            Err(message) => message,
        };
        let rejected = rejected(attribute, cells(rows, at));
        builders.push(parse_except(attribute, cells(rows, at), &rejected));
        unreadable.push(UnreadableColumn { column: attribute.number, message });
    }
    Decoded { packed: finish(columns, builders, rows.len(), stamp), unreadable }
}

type Cell<'r> = Option<&'r str>;

fn cells(rows: &[RemoteRow], column: usize) -> impl ExactSizeIterator<Item = Cell<'_>> {
    rows.iter().map(move |row| row[column].as_deref())
}

/// The texts that the column's type rejects, or none if there are too many to pass over.
fn rejected<'r>(attribute: &Attribute, cells: impl ExactSizeIterator<Item = Cell<'r>>) -> FxHashSet<Cell<'r>> {
    let rows = cells.len();
    let mut counts: FxHashMap<Cell, usize> = FxHashMap::default();
    for cell in cells {
        *counts.entry(cell).or_default() += 1;
    }
    let mut rejected = FxHashSet::default();
    let mut unreadable = 0;
    for (cell, count) in counts {
        if subtransaction::attempt(|| Ok(parse(attribute, [cell]))).is_err() {
            rejected.insert(cell);
            unreadable += count;
        }
        if !tolerates_unreadable(unreadable, rows, text_form::is_shippable(attribute.kind)) {
            return FxHashSet::default();
        }
    }
    rejected
}

fn parse<'r>(attribute: &Attribute, cells: impl IntoIterator<Item = Cell<'r>>) -> Builder {
    parse_except(attribute, cells, &FxHashSet::default())
}

/// No value is left out for its width, as there is no heap to read it from later.
fn parse_except<'r>(
    attribute: &Attribute,
    cells: impl IntoIterator<Item = Cell<'r>>,
    rejected: &FxHashSet<Cell<'r>>,
) -> Builder {
    let mut builder = Builder::new(attribute.kind);
    let mut input = Input::new(attribute.kind);
    for cell in cells {
        let value = if rejected.contains(&cell) { OwnedValue::NULL } else { input.read(cell) };
        builder.push(value.get());
    }
    builder
}

fn finish(columns: &[RemoteColumn], builders: Vec<Builder>, rows: usize, stamp: u64) -> Packed {
    let attributes: Vec<Attribute> = columns.iter().map(|column| column.attribute).collect();
    let columns = pack::finish(&attributes, builders);
    // Drift is measured on the shard, so the rows need no hashes here.
    Packed::new(stamp, 0, vec![0; rows], columns)
}
