//! How much work PostgreSQL's plan for a query level has, and how much more it could have.
//!
//! This is all that most statements pay, so it reads no sample. It goes by three bounds: a unique index has one row for a
//! key, a B-tree can be asked how many entries a range has, and no key has more rows than the most frequent one.

use super::memo;
use super::tables::Tables;
use crate::pg::entry;
use crate::pg::planner::{Entries, Grouping, IndexScan, JoinKind, JoinPath, Node, Path, Rel, Root, Visibility};
use livesample_core::random;
use livesample_core::tuning::planner::{
    CALL, DESCENT, INDEXED_ROW, JOINED_ROW, KEY_SKEW_SHARE, MAX_COUNTED_KEYS, MIN_DOUBT, MIN_EXAMINED_WORK,
};
use std::cell::RefCell;

/// What one run of a path comes to.
#[derive(Clone, Copy, Default)]
pub struct Load {
    /// The rows that it returns, and those that its scans go through.
    pub rows: f64,
    pub visited: f64,
    pub work: f64,
}

/// What a relation's cardinality has been found to be.
pub type Known<'a, 'p> = &'a dyn Fn(Rel<'p>) -> Option<f64>;

/// Whose figures a load is worked out from.
#[derive(Clone, Copy)]
enum Outlook<'a, 'p> {
    Stock,
    /// The entries that indexes have been found to have, and what else is known.
    Informed(Known<'a, 'p>),
}

pub struct Stakes<'a, 'p> {
    tables: &'a Tables,
    pub root: Root<'p>,
    /// The path that PostgreSQL is going to take.
    pub path: Path<'p>,
    /// The rows that will be fetched from it, if it is to stop early.
    pub first_rows: Option<f64>,
    counted: RefCell<Vec<(IndexScan<'p>, Entries)>>,
}

impl<'a, 'p> Stakes<'a, 'p> {
    /// For the relation that is a level's whole FROM clause.
    pub fn of(tables: &'a Tables, root: Root<'p>, rel: Rel<'p>) -> Option<Self> {
        let fast_start = root.first_rows().and_then(|rows| rel.fast_start_path(root, rows));
        let first_rows = root.first_rows().filter(|_| fast_start.is_some());
        let path = fast_start.or_else(|| rel.cheapest_path())?;
        Some(Stakes { tables, root, path, first_rows, counted: RefCell::default() })
    }

    /// Whether the plan could do much worse than PostgreSQL expects, or has so much work that a look costs little beside it.
    pub fn are_high(&self) -> bool {
        let worst = self.worst(self.path, self.first_rows);
        if worst.visited + worst.rows < MIN_DOUBT && self.counted.borrow().is_empty() {
            return false;
        }
        let expected = self.stopping_early(self.expected(self.path, Outlook::Stock));
        let is_grouped = [Grouping::GroupBy, Grouping::Distinct].into_iter().any(|it| self.root.has_grouping(it));
        // Any number of groups can be wrong by all of their rows.
        let doubtful_rows =
            if is_grouped && !self.root.is_outermost() { worst.rows } else { worst.rows - expected.rows };
        (worst.visited - expected.visited).max(doubtful_rows) >= MIN_DOUBT || expected.work >= MIN_EXAMINED_WORK
    }

    /// With all that is known by now. Its rows are those of the whole path, even if that is to stop early.
    pub fn informed(&self, known: Known<'_, 'p>) -> Load {
        let whole = self.expected(self.path, Outlook::Informed(known));
        Load { rows: whole.rows, ..self.stopping_early(whole) }
    }

    /// The work if it does not stop early after all.
    pub fn whole_work(&self, known: Known<'_, 'p>) -> f64 {
        self.expected(self.path, Outlook::Informed(known)).work
    }

    /// The scans whose entries have been counted.
    pub fn counted(&self) -> Vec<(IndexScan<'p>, Entries)> {
        self.counted.borrow().clone()
    }

    fn stopping_early(&self, load: Load) -> Load {
        let Some(wanted) = self.first_rows.filter(|&wanted| wanted < load.rows) else { return load };
        let startup = self.path.startup_share();
        let share = startup + (1.0 - startup) * wanted / load.rows;
        Load { rows: wanted, visited: load.visited * share, work: load.work * share }
    }

    fn expected(&self, path: Path<'p>, outlook: Outlook<'_, 'p>) -> Load {
        entry::check_stack_depth();
        let rel = path.rel();
        let known = match outlook {
            Outlook::Informed(known) if !path.is_parameterized() => known(rel),
            _ => None,
        };
        let calls = rel.filter_calls() * CALL;
        let through = |scans: &[IndexScan<'p>]| {
            let expected: f64 = scans.iter().map(|scan| scan.expected_entries().max(1.0)).sum();
            let visited: f64 = scans.iter().map(|&scan| self.entries(scan, outlook)).sum();
            let rows = known.unwrap_or(path.rows() * visited / expected.max(path.rows()));
            let visited = visited.max(rows);
            let is_sifted = scans.iter().any(|scan| scan.residual().next().is_some());
            let per_row = INDEXED_ROW + if is_sifted { calls } else { 0.0 };
            Load { rows, visited, work: DESCENT * scans.len() as f64 + visited * per_row }
        };
        match path.node() {
            Node::SeqScan => {
                Load { rows: known.unwrap_or(path.rows()), visited: rel.tuples(), work: rel.tuples() * (0.75 + calls) }
            }
            Node::IndexScan(scan) => through(&[scan]),
            Node::BitmapScan(scans) => through(&scans),
            Node::Join(join) => self.expected_of_join(path, &join, known, outlook),
            Node::Append(inputs) => {
                inputs.into_iter().map(|input| self.expected(input, outlook)).fold(Load::default(), sum)
            }
            Node::Streaming(input) => self.expected(input, outlook),
            Node::Storing(input) => {
                let load = self.expected(input, outlook);
                let kept = (path.rows() / input.rows().max(1.0)).min(1.0);
                Load { rows: load.rows * kept, work: load.work + load.rows * JOINED_ROW, ..load }
            }
            Node::Other => {
                let rows = known.unwrap_or(path.rows());
                Load { rows, visited: rel.tuples().max(rows), work: (path.calls() * CALL / 4.0).max(rows) }
            }
        }
    }

    fn expected_of_join(
        &self,
        path: Path<'p>,
        join: &JoinPath<'p>,
        known: Option<f64>,
        outlook: Outlook<'_, 'p>,
    ) -> Load {
        let outer = self.expected(join.outer, outlook);
        let inner = self.expected(join.inner, outlook);
        let growth = |load: Load, path: Path| load.rows.max(1.0) / path.rows().max(1.0);
        let inner_growth = if join.kind == Some(JoinKind::Inner) { growth(inner, join.inner) } else { 1.0 };
        let rows = known.unwrap_or(path.rows() * growth(outer, join.outer) * inner_growth);
        if !join.is_nested_loop {
            let both = sum(outer, inner);
            return Load { rows, visited: both.visited, work: both.work + (both.rows + rows) * JOINED_ROW };
        }
        let loops = outer.rows.max(1.0);
        let visited = (loops * inner.visited).max(rows);
        let work = match join.inner.node() {
            Node::Storing(_) => inner.work + loops * inner.rows,
            _ => (loops * inner.work).max(rows * INDEXED_ROW),
        };
        Load { rows, visited: outer.visited + visited, work: outer.work + work }
    }

    fn entries(&self, scan: IndexScan<'p>, outlook: Outlook) -> f64 {
        let counted = self.counted.borrow().iter().find(|(known, _)| *known == scan).map(|(_, entries)| *entries);
        let expected = scan.expected_entries().max(1.0);
        match (counted, outlook) {
            (Some(entries), Outlook::Informed(_)) if entries.is_of_all_clauses => entries.count,
            (Some(entries), Outlook::Informed(_)) => entries.count.min(expected),
            _ => expected,
        }
    }

    /// If every filter lets all rows through. `wanted` is how many will be fetched at most. Work is not counted.
    fn worst(&self, path: Path<'p>, wanted: Option<f64>) -> Load {
        entry::check_stack_depth();
        let rel = path.rel();
        let scanning = |visited: f64| Load { rows: visited.min(wanted.unwrap_or(visited)), visited, work: 0.0 };
        let is_unfiltered = || rel.filter().next().is_none() && !path.is_parameterized();
        match (path.node(), wanted) {
            (Node::SeqScan, Some(wanted)) if is_unfiltered() => scanning(wanted),
            (Node::IndexScan(scan), Some(wanted)) if scan.residual().next().is_none() => scanning(wanted),
            (Node::SeqScan, _) => scanning(rel.tuples()),
            (Node::IndexScan(scan), _) => scanning(self.worst_entries(scan)),
            (Node::BitmapScan(scans), _) => scanning(scans.into_iter().map(|scan| self.worst_entries(scan)).sum()),
            (Node::Join(join), _) => self.worst_of_join(path, &join, wanted),
            (Node::Append(inputs), _) => {
                let all = inputs.into_iter().map(|input| self.worst(input, wanted)).fold(Load::default(), sum);
                // The first rows of each input are needed to start, however few are fetched.
                if all.visited <= all.rows { scanning(all.rows.min(wanted.unwrap_or(all.rows))) } else { all }
            }
            (Node::Streaming(input), _) => self.worst(input, wanted),
            (Node::Storing(input), _) => self.worst(input, None),
            (Node::Other, _) => scanning(rel.tuples().max(path.rows())),
        }
    }

    fn worst_of_join(&self, path: Path<'p>, join: &JoinPath<'p>, wanted: Option<f64>) -> Load {
        let keeps_outer_rows = join.kind == Some(JoinKind::Left) && !join.clauses().any(|it| it.is_pushed_down());
        let outer = self.worst(join.outer, wanted.filter(|_| keeps_outer_rows));
        let inner = self.worst(join.inner, None);
        let rows = if join.is_inner_unique || matches!(join.kind, Some(JoinKind::Semi | JoinKind::Anti)) {
            outer.rows
        } else if join.inner.is_parameterized() || join.clauses().next().is_none() {
            outer.rows * inner.rows.max(1.0)
        } else {
            outer.rows.max(inner.rows).max(path.rows())
        };
        let loops = if join.is_nested_loop { outer.rows } else { 1.0 };
        Load { rows: rows.min(wanted.unwrap_or(rows)), visited: outer.visited + loops * inner.visited, work: 0.0 }
    }

    fn worst_entries(&self, scan: IndexScan<'p>) -> f64 {
        let rel = scan.rel();
        let (columns, keys) = scan.equal_prefix();
        if scan.is_unique_on(columns) {
            return keys;
        } else if scan.clauses().next().is_none() && !scan.is_partial() {
            return rel.tuples();
        }
        let expected = scan.expected_entries().max(1.0);
        let Some(live) = self.tables.live(self.root, rel) else { return expected };
        let visibility = self.root.visibility(rel);
        if keys <= MAX_COUNTED_KEYS
            && (visibility == Visibility::All || self.serves_policy(scan))
            && let Some(entries) = scan.count_entries(self.root, &mut random::seeded(0))
        {
            self.counted.borrow_mut().push((scan, entries));
            return entries.count;
        }
        let is_for_unknown_values = || scan.clauses().all(|it| it.clause().expr().has_parameter());
        let key = scan.key_columns(columns);
        if !key.is_empty() && visibility == Visibility::All {
            let most =
                self.root.table(rel).and_then(|table| memo::max_frequency(table, &live, &key)).unwrap_or(rel.tuples());
            expected.max(most * KEY_SKEW_SHARE)
        } else if !key.is_empty() && self.root.base_rels().nth(1).is_none() || is_for_unknown_values() {
            // The sample has nothing to say of these that would change the plan.
            expected
        } else {
            rel.tuples()
        }
    }

    /// Whether an index leads only to rows that the user may see, so that counting them shows nothing hidden.
    fn serves_policy(&self, scan: IndexScan<'p>) -> bool {
        let (columns, _) = scan.equal_prefix();
        let narrowing = || scan.clauses().filter(|it| it.position() < columns).map(|it| it.clause().expr());
        self.root.policy(scan.rel()).into_iter().all(|condition| narrowing().any(|it| it.is_same(condition)))
    }
}

fn sum(one: Load, other: Load) -> Load {
    Load { rows: one.rows + other.rows, visited: one.visited + other.visited, work: one.work + other.work }
}
