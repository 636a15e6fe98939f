//! A plan's estimates beside PostgreSQL's, for EXPLAIN's note and for `sample_explain`.

use super::describe::{Description, Place, Subject};
use super::estimate::{Declined, Evidence, Source, Tables, Verdict};
use crate::pg::catalog;
use crate::pg::planner::note::Change;
use crate::pg::planner::{Grouping, Level, Node};
use livesample_core::cardinality::q_error;
use livesample_core::tuning::planner::TOLERANCE;
use rustc_hash::FxHashMap;

/// A note lists only the greatest changes, as a partitioned table can have thousands.
const MAX_NOTED_CHANGES: usize = 10;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Kind {
    /// A table's row count.
    Size,
    Table,
    Partition,
    Subquery,
    Join,
    GroupBy,
    Distinct,
}

#[derive(Clone)]
pub struct Line {
    pub kind: Kind,
    pub relations: String,
    /// `None` for a join that PostgreSQL did not keep.
    pub stock_rows: Option<f64>,
    pub rows: f64,
    /// `None` if the rows only follow those of the inputs, or else why they were not checked.
    pub evidence: Option<Evidence>,
    pub reason: Declined,
}

impl Line {
    /// Whether it is of a table whose sample the role may read.
    pub fn is_sampled(&self) -> bool {
        matches!(self.kind, Kind::Table | Kind::Partition)
            && !matches!(self.reason, Declined::NotSampled | Declined::NotAllowed)
    }
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Kind::Size => "size",
            Kind::Table | Kind::Partition | Kind::Subquery => "scan",
            Kind::Join => "join",
            Kind::GroupBy => "group by",
            Kind::Distinct => "distinct",
        }
    }
}

/// The plans that a statement has had. The two are the same unless another has been chosen.
#[derive(Clone, Copy)]
pub struct Plans<'a, 'p> {
    pub stock: &'a Description<'p>,
    pub levels: &'a [Level<'p>],
    pub chosen: &'a Description<'p>,
}

/// A line for each scan, join and grouping, whose steps have these `rows`. `reason` is that for the unchecked ones.
pub fn lines(Plans { stock, levels, chosen }: Plans, rows: &[f64], tables: &Tables, reason: Declined) -> Vec<Line> {
    let stock_rows: FxHashMap<_, _> =
        stock.places().filter_map(|(at, it)| Some(((it.turn, stock.subject(at)?), it.planned.0))).collect();
    let scans = || {
        stock
            .places()
            .map(|(_, place)| place)
            .filter(|it| it.path.rel().number() != 0 && it.root.is_table(it.path.rel()))
    };
    // Any count could tell how many sampled rows a policy hides.
    let hides_counts = scans().any(|it| it.root.has_policy(it.path.rel()));
    let refusal =
        scans().find_map(|it| tables.find(it.root, it.path.rel()).err().filter(|&it| it == Declined::NotAllowed));
    let is_sampled = scans().any(|it| tables.find(it.root, it.path.rel()).is_ok());
    let mut lines = Vec::new();
    let has_tables = scans().next().is_some();
    for (at, place @ &Place { root, turn, path, .. }) in chosen.places().filter(|_| has_tables) {
        let Some(subject) = chosen.subject(at) else { continue };
        let rel = path.rel();
        let (kind, numbers) = match &subject {
            Subject::Groups(Grouping::GroupBy) => (Kind::GroupBy, root.base_rels().map(|rel| rel.number()).collect()),
            Subject::Groups(Grouping::Distinct) => (Kind::Distinct, root.base_rels().map(|rel| rel.number()).collect()),
            Subject::Relations(_) if root.is_set_operation() => continue,
            Subject::Relations(numbers) if rel.number() == 0 => (Kind::Join, numbers.clone()),
            Subject::Relations(numbers) if !root.is_table(rel) => (Kind::Subquery, numbers.clone()),
            Subject::Relations(_) if rel.is_empty() => continue,
            Subject::Relations(numbers) => {
                (if rel.is_member() { Kind::Partition } else { Kind::Table }, numbers.clone())
            }
        };
        let of_join = || Some(levels.get(turn?)?.root.join(&numbers)?.rows());
        let stock_rows = stock_rows.get(&(turn, subject)).copied().or_else(|| (kind == Kind::Join).then(of_join)?);
        let mut evidence = place.evidence.clone();
        let reason = match (kind, path.node(root)) {
            (Kind::Table | Kind::Partition, node) if !root.has_members(rel) => match (tables.find(root, rel), node) {
                (Err(reason), _) => reason,
                (_, Node::IndexScan(scan)) if scan.is_unique_on(scan.equal_prefix().0) && !scan.is_parameterized() => {
                    Declined::UniqueKey
                }
                _ if rel.filter().next().is_none() && rows[at] == tables.count(root, rel).unwrap_or(-1.0) => {
                    evidence.get_or_insert(Source::RowCount.into());
                    reason
                }
                _ => reason,
            },
            _ if is_sampled => refusal.unwrap_or(reason),
            _ => refusal.or(tables.withheld).unwrap_or(Declined::NotSampled),
        };
        let rows = if path.is_parameterized() { place.revised.unwrap_or(place.planned.0) } else { rows[at] };
        if let Some(evidence) = &mut evidence {
            evidence.counts.take_if(|counts| hides_counts || counts.examined == 0);
            // A changed plan's figures are held against the evidence once more, and it is then those that are kept.
            if evidence.verdict == Verdict::Kept && stock_rows.is_some_and(|stock| q_error(stock, rows) >= TOLERANCE) {
                evidence.verdict = Verdict::Replaced;
            }
        }
        let relations = Some(root.aliases(&numbers)).filter(|names| !names.is_empty()).unwrap_or("subqueries".into());
        let line = Line { kind, relations, stock_rows, rows: rows.round().max(1.0), evidence, reason };
        let order = if kind <= Kind::Subquery { rel.number() as usize } else { usize::MAX };
        lines.push(((turn, order), line));
    }
    lines.sort_by_key(|(order, _)| *order);
    let mut sizes: Vec<_> = scans()
        .filter_map(|it| Some((it.root.table(it.path.rel())?, it.planned.1, tables.count(it.root, it.path.rel())?)))
        .collect();
    sizes.retain(|&(_, stock_rows, rows)| q_error(stock_rows, rows) >= TOLERANCE);
    sizes.sort_by_key(|size| u32::from(size.0));
    sizes.dedup_by_key(|size| size.0);
    let sizes = sizes.into_iter().map(|(table, stock_rows, rows)| {
        let (relations, evidence) = (catalog::relation_name(table).unwrap_or_default(), Some(Source::RowCount.into()));
        Line { kind: Kind::Size, relations, stock_rows: Some(stock_rows), rows, evidence, reason }
    });
    lines.into_iter().map(|(_, line)| line).chain(sizes).collect()
}

pub fn factor(change: &Change) -> f64 {
    q_error(change.rows, change.stock_rows)
}

/// The lines whose rows are far from PostgreSQL's, the farthest first.
pub fn changes(lines: &[Line]) -> Vec<Change> {
    let change = |line: &Line| {
        let stock_rows = line.stock_rows.filter(|&stock| q_error(stock, line.rows) >= TOLERANCE)?;
        let evidence = match (&line.evidence, line.kind) {
            // The line for the table's size or for its parent has said that.
            (_, Kind::Partition) | (None | Some(Evidence { source: Source::RowCount, .. }), Kind::Table) => {
                return None;
            }
            (None | Some(Evidence { source: Source::Stock(_), .. }), _) => "samples of its inputs".into(),
            (Some(evidence @ Evidence { counts: Some(counts), .. }), _) => {
                format!("{evidence}, {} of {}", counts.hits, counts.examined)
            }
            (Some(evidence), _) => evidence.to_string(),
        };
        Some(Change {
            kind: line.kind.name().into(),
            relations: line.relations.clone(),
            stock_rows,
            rows: line.rows,
            evidence,
        })
    };
    let mut changes: Vec<Change> = lines.iter().filter_map(change).collect();
    changes.sort_by(|left, right| factor(right).total_cmp(&factor(left)));
    changes.truncate(MAX_NOTED_CHANGES);
    changes
}
