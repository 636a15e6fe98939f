//! The work of running a plan, under some assumptions about its rows.

use super::{Assumptions, Figures, Join, JoinKind, Method, Operation, Plan, Step};
use crate::tuning::planner::{BITMAP_ENTRY, CALL, HASHED_ROW, INDEXED_ROW, JOINED_ROW};

const ALL: f64 = f64::INFINITY;

pub struct Costs<'a> {
    plan: &'a Plan,
    assumptions: Assumptions,
    /// For one whole run of each step. The work includes that of its inputs.
    pub rows: Vec<f64>,
    pub work: Vec<f64>,
}

impl<'a> Costs<'a> {
    pub fn of(plan: &'a Plan, assumptions: Assumptions) -> Self {
        Costs::with_known(plan, assumptions, |_| None)
    }

    /// `known` gives the work of the steps for which it need not be worked out.
    pub(super) fn with_known(plan: &'a Plan, assumptions: Assumptions, known: impl Fn(&Step) -> Option<f64>) -> Self {
        let work = Vec::with_capacity(plan.steps.len());
        let mut costs = Costs { plan, assumptions, rows: plan.rows(assumptions), work };
        for (at, step) in plan.steps.iter().enumerate() {
            costs.work.push(known(step).unwrap_or_else(|| costs.compute(at, ALL)));
        }
        costs
    }

    /// The work of the whole statement.
    pub fn total(&self) -> f64 {
        self.plan.run_once.iter().map(|&top| self.work[top]).chain(self.work.last().copied()).sum()
    }

    /// The work of a step until it has returned so many rows.
    fn until(&self, at: usize, wanted: f64) -> f64 {
        if wanted == ALL { self.work[at] } else { self.compute(at, wanted).min(self.work[at]) }
    }

    fn compute(&self, at: usize, wanted: f64) -> f64 {
        let step = &self.plan.steps[at];
        let wanted = if wanted > self.rows[at] { ALL } else { wanted };
        let per_row = step.per_row + step.sub_plans.iter().map(|&(top, runs)| runs * self.work[top]).sum::<f64>();
        let input = step.inputs.first().copied().unwrap_or(at);
        let input_rows = self.rows[input];
        let through = |needed: f64| self.until(input, needed) + needed.min(input_rows) * per_row;
        let own = match step.operation {
            Operation::Scan(scan) => {
                let visited = self.assumptions.visited(&scan, self.rows[at]);
                let needed = match scan.first_row.filter(|_| wanted < ALL) {
                    Some(first) if self.assumptions.is_pessimistic => visited * (first.latest + wanted / self.rows[at]),
                    Some(first) => visited * (first.likely + wanted / self.rows[at]),
                    _ => self.needed(at, visited, wanted, scan.is_filtered),
                };
                needed.min(visited) * per_row + if scan.is_bitmap { visited * BITMAP_ENTRY } else { 0.0 }
            }
            Operation::Join(join) => self.join(at, &join, wanted, per_row),
            Operation::Append { is_merging } => {
                self.append(at, is_merging, wanted) + self.rows[at].min(wanted) * per_row
            }
            Operation::Stream { is_filtered } => through(self.needed(at, input_rows, wanted, is_filtered)),
            Operation::Reread { is_filtered } => {
                self.needed(at, input_rows, wanted, is_filtered).min(input_rows) * per_row
            }
            Operation::Group { is_blocking: true, .. } => through(ALL),
            Operation::Group { .. } if self.assumptions.figures == Figures::Bound => through(ALL),
            Operation::Group { .. } => through(self.needed(at, input_rows, wanted, false)),
            // A heap of the wanted rows is enough for the first few.
            Operation::Sort => through(ALL) + input_rows * CALL * input_rows.min(2.0 * wanted).max(1.0).log2(),
            Operation::Materialize | Operation::Memoize { .. } => through(wanted),
            Operation::Limit { offset, count } => through(offset + count.min(wanted)),
        };
        step.start + own
    }

    /// How many of the rows that a step is given it needs, to return the wanted ones.
    ///
    /// The optimizer takes the rows that a filter drops to be spread evenly. A pessimist has them all come first.
    fn needed(&self, at: usize, given: f64, wanted: f64, is_filtered: bool) -> f64 {
        let rows = self.rows[at];
        match self.assumptions {
            _ if wanted == ALL || rows == 0.0 => ALL,
            Assumptions { figures: Figures::Bound, .. } if is_filtered => ALL,
            Assumptions { is_pessimistic: true, .. } if is_filtered => (given - rows).max(0.0) + wanted,
            _ => wanted * given / rows,
        }
    }

    fn append(&self, at: usize, is_merging: bool, wanted: f64) -> f64 {
        let mut left = wanted;
        let of_input = |&input: &usize| match is_merging {
            _ if wanted == ALL => self.work[input],
            true => self.until(input, (wanted * self.rows[input] / self.rows[at].max(1.0)).max(1.0)),
            false if left <= 0.0 => 0.0,
            false => {
                let work = self.until(input, left);
                left -= self.rows[input];
                work
            }
        };
        self.plan.steps[at].inputs.iter().map(of_input).sum()
    }

    /// `per_pair` is the work of its clauses.
    fn join(&self, at: usize, join: &Join, wanted: f64, per_pair: f64) -> f64 {
        let [outer, inner] = [0, 1].map(|side| self.plan.steps[at].inputs[side]);
        let [outer_rows, inner_rows] = [self.rows[outer], self.rows[inner]];
        let keeps_outer = matches!(join.kind, JoinKind::Left | JoinKind::Full) && !join.is_filtered;
        // Where a row can have many matches, the join's size does not tell how many rows have none.
        let is_countable = join.is_inner_unique || matches!(join.kind, JoinKind::Semi | JoinKind::Anti);
        let mut needed = match self.assumptions.is_pessimistic {
            true if keeps_outer => wanted,
            true if !is_countable => ALL,
            _ => self.needed(at, outer_rows, wanted, !keeps_outer),
        };
        if let (Method::Merge { reach: reach @ ..1.0 }, false) = (join.method, self.assumptions.is_pessimistic) {
            needed = needed.min(outer_rows * reach);
        }
        let loops = needed.min(outer_rows);
        let output = self.rows[at].min(wanted);

        // An empty side spares the executor most of the other.
        let has_outer = if join.kind == JoinKind::Full { 1.0 } else { outer_rows.min(1.0) };
        let has_inner = if join.kind.needs_inner() { inner_rows.min(1.0) } else { 1.0 };
        let probing = |is_outer_first: bool| {
            let first = if is_outer_first && has_inner < 1.0 { self.until(outer, 1.0) } else { 0.0 };
            has_inner * (self.until(outer, needed) + loops * JOINED_ROW) + (1.0 - has_inner) * first + output * per_pair
        };
        let per_inner = if matches!(join.method, Method::Hash { .. }) { HASHED_ROW } else { JOINED_ROW };
        let building = |rows: f64| self.until(inner, rows) + rows.min(inner_rows) * per_inner;
        match join.method {
            Method::Hash { is_outer_first: true } => has_outer * building(ALL) + probing(true),
            Method::Hash { is_outer_first: false } => building(ALL) + probing(false),
            Method::Merge { .. } => {
                let is_whole = self.assumptions.is_pessimistic || loops >= outer_rows;
                has_outer * building(if is_whole { ALL } else { inner_rows * loops / outer_rows }) + probing(true)
            }
            Method::NestedLoop => {
                // The inner side's estimate is the optimizer's, which the join's own may have refuted either way.
                let least = if join.is_parameterized { output * INDEXED_ROW } else { 0.0 };
                self.until(outer, needed) + self.rescans(at, join, loops, per_pair).max(least)
            }
        }
    }

    /// The work of a look-up that has only this share of its rows. One with a filter may go through as many all the same.
    fn thinned(&self, at: usize, share: f64) -> f64 {
        let step = &self.plan.steps[at];
        let is_hopeful = self.assumptions.figures == Figures::Low && !self.assumptions.is_pessimistic;
        match step.operation {
            _ if share == 1.0 => self.work[at],
            Operation::Scan(scan) if !scan.is_filtered || is_hopeful => {
                step.start + (self.work[at] - step.start) * share
            }
            Operation::Append { .. } | Operation::Memoize { .. } => {
                step.inputs.iter().map(|&input| self.thinned(input, share)).sum()
            }
            _ => self.work[at],
        }
    }

    /// The work of a nested loop's inner side for so many outer rows.
    fn rescans(&self, at: usize, join: &Join, loops: f64, per_pair: f64) -> f64 {
        let [outer, inner] = [0, 1].map(|side| self.plan.steps[at].inputs[side]);
        let [outer_rows, inner_rows] = [self.rows[outer], self.rows[inner]];
        if loops < 1.0 && outer_rows >= 1.0 {
            return self.until(inner, loops * inner_rows) + loops * inner_rows * per_pair;
        }
        // The share of the outer rows whose loop ends at a first match, and the inner rows until then.
        let kept = (self.rows[at] / outer_rows.max(1.0)).min(1.0);
        let matched = match join.kind {
            _ if self.assumptions.is_pessimistic => 0.0,
            JoinKind::Semi => kept,
            JoinKind::Anti => 1.0 - kept,
            _ => f64::from(join.is_inner_unique) * kept,
        };
        let until_match = match self.assumptions.figures {
            _ if join.is_parameterized || !join.has_clauses => inner_rows.min(1.0),
            Figures::Low => inner_rows.sqrt(),
            _ => inner_rows / 2.0,
        };
        let returns_all = matches!(join.kind, JoinKind::Inner | JoinKind::Left) && !join.has_clauses;
        let is_known = join.is_parameterized
            && returns_all
            && self.plan.steps[at].found.is_some()
            && !matches!(self.assumptions.figures, Figures::Promised | Figures::Bound);
        let share =
            if is_known { (self.rows[at].max(outer_rows) / (outer_rows * inner_rows).max(1.0)).min(1.0) } else { 1.0 };
        let tested = loops * (matched * until_match + (1.0 - matched) * inner_rows * share) * per_pair;
        let each = || {
            let early = if matched > 0.0 { self.until(inner, until_match) } else { 0.0 };
            matched * early + (1.0 - matched) * self.thinned(inner, share)
        };
        let runs = match self.plan.steps[inner].operation {
            Operation::Memoize { keys } => return loops.min(keys) * each() + loops * JOINED_ROW + tested,
            Operation::Materialize | Operation::Sort | Operation::Group { has_keys: true, is_blocking: true }
                if !join.is_parameterized =>
            {
                loops.min(1.0)
            }
            _ => loops,
        };
        runs * each() + tested
    }
}
