//! How much more work PostgreSQL's plan for a query level could have than it seems to.
//!
//! This is all that most statements pay, so it reads no sample. It goes by three bounds: a unique index has one row for a
//! key, a B-tree can be asked how many entries a range has, and no key has more rows than the most frequent one.

use super::memo;
use super::tables::Tables;
use super::work::{Load, Outlook};
use crate::pg::entry;
use crate::pg::planner::{Entries, IndexScan, JoinKind, JoinPath, Node, Path, Rel, Root};
use livesample_core::cardinality::q_error;
use livesample_core::random;
use livesample_core::tuning::planner::{KEY_SKEW_SHARE, MAX_COUNTED_KEYS, MIN_DOUBT, MIN_EXAMINED_WORK, TOLERANCE};
use std::cell::{Cell, RefCell};

pub struct Stakes<'a, 'p> {
    tables: &'a Tables,
    pub root: Root<'p>,
    /// The path that PostgreSQL is going to take.
    pub path: Path<'p>,
    /// The rows that will be fetched from it, if it is to stop early.
    pub first_rows: Option<f64>,
    counted: RefCell<Vec<(IndexScan<'p>, Entries)>>,
    at_worst: Cell<Load>,
}

impl<'a, 'p> Stakes<'a, 'p> {
    /// For the relation that is a level's whole FROM clause.
    pub fn of(tables: &'a Tables, root: Root<'p>, rel: Rel<'p>) -> Option<Self> {
        let wanted = root.first_rows(rel.rows());
        let fast_start = wanted.and_then(|rows| rel.fast_start_path(root, rows));
        let first_rows = wanted.filter(|_| fast_start.is_some());
        let path = fast_start.or_else(|| rel.cheapest_path())?;
        Some(Stakes { tables, root, path, first_rows, counted: RefCell::default(), at_worst: Cell::default() })
    }

    /// Whether the plan could do much worse than PostgreSQL expects, or has so much work that a look costs little beside it.
    pub fn are_high(&self) -> bool {
        let worst = self.worst(self.path, self.first_rows);
        self.at_worst.set(worst);
        if worst.visited.max(worst.rows).max(self.first_rows.unwrap_or(self.path.rows())) < MIN_DOUBT && self.is_small()
        {
            return false;
        }
        let expected = Outlook::STOCK.load_of_first(self.path, self.first_rows);
        // Any number of groups can be wrong by all of their rows.
        let doubtful_rows = if self.root.is_grouped() && self.root.parent().is_some() {
            worst.rows
        } else {
            (worst.rows - expected.rows.min(self.first_rows.unwrap_or(f64::MAX))).abs()
        };
        (worst.visited - expected.visited).max(doubtful_rows) >= MIN_DOUBT || expected.work >= MIN_EXAMINED_WORK
    }

    /// Known once it has been asked whether the stakes [are high](Stakes::are_high). Its work is the rows that nested loops
    /// without an index go through again.
    pub fn at_worst(&self) -> Load {
        self.at_worst.get()
    }

    fn is_small(&self) -> bool {
        self.counted.borrow().iter().all(|(scan, _)| scan.expected_entries() < MIN_DOUBT)
    }

    /// Whether an index has been found to have far more or fewer entries than PostgreSQL expects.
    pub fn is_miscounted(&self) -> bool {
        let is_off = |(scan, entries): &(IndexScan, Entries)| {
            (entries.is_of_all_clauses || entries.count < scan.expected_entries())
                && q_error(entries.count, scan.expected_entries()) >= TOLERANCE
        };
        self.counted.borrow().iter().any(is_off)
    }

    /// With the entries that have been counted, and these cardinalities.
    pub fn informed(&self, rows: &dyn Fn(Rel<'p>) -> Option<f64>) -> Load {
        let entries = self.counted.borrow();
        Outlook { rows, entries: &entries, is_wary: false }.load_of_first(self.path, self.first_rows)
    }

    /// The scans whose entries have been counted.
    pub fn counted(&self) -> Vec<(IndexScan<'p>, Entries)> {
        self.counted.borrow().clone()
    }

    /// If every filter lets all rows through. `wanted` is how many will be fetched at most. The only work that is counted is
    /// that of going through the same rows again.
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
                let all = inputs.into_iter().map(|input| self.worst(input, wanted)).fold(Load::default(), Load::plus);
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
        let again = match join.inner.node() {
            _ if join.inner.is_parameterized() => 0.0,
            Node::Storing(_) => inner.rows,
            _ => inner.visited,
        };
        let work = outer.work + inner.work + (loops - 1.0).max(0.0) * again;
        Load { rows: rows.min(wanted.unwrap_or(rows)), visited: outer.visited + loops * inner.visited, work }
    }

    fn worst_entries(&self, scan: IndexScan<'p>) -> f64 {
        let rel = scan.rel();
        let (columns, keys) = scan.equal_prefix();
        if scan.is_unique_on(columns) {
            return keys;
        } else if let Some(integers) = scan.unique_integers(columns).filter(|integers| integers * keys < MIN_DOUBT) {
            return integers * keys;
        } else if scan.clauses().next().is_none() && !scan.is_partial() {
            return rel.tuples();
        }
        let expected = scan.expected_entries().max(1.0);
        let Some(live) = self.tables.live(self.root, rel) else { return expected };
        let has_policy = self.root.has_policy(rel);
        if keys <= MAX_COUNTED_KEYS
            && (!has_policy || self.serves_policy(scan))
            && let Some(entries) = scan.count_entries(self.root, live.permit, &mut random::seeded(0))
            // Beside `tenant = 7` the descent leaves out a policy's `tenant < 5`.
            && (!has_policy || entries.is_of_all_clauses)
        {
            self.counted.borrow_mut().push((scan, entries));
            return entries.count;
        }
        let is_for_unknown_values = || scan.clauses().all(|it| it.clause().expr().has_parameter());
        let key = scan.key_columns(columns);
        if !key.is_empty() && !has_policy {
            let most = memo::max_frequency(&live, &key).unwrap_or(rel.tuples());
            expected.max(most * KEY_SKEW_SHARE)
        } else if has_policy && self.serves_policy(scan) {
            rel.tuples()
        } else if !key.is_empty() && !self.root.has_join() || is_for_unknown_values() {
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
