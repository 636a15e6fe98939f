//! `sample_advice()`: the tables that would gain from a sample. It waits for no lock, and holds one table's at a time.

use super::catalog_tree::Tree;
use crate::error::Result;
use crate::pg::call::{Call, Returned};
use crate::pg::heap::Pages;
use crate::pg::planner::statistics::Analyzed;
use crate::pg::relation::Attribute;
use crate::pg::{Lock, Oid, Permit, Relation, Snapshot, Value, analyzed, catalog, entry, permit, text};
use crate::registration::{self, Registration};
use crate::rows::pack::pack;
use crate::shared::slow_tables::SlowTable;
use crate::{settings, shared};
use livesample_core::dependence::Codes;
use livesample_core::packed::{FIRST, Packed};
use livesample_core::sample::{BYTES_PER_ROW, SampledRow};
use livesample_core::tuning::advice::{
    EXAMINED_ROWS, MAX_COMPARED_COLUMNS, MIN_CHANGED_SHARE, MIN_ROWS, MIN_UNDERESTIMATE, MIN_UNKNOWN_SHARE,
};
use livesample_core::{Random, olken};
use rand::SeedableRng;
use rustc_hash::FxHashMap;

/// A row's `reason` and `detail`.
struct Finding {
    reason: &'static str,
    detail: String,
}

/// What a look at one table's own rows showed.
struct Examination {
    rows: u64,
    /// What its sample would take.
    bytes: u64,
    findings: Vec<Finding>,
}

pub fn advice(call: &mut Call) -> Result<()> {
    let mut result = call.rows();
    let tree = Tree::read();
    let mut examined: FxHashMap<Oid, Option<Examination>> = FxHashMap::default();
    for table in catalog::user_tables() {
        entry::check_for_interrupts();
        let is_candidate = permit::foresee(table, &[0]).is_ok()
            && !catalog::is_others_temporary(table)
            && Registration::by_oid(table).is_none();
        let check = || Permit::check(&Relation::visit(table, Lock::AccessShare).open()?, &[0]).ok();
        let Some(permit) = is_candidate.then(check).flatten() else { continue };
        let members = tree.members(table);
        for &member in &members {
            examined.entry(member).or_insert_with(|| examine(permit, member));
        }
        let family = || members.iter().filter_map(|member| examined[member].as_ref());
        let bytes = family().map(|member| member.bytes).sum::<u64>() as i64;
        let rows: u64 = family().map(|member| member.rows).sum();
        let as_parent = if members != [table] && rows >= MIN_ROWS { unanalyzed_parent(table, rows) } else { None };
        let own = examined.get(&table).and_then(Option::as_ref).into_iter().flat_map(|own| &own.findings);
        let by_workload = slow_statements(table).filter(|_| rows >= MIN_ROWS);
        for Finding { reason, detail } in by_workload.iter().chain(&as_parent).chain(own) {
            result.push([table.into_value(), reason.into_value(), detail.as_str().into_value(), bytes.into_value()]);
        }
    }
    Ok(())
}

/// `None` if it is locked, or cannot be sampled.
fn examine(permit: Permit, table: Oid) -> Option<Examination> {
    let relation = permit.admit(Relation::visit(table, Lock::AccessShare).open().filter(Relation::is_readable)?)?;
    registration::check_supported(&relation).ok()?;
    let snapshot = Snapshot::latest();
    let drawn = olken::draw(&mut Pages::new(&relation, &snapshot), EXAMINED_ROWS, &mut Random::from_os_rng())?;
    let rows = drawn.rows;
    let sampled = drawn.tids.into_iter().map(|tid| SampledRow::private(tid, 0)).collect();
    let (packed, found) = pack(&relation, EXAMINED_ROWS, sampled, &snapshot);
    let mut findings = Vec::new();
    if rows >= MIN_ROWS {
        findings.extend(outdated_statistics(&relation, rows));
        findings.extend(growing_key(&relation, &packed));
        findings.extend(unlisted_value(&relation, &packed, rows));
        findings.extend(dependent_columns(&relation, &packed));
    }
    let packed_bytes_per_row = packed.into_bytes().ok()?.len() / found.len().max(1);
    let bytes = rows.min(settings::default_size() as u64) * (BYTES_PER_ROW + packed_bytes_per_row) as u64;
    Some(Examination { rows, bytes, findings })
}

/// A partition is left to its parent, if that has been named too.
fn slow_statements(table: Oid) -> Option<Finding> {
    let find = |table: Oid| shared::attached()?.slow_tables.find(shared::Key::of(table));
    let SlowTable { runs, overruns, .. } = find(table)?;
    catalog::inheritance(Some(table)).into_iter().all(|(_, parent)| find(parent).is_none()).then(|| Finding {
        reason: "slow statements",
        detail: format!(
            "{} slow runs that read it took {:.0} ms in all, and {overruns} of them far longer than PostgreSQL expected",
            runs.count, runs.time
        ),
    })
}

/// Whether ANALYZE has found nothing, though it would have: for a parent, of itself and its children together.
fn lacks_statistics(relation: &Relation, with_members: bool) -> bool {
    let mut columns = relation.attributes().filter(|column| column.analyzed).peekable();
    columns.peek().is_some()
        && columns.all(|column| Analyzed::of(relation.oid(), column.number, with_members).is_none())
}

fn unanalyzed_parent(table: Oid, rows: u64) -> Option<Finding> {
    let relation = Relation::visit(table, Lock::AccessShare).open()?;
    lacks_statistics(&relation, true).then(|| Finding {
        reason: "unanalyzed parent",
        detail: format!("it has no statistics of the about {rows} rows in it and its children"),
    })
}

fn outdated_statistics(relation: &Relation, rows: u64) -> Option<Finding> {
    if lacks_statistics(relation, false) {
        return Some(Finding { reason: "no statistics", detail: format!("its about {rows} rows were never analyzed") });
    }
    let changed = analyzed::changed_rows(relation.oid());
    (changed as f64 >= MIN_CHANGED_SHARE * rows as f64).then(|| Finding {
        reason: "stale statistics",
        detail: format!("{changed} rows have changed since the last ANALYZE, and it has about {rows}"),
    })
}

/// Of the column with the most rows above all values that its statistics know.
fn growing_key(relation: &Relation, packed: &Packed) -> Option<Finding> {
    let shares =
        relation.attributes().filter_map(|column| Some((column, share_past_the_end(relation, packed, &column)?)));
    let (column, share) = shares.max_by(|left, right| left.1.total_cmp(&right.1))?;
    let name = text::quote(&relation.column_name(column.number));
    (share >= MIN_UNKNOWN_SHARE).then(|| Finding {
        reason: "growing key",
        detail: format!("{name} is past the end of its histogram in {:.0}% of the rows", share * 100.0),
    })
}

fn share_past_the_end(relation: &Relation, packed: &Packed, attribute: &Attribute) -> Option<f64> {
    let column = packed.column(attribute.number as usize)?;
    let order = attribute.kind.order()?;
    let known = Analyzed::of(relation.oid(), attribute.number, false)?.known_values(attribute);
    let end = known.iter().map(|value| value.get()).max_by(|&left, &right| order.compare(left, right))?;
    let is_past = |&&code: &&u32| code >= FIRST && order.compare(Value::of_code(column, code), end).is_gt();
    Some(column.codes.iter().filter(is_past).count() as f64 / column.codes.len().max(1) as f64)
}

/// Of the most frequent value that PostgreSQL takes for a rare one.
fn unlisted_value(relation: &Relation, packed: &Packed, rows: u64) -> Option<Finding> {
    /// A longer one is not quoted.
    const MAX_LENGTH: usize = 64;
    let found = relation
        .attributes()
        .filter_map(|column| Some((column, most_frequent_unlisted(relation, packed, &column, rows)?)));
    let (column, (value, share)) = found.max_by(|left, right| left.1.1.total_cmp(&right.1.1))?;
    let name = text::quote(&relation.column_name(column.number));
    let value =
        Some(text::literal(value, column.kind)).filter(|it| it.len() <= MAX_LENGTH).unwrap_or("one value".into());
    let detail = format!("{name} is {value} in {:.0}% of the rows, and its MCV list lacks that", share * 100.0);
    Some(Finding { reason: "unlisted value", detail })
}

/// With its share of the rows. PostgreSQL spreads the rows that the list leaves over evenly among the other values that it knows of.
fn most_frequent_unlisted<'p>(
    relation: &Relation,
    packed: &'p Packed,
    attribute: &Attribute,
    rows: u64,
) -> Option<(Value<'p>, f64)> {
    let (column, order) = (packed.column(attribute.number as usize)?, attribute.kind.order()?);
    let analyzed = Analyzed::of(relation.oid(), attribute.number, false).filter(|it| it.distinct() != 0.0)?;
    let mut listed = analyzed.common_values(attribute);
    listed.sort_by(|left, right| order.compare(left.get(), right.get()));
    let is_listed = |code| listed.binary_search_by(|it| order.compare(it.get(), Value::of_code(column, code))).is_ok();
    let mut codes: Vec<u32> = column.codes.iter().copied().filter(|&code| code >= FIRST && !is_listed(code)).collect();
    codes.sort_unstable();
    let most = codes.chunk_by(u32::eq).max_by_key(|same| same.len())?;
    let distinct = if analyzed.distinct() < 0.0 { -analyzed.distinct() * rows as f64 } else { analyzed.distinct() };
    let others = (distinct - listed.len() as f64).round();
    let expected = if others < 1.0 { 0.0 } else { codes.len() as f64 / others };
    let share = most.len() as f64 / column.codes.len() as f64;
    (share >= MIN_UNKNOWN_SHARE && most.len() as f64 >= MIN_UNDERESTIMATE * expected)
        .then(|| (Value::of_code(column, most[0]), share))
}

/// Of the two columns that depend on each other most.
fn dependent_columns(relation: &Relation, packed: &Packed) -> Option<Finding> {
    let codes = |column: Attribute| Some((column.number, Codes::new(&packed.column(column.number as usize)?.codes)?));
    let columns: Vec<_> = relation.attributes().filter_map(codes).take(MAX_COMPARED_COLUMNS).collect();
    let pairs =
        columns.iter().enumerate().flat_map(|(at, left)| columns[at + 1..].iter().map(move |right| (left, right)));
    let factors = pairs.filter_map(|(left, right)| Some(([left.0, right.0], left.1.underestimate(&right.1)?)));
    let (pair, factor) = factors.max_by(|left, right| left.1.total_cmp(&right.1))?;
    let [left, right] = pair.map(|column| text::quote(&relation.column_name(column)));
    (factor >= MIN_UNDERESTIMATE).then(|| Finding {
        reason: "dependent columns",
        detail: format!(
            "a filter on {left} and {right} matches about {factor:.0} times the rows that independence gives"
        ),
    })
}
