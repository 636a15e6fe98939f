//! What follows from slow runs: those that took far longer than their plan promised, and those that were merely long.
//!
//! An *overrun* has refuted the estimates, and nobody knows which. A *long* run that never waited for a page has refuted the price
//! of a random read. Either way another plan, a *cure*, is held to its pessimistic cost until it has run, and to its worst run
//! from then on.

use super::counts::{Count, Counts};
use super::recent::Recent;
use crate::plan::{Assumptions, Costs, Figures, Plan};
use crate::tuning::planner::{
    CACHED_READ, DISK_READ, DISK_WAIT, MAX_LOSS_TO_LUCK, MAX_SHARE_OF_STOCK_WORK, MAX_TRIES, MAX_TRY, MAX_WAITING,
    MIN_DOUBT, MIN_HEDGED, MIN_LOSS, MIN_LOSS_PER_PLANNING, NOTICEABLE, OVERRUN, TOLERANCE,
};

/// What a run has taken. The times are work.
#[derive(Clone, Copy)]
pub struct Usage {
    pub work: f64,
    /// The time in which it did not have the processor.
    pub idle: f64,
    /// The pages that were not in shared buffers.
    pub reads: f64,
}

impl Usage {
    /// What of its idle time may have gone into reading, as opposed to a lock or the client.
    fn waiting(self) -> f64 {
        self.idle.min(self.reads * DISK_WAIT)
    }

    /// The least that it would take again, now that its pages are in memory.
    fn when_warm(self) -> f64 {
        self.work - self.reads * CACHED_READ - self.idle.min(self.reads * DISK_READ)
    }

    fn is_in_memory(self) -> bool {
        self.waiting() <= MAX_WAITING * self.work
    }
}

/// A run of the plan that a statement gets without a cure.
#[derive(Clone, Copy)]
pub struct Run {
    pub plan: u64,
    pub constants: u32,
    /// Whether other runs with these `constants` may have other parameters or settings.
    pub has_unknowns: bool,
    pub forecast: f64,
    pub usage: Usage,
    /// What its good runs since the last overrun make up for.
    pub forgone: f64,
}

impl Run {
    pub fn is_slow(self) -> bool {
        self.is_overrun(self.usage.work) || self.is_long(self.usage.work)
    }

    pub fn is_overrun(self, work: f64) -> bool {
        work > OVERRUN * self.forecast + NOTICEABLE
    }

    fn is_long(self, work: f64) -> bool {
        work >= MIN_LOSS && !self.has_unknowns && self.usage.is_in_memory()
    }
}

#[derive(Clone, Copy)]
struct Slow {
    plan: u64,
    /// 0 until it is believed.
    work: f32,
    is_in_memory: bool,
}

#[derive(Clone, Copy)]
struct Cure {
    /// Its worst run.
    work: f32,
    /// Which way of planning has led to it.
    method: u8,
}

/// The run that a cure has to beat.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mark {
    pub work: f64,
    pub is_overrun: bool,
    /// Whether it hardly waited for any page.
    pub is_in_memory: bool,
    /// Whether it had the very values that the plan is made for. If not, the usual plan may be just right for these.
    pub has_same_values: bool,
}

#[derive(Clone, Copy, Default)]
pub struct Lesson {
    /// By their constants. They are all overruns or all long runs.
    slow: Recent<Slow, 3>,
    /// By their shapes. None is ever dropped, which bounds the tries.
    cures: Recent<Cure, MAX_TRIES>,
    counts: Counts,
    /// The work of the overruns that have not been acted on.
    lost: f32,
    /// What a check for other constants may take the plan's work to be.
    credit: f32,
    /// The searches in a row that have found no cure.
    fruitless: u8,
    has_overrun: bool,
    revision: u16,
}

impl Lesson {
    pub fn note_slow_run(&mut self, run: Run) {
        let last = self.slow.get(run.constants.into());
        let known = last.filter(|slow| slow.plan == run.plan);
        let work = if known.is_some() { run.usage.work } else { run.usage.when_warm() };
        let mut believed = known.map_or(0.0, |slow| slow.work);
        let is_news = work > TOLERANCE * f64::from(believed) && !self.is_left_alone();
        if run.is_overrun(work) && (is_news || !self.has_overrun) {
            self.lost = (self.lost + (work - run.forgone) as f32).max(0.0);
            if f64::from(self.lost) >= MIN_LOSS {
                if !self.has_overrun {
                    *self = Lesson { has_overrun: true, revision: self.revision, ..Lesson::default() };
                }
                believed = work as f32;
                (self.lost, self.credit) = (0.0, self.credit.max(believed));
                self.revise();
            }
        } else if self.has_overrun && !run.is_overrun(run.usage.work) {
            return;
        } else if !self.has_overrun
            && run.is_long(work)
            && (believed == 0.0 || work <= MAX_SHARE_OF_STOCK_WORK * f64::from(believed))
        {
            // The shortest counts, so that a cure is not measured against noise.
            believed = work as f32;
            // A veto has changed the usual plan, and no cure has been sought for this one.
            if known.is_none() && last.is_some() {
                self.revise();
            }
        }
        self.slow
            .set(run.constants.into(), Slow { plan: run.plan, work: believed, is_in_memory: run.usage.is_in_memory() });
    }

    /// Notes a run of a cure that had to beat a mark of so much work. Returns whether it has.
    pub fn note_cure(&mut self, plan: u64, method: u8, usage: Usage, mark: f64) -> bool {
        let known = self.cures.get(plan);
        // Its first run may have to bring its own pages into memory.
        let work = usage.work + if known.is_some() { usage.waiting() } else { 0.0 };
        if known.is_some() || self.may_try() {
            self.cures.set(plan, Cure { work: known.map_or(0.0, |cure| cure.work).max(work as f32), method });
        }
        let is_better = self.beats(work, mark);
        if !is_better {
            // A long run has only the one way to another plan.
            self.fruitless = if self.has_overrun { self.fruitless } else { MAX_TRIES as u8 };
            self.revise();
        }
        is_better
    }

    pub fn note_counts(&mut self, constants: u32, has_unknowns: bool, counts: &[Count]) {
        if self.counts.note(constants, has_unknowns, counts) {
            self.fruitless = self.fruitless.saturating_sub(1);
            self.revise();
        }
    }

    /// Halves the credit, so that all later checks together spend at most twice what a run has earned.
    pub fn note_check(&mut self, has_found_cure: Option<bool>) {
        self.credit /= 2.0;
        if let Some(has_found) = has_found_cure {
            self.fruitless = if has_found { 0 } else { self.fruitless.saturating_add(1) };
        }
    }

    /// One overrun may have been a mishap, such as the first read of new rows, so its cure must win by more.
    fn beats(&self, work: f64, mark: f64) -> bool {
        work <= mark * if self.has_overrun { 1.0 / MIN_HEDGED } else { MAX_SHARE_OF_STOCK_WORK }
    }

    fn revise(&mut self) {
        self.revision = self.revision.wrapping_add(1);
    }

    /// Changes whenever the statement is to be planned anew for these constants.
    pub fn version(&self, constants: u32) -> u32 {
        u32::from(self.revision) << 1 | u32::from(self.has_slow_run(constants))
    }

    fn is_left_alone(&self) -> bool {
        usize::from(self.fruitless) >= MAX_TRIES
    }

    fn may_try(&self) -> bool {
        self.cures.values().count() < MAX_TRIES
    }

    /// The work of a slow run with these constants, or 0.
    fn own(&self, constants: u32) -> f64 {
        self.slow.get(constants.into()).map_or(0.0, |slow| slow.work.into())
    }

    pub fn has_slow_run(&self, constants: u32) -> bool {
        self.own(constants) > 0.0
    }

    pub fn has_overrun(&self, constants: u32) -> bool {
        self.has_overrun && self.has_slow_run(constants)
    }

    /// Whether an overrun may have been the plan's fault, and was so long that planning for each run would add little.
    pub fn is_worth_custom_plans(&self, generic: &Plan, constants: u32, planning: f64) -> bool {
        self.has_overrun
            && (MIN_LOSS_PER_PLANNING * planning..=OVERRUN * worst_case(generic)).contains(&self.own(constants))
    }

    pub fn counts(&self) -> &Counts {
        &self.counts
    }

    /// The work that a check may assume the statement to have.
    pub fn loss(&self, constants: u32) -> f64 {
        if self.is_left_alone() { 0.0 } else { self.own(constants).max(self.credit.into()) }
    }

    /// `None` unless a cure is to be looked for. A plan for unknown values has the same `constants` for all of them.
    pub fn mark(&self, usual: &Plan, constants: u32, has_unknowns: bool) -> Option<Mark> {
        let is_believed = |slow: &Slow| slow.plan == usual.shape() && slow.work > 0.0 && !self.is_left_alone();
        let mark = |Slow { work, is_in_memory, .. }, has_same_values| Mark {
            work: f64::from(work),
            is_overrun: self.has_overrun,
            is_in_memory,
            has_same_values,
        };
        if let Some(own) = self.slow.get(constants.into()).filter(is_believed) {
            return Some(mark(own, !has_unknowns));
        }
        let least = self.slow.values().filter(is_believed).min_by(|left, right| left.work.total_cmp(&right.work))?;
        Some(mark(least, false)).filter(|mark| mark.is_overrun && worst_case(usual) * OVERRUN >= mark.work)
    }

    /// The way of planning that has led to a cure whose runs beat the mark.
    pub fn proven_method(&self, mark: Mark) -> Option<u8> {
        self.cures.values().find(|cure| self.beats(cure.work.into(), mark.work)).map(|cure| cure.method)
    }

    /// The position of the best cure among `others`, each of which takes `planning` more to make than the usual plan. Of two that
    /// are about as good, the first is taken.
    pub fn choose(&self, mark: Mark, usual: &Plan, others: &[&Plan], planning: f64) -> Option<usize> {
        let cost = |plan: &Plan, assumptions| Costs::of(plan, assumptions).total();
        let likely = cost(usual, Assumptions::LIKELY);
        let harmless = if mark.has_same_values { f64::INFINITY } else { MAX_LOSS_TO_LUCK * likely + MIN_DOUBT };
        // The rest of the time went into something that any plan has, such as a function or a trigger.
        let curable = mark.work.min(if mark.is_overrun { worst_case(usual) } else { likely });
        let work = |other: &Plan| match self.cures.get(other.shape()) {
            Some(cure) => self.beats(cure.work.into(), mark.work).then_some(cure.work.into()),
            None => {
                let feared = cost(other, Assumptions::pessimistic(Figures::High));
                // After an overrun a try need not be certain to win, as long as it cannot lose much.
                let hoped = if mark.is_overrun { cost(other, Assumptions::LIKELY) } else { feared };
                let expected = (feared * hoped).sqrt() + planning;
                let is_bounded = worst_case(other).max(feared) <= MAX_TRY * mark.work;
                (self.may_try() && is_bounded && self.beats(expected, curable)).then_some(expected)
            }
        };
        let is_other = |plan: &Plan| plan.shape() != usual.shape() && cost(plan, Assumptions::LIKELY) <= harmless;
        let costed = others.iter().enumerate().filter_map(|(at, it)| Some((at, work(it).filter(|_| is_other(it))?)));
        costed
            .reduce(|best, next| if next.1 <= MAX_SHARE_OF_STOCK_WORK * best.1 { next } else { best })
            .map(|(at, _)| at)
    }
}

fn worst_case(plan: &Plan) -> f64 {
    Costs::of(plan, Assumptions::WORST_CASE).total()
}
