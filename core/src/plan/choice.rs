//! Whether a plan is worth checking, and whether another is to take its place.

use super::{Assumptions, Costs, Figures, Operation, Plan, Scan, Step};
use crate::cardinality::q_error;
use crate::tuning::planner::{
    CHEAP_TRY, FAR_WORSE, LUCK, MAX_HEDGE, MAX_LOSS_TO_LUCK, MAX_ROUTINE_GROWTH, MAX_SHARE_OF_STOCK_WORK, MIN_DOUBT,
    MIN_EXAMINED_WORK, MIN_HEDGED, NOTICEABLE, TOLERANCE,
};
use rustc_hash::FxHashMap;

/// The work that a plan promises, and what it can come to whatever the samples would show.
#[derive(Clone, Copy)]
pub struct Risk {
    pub promised: f64,
    pub worst_case: f64,
    /// Whether a scan is already known to go through far more or fewer rows than it promises.
    is_refuted: bool,
}

impl Risk {
    pub fn of(plan: &Plan) -> Risk {
        let work = |assumptions| Costs::of(plan, assumptions).total();
        let is_refuted = plan.steps.iter().any(|step| {
            matches!(step.operation, Operation::Scan(Scan { counted: Some(rows), visited, .. }) if q_error(rows, visited) >= TOLERANCE)
        });
        Risk { promised: work(Assumptions::PROMISED), worst_case: work(Assumptions::WORST_CASE), is_refuted }
    }

    /// Whether the promise could be wrong by more than a check takes, or is so large that a check costs little beside it.
    pub fn is_high(self) -> bool {
        let certain = if self.is_refuted { 0.0 } else { self.promised };
        self.worst_case.max(self.promised) - certain >= MIN_DOUBT || self.promised >= MIN_EXAMINED_WORK
    }

    /// Whether no constant, such as a new tenant's, can make the plan much slower than it promises.
    pub fn is_bounded(self) -> bool {
        self.worst_case <= NOTICEABLE.max(MAX_ROUTINE_GROWTH * self.promised)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Choice {
    /// The two take the same steps.
    Same,
    Stock,
    Changed(Promise),
}

/// What the two plans' runs are held against.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Promise {
    pub changed: f64,
    /// The least that PostgreSQL's plan may be hoped to take.
    pub stock: f64,
}

/// Compares PostgreSQL's plan with the one that was made from the samples' estimates, which takes `planning` more to make.
///
/// Both are costed with the low, the likely and the high rows in turn, as an error in those is the same for both. The search
/// favours whichever steps are still underestimated, so the changed plan is costed pessimistically and PostgreSQL's
/// optimistically, but for the steps that they share. The changed plan must then do no harm with any of the three. It must also
/// save work with the likely rows, or save much should PostgreSQL's unchecked estimates be too low as well.
pub fn choose(stock: &Plan, changed: &Plan, planning: f64) -> Choice {
    if stock.shape() == changed.shape() {
        return Choice::Same;
    }
    let positions: FxHashMap<u64, usize> = stock.steps.iter().enumerate().map(|(at, step)| (step.shape, at)).collect();
    let both = |of_stock: Assumptions| {
        let stock = Costs::of(stock, of_stock);
        let shared =
            |step: &Step| positions.get(&step.shape).filter(|_| !step.inputs.is_empty()).map(|&at| stock.work[at]);
        let changed = Costs::with_known(changed, Assumptions::pessimistic(of_stock.figures), shared);
        Promise { changed: changed.total() + planning, stock: stock.total() }
    };
    let [low, likely, high] = [Figures::Low, Figures::Likely, Figures::High].map(Assumptions::optimistic).map(both);
    let at_worst = both(Assumptions::pessimistic(Figures::High));

    let is_harmless = [likely, high].iter().all(|it| it.changed <= MAX_HEDGE * it.stock)
        && low.changed <= MAX_LOSS_TO_LUCK * low.stock + NOTICEABLE;
    let saves_work = likely.changed <= MAX_SHARE_OF_STOCK_WORK * likely.stock;
    let is_safer = at_worst.changed * MIN_HEDGED <= at_worst.stock;
    if is_harmless && (saves_work || is_safer) {
        // No estimate rules out an empty join or a narrow parameter, so only a run of PostgreSQL's plan shows that it is slower.
        let hoped = (LUCK * low.stock).max((likely.stock - CHEAP_TRY) / FAR_WORSE);
        Choice::Changed(Promise { changed: likely.changed, stock: hoped })
    } else {
        Choice::Stock
    }
}
