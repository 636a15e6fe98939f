//! The work that a path will take, in the units of [`livesample_core::tuning::planner`], under some view of the cardinalities.

use crate::pg::entry;
use crate::pg::planner::{Entries, IndexScan, JoinKind, JoinPath, Node, Path, Rel};
use livesample_core::tuning::planner::{
    CALL, DESCENT, INDEXED_ROW, JOINED_ROW, MAX_FILTER_CALLS, UNCHECKED_FACTOR, UNCHECKED_ROWS,
};

/// What one run of a path comes to.
#[derive(Clone, Copy, Default)]
pub struct Load {
    /// The rows that it returns, and those that its scans go through.
    pub rows: f64,
    pub visited: f64,
    pub work: f64,
}

impl Load {
    pub fn plus(self, other: Load) -> Load {
        Load { rows: self.rows + other.rows, visited: self.visited + other.visited, work: self.work + other.work }
    }
}

/// The figures to go by, where they are not the planner's.
#[derive(Clone, Copy)]
pub struct Outlook<'a, 'p> {
    pub rows: &'a dyn Fn(Rel<'p>) -> Option<f64>,
    pub entries: &'a [(IndexScan<'p>, Entries)],
    /// Whether an estimate that nothing confirms is taken to be too low.
    pub is_wary: bool,
}

impl<'p> Outlook<'_, 'p> {
    pub const STOCK: Self = Outlook { rows: &|_| None, entries: &[], is_wary: false };

    /// If only `wanted` rows are fetched. The rows remain those of the whole path.
    pub fn load_of_first(&self, path: Path<'p>, wanted: Option<f64>) -> Load {
        let load = self.load(path);
        let Some(wanted) = wanted.filter(|&wanted| wanted < load.rows) else { return load };
        let share = path.startup_share() + (1.0 - path.startup_share()) * wanted / load.rows;
        Load { rows: load.rows, visited: load.visited * share, work: load.work * share }
    }

    pub fn load(&self, path: Path<'p>) -> Load {
        entry::check_stack_depth();
        let rel = path.rel();
        let known = if path.is_parameterized() { None } else { (self.rows)(rel) };
        let scanned =
            |rows: f64| known.unwrap_or(if rel.filter().next().is_some() { self.unchecked(rows) } else { rows });
        match path.node() {
            Node::SeqScan => {
                let work = rel.tuples() * (0.75 + filtering(rel)) + priced(rel.filter_startup_calls());
                Load { rows: scanned(path.rows()).min(rel.tuples()), visited: rel.tuples(), work }
            }
            Node::IndexScan(scan) => self.through(path, &[scan], known),
            Node::BitmapScan(scans) => self.through(path, &scans, known),
            Node::Join(join) => self.join(path, &join, known),
            Node::Append(inputs) => inputs.into_iter().map(|input| self.load(input)).fold(Load::default(), Load::plus),
            Node::Streaming(input) => self.load(input),
            Node::Storing(input) => {
                let load = self.load(input);
                let kept = (path.rows() / input.rows().max(1.0)).min(1.0);
                Load { rows: load.rows * kept, work: load.work + load.rows * JOINED_ROW, ..load }
            }
            Node::Other => {
                let rows = scanned(path.rows());
                Load { rows, visited: rel.tuples().max(rows), work: priced(path.calls()).max(rows) }
            }
        }
    }

    fn unchecked(&self, rows: f64) -> f64 {
        if self.is_wary { (rows * UNCHECKED_FACTOR).max(UNCHECKED_ROWS) } else { rows }
    }

    fn through(&self, path: Path<'p>, scans: &[IndexScan<'p>], known: Option<f64>) -> Load {
        let expected = |scan: &IndexScan| scan.expected_entries().max(1.0);
        let entries = |scan: &IndexScan<'p>| match self.entries.iter().find(|(counted, _)| counted == scan) {
            Some((_, entries)) if entries.is_of_all_clauses => entries.count,
            Some((_, entries)) => entries.count.min(expected(scan)),
            None => expected(scan),
        };
        let visited: f64 = scans.iter().map(entries).sum();
        let is_sifted = scans.iter().any(|scan| scan.residual().next().is_some());
        let passing = if is_sifted || path.is_parameterized() || scans.len() > 1 {
            path.rows() / scans.iter().map(expected).sum::<f64>().max(path.rows())
        } else {
            1.0
        };
        let rows = known.unwrap_or(visited * passing);
        let visited = visited.max(rows);
        let per_row = INDEXED_ROW + if is_sifted { filtering(path.rel()) } else { 0.0 };
        Load { rows, visited, work: DESCENT * scans.len() as f64 + visited * per_row }
    }

    fn join(&self, path: Path<'p>, join: &JoinPath<'p>, known: Option<f64>) -> Load {
        let outer = self.load(join.outer);
        let inner = self.load(join.inner);
        let growth = |load: Load, path: Path| load.rows / path.rows().max(1.0);
        let needs_inner = matches!(join.kind, Some(JoinKind::Inner | JoinKind::Semi));
        let inner_growth = if join.kind == Some(JoinKind::Inner) { growth(inner, join.inner) } else { 1.0 };
        let pairs = if join.inner.is_parameterized() { f64::MAX } else { outer.rows.max(1.0) * inner.rows.max(1.0) };
        let grown = (path.rows() * growth(outer, join.outer) * inner_growth).min(pairs.max(path.rows()));
        let rows = known.unwrap_or(if join.is_inner_unique { grown } else { self.unchecked(grown).max(grown) });
        // An empty side spares the other, and empties the join. Less than one row stands for the chance of any.
        let inner_runs = if join.kind.is_some_and(|kind| kind != JoinKind::Full) { outer.rows.min(1.0) } else { 1.0 };
        let has_inner = if needs_inner && !join.inner.is_parameterized() { inner.rows.min(1.0) } else { 1.0 };
        let rows = if inner_runs * has_inner < 1.0 { rows.min(grown) } else { rows };
        if !join.is_nested_loop {
            let outer_runs = if inner_runs == 1.0 { has_inner } else { 1.0 };
            let of = |load: Load| load.work + load.rows * JOINED_ROW;
            let work = outer_runs * of(outer) + inner_runs * of(inner) + rows * JOINED_ROW;
            return Load { rows, visited: outer.visited + inner.visited, work };
        }
        let work = match join.inner.node() {
            Node::Storing(_) => inner_runs * inner.work + outer.rows * inner.rows,
            _ => {
                let matched = match join.kind {
                    Some(JoinKind::Semi) if !self.is_wary => rows.min(outer.rows),
                    Some(JoinKind::Anti) if !self.is_wary => (outer.rows - rows).max(0.0),
                    _ => 0.0,
                };
                let until_match = if matched > 0.0 { self.work_until_match(join.inner, inner) } else { 0.0 };
                (matched * until_match + (outer.rows - matched) * inner.work).max(rows * INDEXED_ROW)
            }
        };
        Load { rows, visited: outer.visited + (outer.rows * inner.visited).max(rows), work: outer.work + work }
    }

    /// A semi or anti join stops at the first match, which with luck is in the first of several tables.
    fn work_until_match(&self, path: Path<'p>, whole: Load) -> f64 {
        match path.node() {
            Node::Append(inputs) => inputs.first().map_or(0.0, |&first| self.load(first).work),
            _ => whole.work,
        }
    }
}

/// The work of a relation's filter for each row.
fn filtering(rel: Rel) -> f64 {
    rel.filter_calls().min(MAX_FILTER_CALLS) * CALL
}

/// The work of what is known only by its cost. That charges a row four calls, and each page as much as hundreds of rows.
fn priced(calls: f64) -> f64 {
    calls * CALL / 2.0
}
