//! What a statement's checks have found and its runs have cost, and what follows from that for its next plan.
//!
//! Each key is a hash of all that its entry depends on, so nothing needs to be invalidated.

use crate::plan::Promise;
use crate::tuning::Micros;
use crate::tuning::planner::{MAX_BUDGET, NOTICEABLE, OVERRUN, ROUTINE_CHECKS, SHARE_OF_LOSS, TOLERANCE, VETO_TIME};

/// The last few entries that were stored, the newest first.
#[derive(Clone, Copy)]
struct Recent<T, const N: usize>([Option<(u64, T)>; N]);

impl<T: Copy, const N: usize> Default for Recent<T, N> {
    fn default() -> Self {
        Recent([None; N])
    }
}

impl<T: Copy, const N: usize> Recent<T, N> {
    fn get(&self, key: u64) -> Option<T> {
        self.0.iter().flatten().find(|entry| entry.0 == key).map(|entry| entry.1)
    }

    fn set(&mut self, key: u64, value: T) {
        let replaced = self.0.iter().position(|entry| entry.is_some_and(|entry| entry.0 == key)).unwrap_or(N - 1);
        self.0[..=replaced].rotate_right(1);
        self.0[0] = Some((key, value));
    }
}

/// The work that a check expects of the plan it has chosen, and the budget that it had.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Forecast {
    pub work: f32,
    pub budget: f32,
}

impl Forecast {
    /// Whether a run with so much work shows the check to have missed something that it could afford to look for.
    pub fn is_overrun_by(self, work: f64) -> bool {
        work > OVERRUN * f64::from(self.work) + NOTICEABLE
            && (SHARE_OF_LOSS * work).min(MAX_BUDGET) > TOLERANCE * f64::from(self.budget)
    }
}

/// What a check found that kept PostgreSQL's plan.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Finding {
    /// The positions and rows of the topmost steps that were corrected. One that is not used has no rows.
    pub rows: [(u32, f32); 4],
    pub forecast: Forecast,
    /// Whether the plan is right only for the present value of a setting.
    pub depends_on_setting: bool,
    pub expires_at: Micros,
}

/// What the runs of PostgreSQL's plan and of a changed one have cost, each as a multiple of its [`Promise`]. One statement
/// covers cheap and dear constants, so the costs themselves would compare badly.
#[derive(Clone, Copy)]
struct Ratios {
    /// The worst, so that a plan which harms some constants stays vetoed while it serves others.
    changed: f32,
    /// The last, so that a plan which is run for its good runs does not live on one of them.
    stock: f32,
    expires_at: Micros,
}

#[derive(Clone, Copy, Default)]
pub struct Record {
    /// By PostgreSQL's plan, the state of its tables, and the constants.
    findings: Recent<Finding, 4>,
    /// By the same without the constants: how many checks in a row have kept that plan.
    kept: Recent<u32, 3>,
    /// By PostgreSQL's plan: the work of a run that has overrun its forecast.
    losses: Recent<f32, 2>,
    /// By the two plans.
    ratios: Recent<Ratios, 3>,
}

impl Record {
    pub fn finding(&self, key: u64, now: Micros) -> Option<Finding> {
        self.findings.get(key).filter(|finding| now < finding.expires_at)
    }

    pub fn note_finding(&mut self, key: u64, finding: Finding) {
        self.findings.set(key, finding);
    }

    /// Whether checks of this plan keep changing nothing.
    pub fn is_routine(&self, plan: u64) -> bool {
        self.kept.get(plan).is_some_and(|kept| kept >= ROUTINE_CHECKS)
    }

    pub fn note_check(&mut self, plan: u64, is_kept: bool) {
        self.kept.set(plan, if is_kept { self.kept.get(plan).unwrap_or(0).saturating_add(1) } else { 0 });
    }

    /// The work that the next check of this plan may assume it to have.
    pub fn loss(&self, plan: u64) -> f64 {
        self.losses.get(plan).map_or(0.0, f64::from)
    }

    pub fn note_overrun(&mut self, plan: u64, work: f64) {
        self.losses.set(plan, self.loss(plan).max(work) as f32);
    }

    /// Halves the loss, so that all later checks together spend at most twice what it has earned.
    pub fn use_loss(&mut self, plan: u64) {
        if let Some(loss) = self.losses.get(plan) {
            self.losses.set(plan, loss / 2.0);
        }
    }

    /// Whether the changed plan has run noticeably worse than PostgreSQL's has, or may be hoped to.
    pub fn is_vetoed(&self, plans: [u64; 2], promise: Promise, now: Micros) -> bool {
        self.ratios(plans, now).is_some_and(|ratios| {
            promise.changed * f64::from(ratios.changed) > promise.stock * f64::from(ratios.stock) + NOTICEABLE
        })
    }

    /// Notes the work that a run of one of the two plans took. Of a cancelled run, that until then counts.
    pub fn note_run(&mut self, plans: [u64; 2], promise: Promise, is_changed: bool, work: f64, now: Micros) {
        let mut ratios = self.ratios(plans, now).unwrap_or(Ratios { changed: 0.0, stock: 1.0, expires_at: 0 });
        if !is_changed {
            ratios.stock = (work / promise.stock.max(1.0)) as f32;
        } else if work > promise.changed * f64::from(ratios.changed) {
            ratios.changed = (work / promise.changed.max(1.0)) as f32;
            ratios.expires_at = now + VETO_TIME;
        }
        self.ratios.set(pair(plans), ratios);
    }

    fn ratios(&self, plans: [u64; 2], now: Micros) -> Option<Ratios> {
        self.ratios.get(pair(plans)).filter(|ratios| now < ratios.expires_at)
    }
}

/// One key for the shapes of PostgreSQL's plan and of a changed one.
fn pair([stock, changed]: [u64; 2]) -> u64 {
    stock.rotate_left(1) ^ changed
}
