//! The rows that the steps of a slow run really had, where those were far from what was expected.

use crate::cardinality::{Cardinality, q_error};
use crate::tuning::planner::{COUNT_ERROR, FEW_ROWS, MAX_COUNTS, MAX_DRIFT, MAX_TRIES, TOLERANCE, UNCHECKED_ROWS};
use bytemuck::{Pod, Zeroable};

/// A scan or join whose rows are to be counted.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Watch {
    /// A hash of its relations, which is the same in any plan.
    pub subject: u32,
    pub expected: f32,
    /// The rows that a whole scan tests, or 0 for a join.
    pub visited: f32,
    /// 1 if the steps above it may not ask for all of its rows.
    pub may_stop: u32,
}

/// What such a step has returned, and has removed by its filter, in an average one of its runs.
#[derive(Clone, Copy)]
pub struct Count {
    pub watch: Watch,
    pub returned: f64,
    pub removed: f64,
    /// Whether the statement ran to its end.
    pub is_finished: bool,
}

#[derive(Clone, Copy)]
struct Rows {
    subject: u32,
    rows: f32,
    /// What the first run that went through all of the step has counted.
    whole: Option<f32>,
}

impl Rows {
    /// Holds a later run against it. Returns whether that must have had other values.
    fn is_refuted_by(&mut self, run: Rows, has_unknowns: bool) -> bool {
        let Some(new) = run.whole.filter(|_| run.subject == self.subject) else { return false };
        // A step that stopped early may have had any number of further rows. But then so may another setting.
        let most = self.whole.or(has_unknowns.then_some(self.rows)).unwrap_or(f32::INFINITY);
        let [least, most, new_rows] = [self.whole.unwrap_or(self.rows), most, new].map(f64::from);
        self.whole.get_or_insert(new);
        new_rows.max(UNCHECKED_ROWS) * MAX_DRIFT <= least || new_rows >= MAX_DRIFT * most.max(FEW_ROWS)
    }
}

impl Count {
    /// Of a step that has stopped early, the share that passed its filter until then stands for the rest.
    fn rows(&self) -> Rows {
        let is_whole = self.is_finished && self.watch.may_stop == 0;
        let of_all = match self.watch.visited {
            _ if is_whole => 0.0,
            visited if visited > 0.0 && self.removed > 0.0 => {
                f64::from(visited) * (self.returned + 0.5) / (self.returned + self.removed + 1.0)
            }
            _ => self.watch.expected.into(),
        };
        let rows = self.returned.max(of_all) as f32;
        Rows { subject: self.watch.subject, rows, whole: is_whole.then_some(rows) }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Counts {
    state: State,
    /// How many sets of constants have been counted. Only the last is kept.
    rounds: u8,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    None,
    Known {
        constants: u32,
        steps: [Option<Rows>; MAX_COUNTS],
    },
    /// Two runs with the same constants have differed, so the rows hang on a setting or on data that changes.
    Varying,
}

impl Counts {
    /// Returns whether that changes what is known.
    pub(super) fn note(&mut self, constants: u32, has_unknowns: bool, counts: &[Count]) -> bool {
        if let State::Known { constants: known, steps } = &mut self.state
            && *known == constants
        {
            let mut refutes = |new| steps.iter_mut().flatten().any(|old| old.is_refuted_by(new, has_unknowns));
            let is_varying = counts.iter().any(|count| refutes(count.rows()));
            self.state = if is_varying { State::Varying } else { self.state };
            return is_varying;
        } else if !self.is_open() {
            return false;
        }
        let error = |count: &Count| q_error(count.rows().rows.into(), count.watch.expected.into());
        let mut wrong: Vec<&Count> = counts.iter().filter(|count| error(count) >= TOLERANCE).collect();
        // Scans come first, as a join is mostly wrong because they are.
        let is_join = |count: &Count| count.watch.visited == 0.0;
        wrong.sort_by(|left, right| is_join(left).cmp(&is_join(right)).then(error(right).total_cmp(&error(left))));
        self.state = State::Known { constants, steps: std::array::from_fn(|at| Some(wrong.get(at)?.rows())) };
        self.rounds += 1;
        true
    }

    fn is_open(&self) -> bool {
        !matches!(self.state, State::Varying) && usize::from(self.rounds) < MAX_TRIES
    }

    fn of(&self, wanted: u32) -> Option<&[Option<Rows>]> {
        if let State::Known { constants, steps } = &self.state { (*constants == wanted).then_some(steps) } else { None }
    }

    /// Whether a run with these constants has shown some estimate to be wrong.
    pub fn are_known(&self, constants: u32) -> bool {
        self.of(constants).is_some_and(|steps| steps[0].is_some())
    }

    /// Whether a run is to count a step's rows: all at first, and then those that later plans rest on.
    pub fn wants(&self, constants: u32, subject: u32) -> bool {
        self.of(constants).is_none() && self.is_open() || self.rows(constants, subject).is_some()
    }

    pub fn rows(&self, constants: u32, subject: u32) -> Option<Cardinality> {
        let step = self.of(constants)?.iter().flatten().find(|step| step.subject == subject)?;
        Some(Cardinality::exact(step.rows.into()).blurred(COUNT_ERROR))
    }
}
