//! Describing a plan's paths as plain steps, which is all that is costed and compared.

use super::estimate::{Evidence, Source, Tables};
use super::worst_case;
use crate::pg::entry;
use crate::pg::expr::Expr;
use crate::pg::planner::{Clause, Grouping, Imprint, IndexScan, JoinKind, JoinPath, Level, Node, Path, Planned, Root};
use livesample_core::cardinality::q_error;
use livesample_core::plan::{self, Join, Method, Operation, Scan, Step};
use livesample_core::tuning::planner::{
    CALL, COVERED_ROW, DESCENT, INDEXED_ROW, JOINED_ROW, OUTPUT_ROW, PAGE, PASSED_ROW, SIFTED_ENTRY, TOLERANCE, WORKER,
};
use rustc_hash::{FxHashMap, FxHasher};
use std::collections::VecDeque;
use std::hash::{Hash, Hasher};

#[derive(Clone, Default)]
pub struct Description<'p> {
    pub plan: plan::Plan,
    /// For each step. One that has no path, such as a merge join's sort, has none.
    pub places: Vec<Option<Place<'p>>>,
    /// The most parallel workers that any step has.
    pub workers: u8,
}

/// Where a step comes from.
#[derive(Clone)]
pub struct Place<'p> {
    pub root: Root<'p>,
    /// Its level's position in [`Planned::levels`].
    pub turn: Option<usize>,
    pub path: Path<'p>,
    pub fetched: Fetched,
    /// The planner's rows and tuples for its relation. A parameterized step has fewer rows.
    pub planned: (f64, f64),
    /// The rows that were found instead, and where the figure comes from.
    pub revised: Option<f64>,
    pub evidence: Option<Evidence>,
}

/// How many of a step's rows the steps above it take.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Fetched {
    First,
    /// The first, until enough of them have passed the clauses above.
    Enough,
    All,
}

/// What an estimate is of.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Subject {
    /// A FROM item or partition, or a join of several, by their numbers.
    Relations(Vec<u32>),
    Groups(Grouping),
}

impl<'p> Description<'p> {
    pub fn of(planned: &Planned<'p>, tables: &Tables) -> Option<Self> {
        let (root, path) = planned.top()?;
        let mut builder =
            Builder { tables, levels: &planned.levels, last_turn: 0, sub_plans: Vec::new(), made: Self::default() };
        for sub_plan in planned.sub_plans() {
            let top = sub_plan.map(|(root, path)| builder.level(root, path, root.first_rows(path.rows())));
            builder.sub_plans.push(top);
            builder.made.plan.run_once.extend(top);
        }
        let top = builder.level(root, path, None);
        builder.wrap(Operation::Stream { is_filtered: false }, top, OUTPUT_ROW);
        Some(builder.made)
    }

    /// The steps that have a path, with their positions.
    pub fn places(&self) -> impl DoubleEndedIterator<Item = (usize, &Place<'p>)> {
        self.places.iter().enumerate().filter_map(|(at, place)| Some((at, place.as_ref()?)))
    }

    /// Gives the step for each of the plan's nodes, which must be asked for in their order.
    pub fn step_finder(&self) -> impl FnMut(Imprint) -> Option<usize> + use<> {
        let mut steps: FxHashMap<Imprint, VecDeque<usize>> = FxHashMap::default();
        for (at, place) in self.places() {
            // A path that adds nothing to its input's costs gets no node of its own.
            let input = self.plan.steps[at].inputs.first().and_then(|&input| self.places[input].as_ref());
            if input.is_none_or(|input| input.path.imprint() != place.path.imprint()) {
                steps.entry(place.path.imprint()).or_default().push_back(at);
            }
        }
        move |imprint| steps.get_mut(&imprint)?.pop_front()
    }

    /// `None` for a step whose rows only follow those of its input.
    pub fn subject(&self, at: usize) -> Option<Subject> {
        let Place { root, path, .. } = self.places[at].as_ref()?;
        let rel = path.rel();
        match self.plan.steps[at].operation {
            Operation::Group { .. } | Operation::Append { is_merging: _ } if rel.is_upper() => {
                let is_union = root.is_set_operation() && matches!(path.node(*root), Node::Append { .. });
                root.grouping_of(rel).filter(|_| !is_union).map(Subject::Groups)
            }
            _ if rel.is_upper() => None,
            Operation::Stream { .. } if !matches!(path.node(*root), Node::SubqueryScan(..)) => None,
            Operation::Group { .. } | Operation::Sort | Operation::Materialize | Operation::Memoize { .. } => None,
            _ => Some(Subject::Relations(root.numbers(rel))),
        }
    }
}

struct Builder<'a, 'p> {
    tables: &'a Tables,
    levels: &'a [Level<'p>],
    last_turn: usize,
    /// Their tops, by their numbers less 1.
    sub_plans: Vec<Option<usize>>,
    made: Description<'p>,
}

fn step(operation: Operation, inputs: Vec<usize>, per_row: f64) -> Step {
    Step { operation, inputs, shape: 0, expected: 0.0, found: None, start: 0.0, per_row, sub_plans: Vec::new() }
}

fn scan(visited: f64, counted: Option<f64>, most: f64, is_filtered: bool) -> Scan {
    Scan { visited, counted, most, is_filtered, is_bitmap: false, first_row: None }
}

impl<'p> Builder<'_, 'p> {
    /// Adds a level's steps, of whose rows only so many may be wanted, and returns the top.
    fn level(&mut self, root: Root<'p>, path: Path<'p>, wanted: Option<f64>) -> usize {
        let Some(count) = wanted else { return self.enter(root, path, Fetched::All) };
        let top = self.enter(root, path, Fetched::First);
        let limit = self.wrap(Operation::Limit { offset: 0.0, count }, top, 0.0);
        self.made.plan.steps[limit].expected = path.rows().min(count);
        limit
    }

    fn enter(&mut self, root: Root<'p>, path: Path<'p>, fetched: Fetched) -> usize {
        // The arms of a union are met in their turns, so the search starts at the last.
        let mut turns = (self.last_turn..self.levels.len()).chain(0..self.last_turn);
        let turn = turns.find(|&turn| self.levels[turn].root == root);
        self.last_turn = turn.unwrap_or(self.last_turn);
        self.add(root, turn, path, fetched)
    }

    /// Adds a step that has no path, and as many rows as its input.
    fn wrap(&mut self, operation: Operation, input: usize, per_row: f64) -> usize {
        let expected = self.made.plan.steps[input].expected;
        self.push(Step { expected, ..step(operation, vec![input], per_row) }, None, FxHasher::default())
    }

    fn push(&mut self, mut step: Step, place: Option<Place<'p>>, mut shape: FxHasher) -> usize {
        let steps = &mut self.made.plan.steps;
        std::mem::discriminant(&step.operation).hash(&mut shape);
        let below = step.inputs.iter().chain(step.sub_plans.iter().map(|(top, _)| top));
        below.for_each(|&input| steps[input].shape.hash(&mut shape));
        step.shape = shape.finish();
        steps.push(step);
        self.made.places.push(place);
        steps.len() - 1
    }

    fn add(&mut self, root: Root<'p>, turn: Option<usize>, path: Path<'p>, fetched: Fetched) -> usize {
        entry::check_stack_depth();
        let rel = path.rel();
        let planned = (if path.is_parameterized() { rel.rows() } else { path.rows() }, rel.tuples());
        let mut place = Place { root, turn, path, fetched, planned, revised: None, evidence: None };
        let mut shape = FxHasher::default();
        (path.kind(), turn, rel.number(), path.parameter_clauses().count()).hash(&mut shape);
        let clauses = || rel.filter().chain(path.parameter_clauses());
        let is_filtered = clauses().next().is_some();
        let filtered = if is_filtered && fetched == Fetched::First { Fetched::Enough } else { fetched };
        let over = |this: &mut Self, operation, input, fetched, per_row| {
            step(operation, vec![this.add(root, turn, input, fetched)], per_row)
        };
        let stream = Operation::Stream { is_filtered: false };
        let step = match path.node(root) {
            Node::SeqScan => {
                root.table(rel).hash(&mut shape);
                let counted = self.tables.count(root, rel);
                let rows = counted.unwrap_or(rel.tuples());
                let per_row = PASSED_ROW + PAGE * f64::from(rel.pages()) / rows.max(1.0);
                let scan = scan(rel.tuples(), counted, rows, is_filtered);
                self.testing(step(Operation::Scan(scan), Vec::new(), per_row), clauses())
            }
            Node::IndexScan(scan) => self.through(&[scan], false, &mut place, &mut shape),
            Node::BitmapScan(scans) => self.through(&scans, true, &mut place, &mut shape),
            Node::SubqueryScan(below, input) => {
                let input = self.enter(below, input, filtered);
                self.testing(step(Operation::Stream { is_filtered }, vec![input], CALL), clauses())
            }
            Node::CteScan(number) if let Some(&Some(top)) = self.sub_plans.get(number.wrapping_sub(1)) => {
                self.testing(step(Operation::Reread { is_filtered }, vec![top], PASSED_ROW), clauses())
            }
            Node::CteScan(_) | Node::OtherScan => {
                // Only its cost is known. That charges a row four calls, and each page as much as hundreds of rows.
                let [start, run] = path.calls().map(|calls| calls * CALL / 2.0);
                let visited = if rel.is_foreign() { path.rows() } else { rel.tuples().max(path.rows()) };
                let count = (rel.number() != 0).then(|| self.tables.count(root, rel)).flatten();
                let scan =
                    scan(visited, count.filter(|_| !is_filtered), count.unwrap_or(visited), visited > path.rows());
                Step { start, ..step(Operation::Scan(scan), Vec::new(), (run / visited.max(1.0)).max(CALL)) }
            }
            Node::Join(join) => {
                join.kind.hash(&mut shape);
                self.join(&join, &place)
            }
            Node::Append { inputs, is_merging } => {
                let inputs = inputs.into_iter().map(|input| self.add(root, turn, input, fetched)).collect();
                step(Operation::Append { is_merging }, inputs, if is_merging { JOINED_ROW } else { CALL })
            }
            Node::Recursion(paths) => {
                /// As the planner has it.
                const ROUNDS: usize = 10;
                let [first, further] = paths.map(|input| self.add(root, turn, input, Fetched::All));
                step(Operation::Append { is_merging: false }, [&[first][..], &[further; ROUNDS]].concat(), JOINED_ROW)
            }
            Node::Extremes(paths) => {
                let firsts = paths.into_iter().map(|(below, input)| self.level(below, input, Some(1.0))).collect();
                let all =
                    self.push(step(Operation::Append { is_merging: false }, firsts, 0.0), None, FxHasher::default());
                step(Operation::Group { has_keys: false, is_blocking: true }, vec![all], 0.0)
            }
            Node::Projection(input) => {
                let mut step = over(self, stream, input, fetched, 0.0);
                path.targets().for_each(|target| _ = self.add_sub_plans(&mut step, target));
                step
            }
            Node::Streaming(input) => over(self, stream, input, fetched, JOINED_ROW),
            Node::Gather { input, workers } => {
                let step = over(self, stream, input, fetched, JOINED_ROW);
                workers.hash(&mut shape);
                self.made.workers = self.made.workers.max(u8::try_from(workers).unwrap_or(u8::MAX));
                Step { start: WORKER * workers as f64, ..step }
            }
            Node::Sort(input) => over(self, Operation::Sort, input, Fetched::All, JOINED_ROW),
            Node::Material(input) => over(self, Operation::Materialize, input, fetched, JOINED_ROW),
            Node::Memoize(input) => {
                over(self, Operation::Memoize { keys: rel.tuples().max(1.0) }, input, fetched, JOINED_ROW)
            }
            Node::Group { inputs, has_keys, is_blocking } => {
                is_blocking.hash(&mut shape);
                let fetched = if is_blocking || fetched == Fetched::All { Fetched::All } else { Fetched::Enough };
                let mut inputs: Vec<usize> =
                    inputs.into_iter().map(|input| self.add(root, turn, input, fetched)).collect();
                if inputs.len() > 1 {
                    let expected = inputs.iter().map(|&input| self.made.plan.steps[input].expected).sum();
                    let all = Step { expected, ..step(Operation::Append { is_merging: false }, inputs, 0.0) };
                    inputs = vec![self.push(all, None, FxHasher::default())];
                }
                step(Operation::Group { has_keys, is_blocking }, inputs, JOINED_ROW)
            }
            Node::Limit { input, offset, count } => {
                let limit = Operation::Limit { offset: offset.unwrap_or(0.0), count: count.unwrap_or(path.rows()) };
                over(self, limit, input, if count == Some(f64::INFINITY) { fetched } else { Fetched::First }, 0.0)
            }
        };
        self.push(Step { expected: path.rows(), ..step }, Some(place), shape)
    }

    fn through(
        &mut self,
        scans: &[IndexScan<'p>],
        is_bitmap: bool,
        place: &mut Place<'p>,
        shape: &mut FxHasher,
    ) -> Step {
        let Place { root, path, .. } = *place;
        let expected: f64 = scans.iter().map(|scan| scan.expected_entries().max(1.0)).sum();
        let residual = || scans.iter().take(1).flat_map(|scan| scan.residual());
        let is_filtered =
            residual().next().is_some() || scans.len() > 1 || path.is_parameterized() && path.rows() + 1.0 < expected;
        let mut all = Scan { is_bitmap, ..scan(expected, None, 0.0, is_filtered) };
        let mut start = 0.0;
        for &scan in scans {
            (scan.oid(), scan.is_backward(), scan.clauses().count()).hash(shape);
            start += DESCENT * scan.equal_prefix().1;
            // A clause after a column that is not equated only sifts entries, unless the server expects to skip most.
            let columns = scan.equal_prefix().0;
            if scan.clauses().any(|it| it.position() > columns) {
                let bounding = || scan.clauses().filter(|it| it.position() <= columns).map(|it| it.clause());
                let is_known = bounding().all(|clause| path.rel().filter().any(|own| own == clause));
                let share = if is_known { root.selectivity(bounding()) } else { 0.0 };
                start += SIFTED_ENTRY * (share * path.rel().tuples()).min(path.calls().iter().sum());
            }
            // Each entry is then a row that is wanted, so there is nothing to count.
            if place.fetched == Fetched::First && !is_filtered && !is_bitmap {
                all.most = path.rel().tuples();
                continue;
            }
            let bound = worst_case::entries(self.tables, root, scan);
            all.most += bound.most;
            let own = scan.expected_entries().max(1.0);
            let Some(entries) = bound.counted.filter(|it| it.is_of_all_clauses || it.count < own) else { continue };
            // Dead entries are counted too, so a small difference means nothing.
            let is_whole = scan.clauses().next().is_none() && !scan.is_partial();
            if is_whole || q_error(entries.count, own) >= TOLERANCE {
                all.counted = Some(all.counted.unwrap_or(expected) + entries.count - own);
                let count = entries.count as usize;
                place.evidence = (!is_whole).then(|| Evidence::counted(Source::IndexProbe(scan.name()), count, count));
            }
        }
        let per_row = if path.is_index_only() { COVERED_ROW } else { INDEXED_ROW };
        self.testing(Step { start, ..step(Operation::Scan(all), Vec::new(), per_row) }, residual())
    }

    fn join(&mut self, join: &JoinPath<'p>, place: &Place<'p>) -> Step {
        let is_filtered = join.clauses().any(Clause::is_pushed_down);
        let is_parameterized = join.inputs[1].is_parameterized() && join.method == Method::NestedLoop;
        let of_outer = match place.fetched {
            Fetched::First if join.kind != JoinKind::Left || is_filtered => Fetched::Enough,
            fetched => fetched,
        };
        let of_inner = if matches!(join.method, Method::Merge { .. }) && of_outer < Fetched::All {
            Fetched::Enough
        } else {
            Fetched::All
        };
        let inputs = [(0, of_outer), (1, of_inner)].map(|(side, fetched)| {
            let input = self.add(
                place.root,
                place.turn,
                join.inputs[side],
                if join.sorts[side] { Fetched::All } else { fetched },
            );
            if join.sorts[side] { self.wrap(Operation::Sort, input, JOINED_ROW) } else { input }
        });
        let JoinPath { method, kind, is_inner_unique, .. } = *join;
        let has_clauses = join.clauses().next().is_some();
        let operation =
            Operation::Join(Join { method, kind, is_inner_unique, is_parameterized, has_clauses, is_filtered });
        let per_pair = if method == Method::NestedLoop { PASSED_ROW } else { JOINED_ROW };
        let mut step = self.testing(step(operation, inputs.into(), per_pair), join.clauses());
        // The others test only the pairs whose keys match.
        step.sub_plans.iter_mut().filter(|_| method != Method::NestedLoop).for_each(|(_, runs)| *runs = 1.0);
        step
    }

    /// The step with the work of these clauses for each row. One with a sub-select comes after the others.
    fn testing(&mut self, mut step: Step, clauses: impl Iterator<Item = Clause<'p>>) -> Step {
        let mut passing = 1.0;
        for clause in clauses {
            if !self.add_sub_plans(&mut step, clause.expr()) {
                step.per_row += CALL * clause.calls();
                passing *= clause.known_selectivity().unwrap_or(1.0);
            }
        }

        step.sub_plans.iter_mut().for_each(|(_, runs)| *runs *= passing);
        step
    }

    /// Returns whether the expression has any sub-select that may run for each row.
    fn add_sub_plans(&mut self, step: &mut Step, expr: Expr<'p>) -> bool {
        let numbers = if self.sub_plans.is_empty() { Vec::new() } else { expr.correlated_sub_plans() };
        for top in numbers.iter().filter_map(|number| *self.sub_plans.get(number.wrapping_sub(1))?) {
            self.made.plan.run_once.retain(|&once| once != top);
            step.sub_plans.push((top, 1.0));
        }
        !numbers.is_empty()
    }
}
