//! The rows of each step of a plan, under some assumptions.

use super::{Join, JoinKind, Operation, Plan, Scan, Step};
use crate::tuning::planner::{LUCK, UNCHECKED_FACTOR, UNCHECKED_ROWS};

/// Which figure each step is given.
#[derive(Clone, Copy, PartialEq)]
pub enum Figures {
    /// The optimizer's.
    Promised,
    /// What was found, or its limits.
    Low,
    Likely,
    High,
    /// The most that it can have, with every filter that was not checked letting all rows through.
    Bound,
}

#[derive(Clone, Copy)]
pub struct Assumptions {
    pub figures: Figures,
    /// Whether an unchecked estimate is taken to be too low, and a step is believed to stop early only where that is shown.
    pub is_pessimistic: bool,
}

impl Assumptions {
    pub const PROMISED: Self = Self::optimistic(Figures::Promised);
    pub const LIKELY: Self = Self::optimistic(Figures::Likely);
    pub const WORST_CASE: Self = Self::pessimistic(Figures::Bound);

    pub const fn optimistic(figures: Figures) -> Self {
        Assumptions { figures, is_pessimistic: false }
    }

    pub const fn pessimistic(figures: Figures) -> Self {
        Assumptions { figures, is_pessimistic: true }
    }

    /// The rows or entries that a scan goes through, if it returns so many.
    pub(super) fn visited(self, scan: &Scan, rows: f64) -> f64 {
        match self.figures {
            Figures::Promised => scan.visited,
            Figures::Bound if scan.is_filtered => scan.most,
            Figures::Bound => rows,
            _ if scan.is_filtered => scan.counted.unwrap_or(scan.visited).max(rows),
            _ => scan.counted.unwrap_or(rows).max(rows),
        }
    }
}

impl Plan {
    /// By the steps' positions. Less than one row stands for the chance that there is any.
    pub fn rows(&self, assumptions: Assumptions) -> Vec<f64> {
        let has_rows = if assumptions.figures == Figures::Low { self.known_to_have_rows() } else { Vec::new() };
        let mut all = Vec::with_capacity(self.steps.len());
        for (at, step) in self.steps.iter().enumerate() {
            let rows = match assumptions.figures {
                Figures::Promised => step.expected,
                Figures::Bound => {
                    let found = step.found.and_then(|found| found.limits).map_or(f64::INFINITY, |[_, high]| high);
                    self.bound(step, &all).min(found.max(1.0))
                }
                Figures::Low if has_rows[at] => self.estimate(step, &all, assumptions).max(1.0),
                Figures::Low if !assumptions.is_pessimistic && may_be_empty(step) => {
                    LUCK * self.estimate(step, &all, assumptions)
                }
                _ => self.estimate(step, &all, assumptions),
            };
            all.push(rows);
        }
        all
    }

    /// A step has rows if some were found of it, or of a step that has none without it.
    fn known_to_have_rows(&self) -> Vec<bool> {
        let is_found = |step: &Step| step.found.and_then(|found| found.limits).is_some_and(|[low, _]| low > 0.0);
        let mut has_rows: Vec<bool> = self.steps.iter().map(is_found).collect();
        for (at, step) in self.steps.iter().enumerate().rev() {
            let is_join = |side: usize| matches!(self.steps[step.inputs[side]].operation, Operation::Join(_));
            let needed = match step.operation {
                _ if !has_rows[at] => 0,
                Operation::Join(Join { kind: JoinKind::Full, .. }) => 0,
                // A join that is run for each outer row may still be empty for most.
                Operation::Join(join) if join.kind.needs_inner() && !(join.is_parameterized && is_join(1)) => 2,
                Operation::Scan(_) | Operation::Append { .. } | Operation::Group { has_keys: false, .. } => 0,
                _ => 1,
            };
            step.inputs[..needed].iter().for_each(|&input| has_rows[input] = true);
        }
        has_rows
    }

    fn estimate(&self, step: &Step, rows: &[f64], assumptions: Assumptions) -> f64 {
        let grown = self.grown(step, rows);
        let likely = step.found.map_or(grown, |found| found.likely);
        let own = match (step.found.and_then(|found| found.limits), assumptions.figures) {
            (Some([low, _]), Figures::Low) => low,
            (Some([_, high]), Figures::High) => high,
            (None, _) if assumptions.is_pessimistic && is_guessed(step) => {
                (likely * UNCHECKED_FACTOR).max(UNCHECKED_ROWS).min(self.most(step, rows).max(likely))
            }
            _ => likely,
        };
        match step.operation {
            Operation::Join(join) if is_emptied(&join, [0, 1].map(|side| rows[step.inputs[side]])) => own.min(grown),
            Operation::Group { has_keys: true, .. } => own.min(rows[step.inputs[0]]),
            _ => own,
        }
    }

    /// The optimizer's estimate, changed in proportion to what it was made from.
    pub fn grown(&self, step: &Step, rows: &[f64]) -> f64 {
        let input = |side: usize| rows[step.inputs[side]];
        let expected = |side: usize| self.steps[step.inputs[side]].expected.max(1.0);
        let growth = |side: usize| input(side) / expected(side);
        match step.operation {
            Operation::Scan(Scan { counted: Some(counted), is_filtered: false, .. }) => counted,
            // An index that has fewer entries says nothing of how many of those pass the other clauses.
            Operation::Scan(scan) => scan.counted.map_or(step.expected, |counted| {
                (step.expected * counted / scan.visited.max(1.0)).max(step.expected.min(counted))
            }),
            Operation::Join(join) => {
                let by_inner = match join.kind {
                    JoinKind::Inner => growth(1),
                    JoinKind::Semi => input(1).min(1.0),
                    _ => 1.0,
                };
                // A right join counts as a full one, and either may be filtered.
                let kept = (step.expected / expected(0).max(expected(1))).min(1.0);
                let least = if join.kind == JoinKind::Full { kept * input(0).max(input(1)) } else { 0.0 };
                // The optimizer rounds up to one row, which hides how selective the clauses are.
                let most = if step.expected <= 1.0 { self.bound(step, rows) } else { f64::INFINITY };
                let most = most.min(self.most(step, rows)).max(step.expected);
                (step.expected * growth(0) * by_inner).min(most).max(least)
            }
            Operation::Append { .. } => step.inputs.iter().map(|&input| rows[input]).sum(),
            // The optimizer's number of groups depends on its input only where it has nearly a group for each row.
            Operation::Group { has_keys, .. } if !has_keys || 2.0 * step.expected < expected(0) => step.expected,
            Operation::Limit { offset, count } => (input(0) - offset).clamp(0.0, count),
            _ => step.expected * growth(0),
        }
    }

    /// What a scan or join cannot exceed.
    fn most(&self, step: &Step, rows: &[f64]) -> f64 {
        match step.operation {
            Operation::Scan(scan) => scan.counted.unwrap_or(f64::INFINITY),
            Operation::Join(join) if matches!(join.kind, JoinKind::Semi | JoinKind::Anti) => rows[step.inputs[0]],
            Operation::Join(join) if join.is_parameterized || join.kind == JoinKind::Full => f64::INFINITY,
            _ => step.inputs.iter().map(|&input| rows[input].max(1.0)).product(),
        }
    }

    fn bound(&self, step: &Step, rows: &[f64]) -> f64 {
        let input = |side: usize| rows[step.inputs[side]];
        match step.operation {
            Operation::Scan(scan) => scan.most,
            Operation::Join(join) if join.is_inner_unique || matches!(join.kind, JoinKind::Semi | JoinKind::Anti) => {
                input(0)
            }
            Operation::Join(join) if join.is_parameterized || !join.has_clauses => input(0) * input(1).max(1.0),
            // The cross product is no bound to speak of, so the join is taken to follow a key of one side.
            Operation::Join(_) => input(0).max(input(1)).max(step.expected),
            Operation::Stream { is_filtered: true }
            | Operation::Reread { is_filtered: true }
            | Operation::Group { has_keys: true, .. } => input(0),
            _ => self.grown(step, rows),
        }
    }
}

/// Whether its rows rest on a selectivity.
fn is_guessed(step: &Step) -> bool {
    match step.operation {
        Operation::Scan(Scan { is_filtered, .. })
        | Operation::Stream { is_filtered }
        | Operation::Reread { is_filtered } => is_filtered,
        Operation::Join(join) => !join.is_inner_unique || join.kind != JoinKind::Left,
        _ => false,
    }
}

/// An unchecked join may have no rows, which spares a plan all the steps after it. So may a filter whose one row was rounded up.
fn may_be_empty(step: &Step) -> bool {
    let is_doubtful = match step.operation {
        Operation::Join(join) => join.kind.needs_inner(),
        Operation::Scan(scan) => scan.is_filtered && step.expected <= 1.0,
        _ => false,
    };
    is_doubtful && step.found.is_none_or(|found| found.limits.is_none())
}

fn is_emptied(join: &Join, [outer, inner]: [f64; 2]) -> bool {
    outer < 1.0 && join.kind != JoinKind::Full || inner < 1.0 && join.kind.needs_inner()
}
