//! The work that checking one statement may take. It is counted, not timed, so the same data gives the same plan.

use crate::tuning::planner::{MIN_LOADING, RESERVE, SHARE_OF_LOSS, SHARE_OF_WORK};
use std::cell::Cell;

pub struct Budget {
    /// The most that is granted.
    ceiling: f64,
    /// The work that PostgreSQL's plan promises.
    promised: Cell<f64>,
    granted: Cell<f64>,
    spent: Cell<f64>,
    /// What the part of the check that is under way may bring `spent` to: this share of the grant, plus this much.
    scope: Cell<(f64, f64)>,
    /// What may be spent on samples and statistics that the backend keeps, and what has been. Later statements get those for
    /// nothing, so they are counted apart, or else a plan would depend on what its connection has run before.
    loading: Cell<f64>,
    loaded: Cell<f64>,
    is_short_of_loading: Cell<bool>,
}

impl Budget {
    pub fn new(ceiling: f64) -> Budget {
        let [promised, granted, spent, loaded] = Default::default();
        let (scope, loading) = (Cell::new((1.0, 0.0)), Cell::new(MIN_LOADING));
        Budget { ceiling, promised, granted, spent, scope, loading, loaded, is_short_of_loading: Cell::new(false) }
    }

    /// Raises the whole to this.
    pub fn grant(&self, total: f64) {
        self.granted.set(self.granted.get().max(total.min(self.ceiling)));
        self.loading.set(self.loading.get().max(total));
    }

    /// Grants a share of what a slow run took beyond all that has been spent, for checking other plans.
    pub fn renew(&self, loss: f64) {
        self.granted.set(self.granted.get().max(self.spent.get() + self.ceiling.min(loss * SHARE_OF_LOSS)));
    }

    pub fn promise(&self, work: f64) {
        self.promised.set(work);
    }

    /// For a plan that has turned out to have this much work.
    pub fn earn(&self, work: f64) {
        let promised = self.promised.get();
        self.grant(work.min(promised) * SHARE_OF_WORK + (work - promised).abs().min(work) * SHARE_OF_LOSS);
    }

    pub fn granted(&self) -> f64 {
        self.granted.get()
    }

    pub fn spend(&self, work: f64) {
        self.spent.set(self.spent.get() + work);
    }

    pub fn spent(&self) -> f64 {
        self.spent.get()
    }

    /// What the part that is under way is to aim at.
    pub fn left(&self) -> f64 {
        let (share, base) = self.scope.get();
        (share * self.granted.get() + base - self.spent.get()).max(0.0)
    }

    /// What may be spent on rows that would say nothing if they were fewer. It takes in most of the reserve.
    pub fn left_at_most(&self) -> f64 {
        (self.granted.get() + 0.75 * RESERVE - self.spent.get()).max(0.0)
    }

    /// Whether nothing more may be begun.
    pub fn is_used_up(&self) -> bool {
        self.spent.get() > self.granted.get() + RESERVE
    }

    /// Runs `body` with this share of what is left, and of whatever is granted meanwhile.
    pub fn with_share<R>(&self, part: f64, body: impl FnOnce() -> R) -> R {
        let outer @ (share, base) = self.scope.get();
        self.scope.set((part * share, part * base + (1.0 - part) * self.spent.get()));
        let result = body();
        self.scope.set(outer);
        result
    }

    /// `body` is told what it may spend on loading, lowers that by what it takes, and tells whether it got all it wanted.
    pub fn load<R>(&self, body: impl FnOnce(&mut f64) -> (R, bool)) -> R {
        let mut left = (self.loading.get() - self.loaded.get()).max(0.0);
        let before = left;
        let (result, is_whole) = body(&mut left);
        self.loaded.set(self.loaded.get() + before - left);
        self.is_short_of_loading.set(self.is_short_of_loading.get() || !is_whole);
        result
    }

    /// Spends this much on loading, if it is left.
    pub fn affords_loading(&self, work: f64) -> bool {
        self.load(|left| {
            let is_affordable = work <= *left;
            *left -= if is_affordable { work } else { 0.0 };
            (is_affordable, is_affordable)
        })
    }

    /// Whether the same check would have more to go by the next time.
    pub fn is_short_of_loading(&self) -> bool {
        self.is_short_of_loading.get()
    }
}
