//! What a statement's checks have found and its runs have cost, and what follows from that for its next plan.
//!
//! Each key is a hash of all that its entry depends on, so nothing needs to be invalidated.

use super::lesson::{Lesson, Mark};
use super::recent::Recent;
use crate::plan::{Plan, Promise};
use crate::tuning::Micros;
use crate::tuning::planner::{NOTICEABLE, ROUTINE_CHECKS, VETO_TIME};

/// What a check found that kept PostgreSQL's plan.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Finding {
    /// The positions and rows of the topmost steps that were corrected. One that is not used has no rows.
    pub rows: [(u32, f32); 4],
    pub forecast: f32,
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
    /// Whether that run was the better one. Until there is one, a veto only has PostgreSQL's plan tried.
    is_upheld: bool,
    expires_at: Micros,
}

impl Ratios {
    fn runs(self, promise: Promise) -> Promise {
        Promise { changed: promise.changed * f64::from(self.changed), stock: promise.stock * f64::from(self.stock) }
    }

    fn vetoes(self, promise: Promise) -> bool {
        let runs = self.runs(promise);
        runs.changed > runs.stock + NOTICEABLE
    }
}

#[derive(Clone, Copy, Default)]
pub struct Record {
    /// By PostgreSQL's plan, the state of its tables, and the constants.
    findings: Recent<Finding, 4>,
    /// By the same without the constants: how many checks in a row have kept that plan.
    kept: Recent<u32, 3>,
    /// By PostgreSQL's plan, its tables' indexes and their rough sizes, each with the time at which it lapses.
    lessons: Recent<(Lesson, Micros), 2>,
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

    pub fn lesson(&self, key: u32, now: Micros) -> Option<Lesson> {
        self.current_lesson(key, now).map(|(lesson, _)| lesson)
    }

    fn current_lesson(&self, key: u32, now: Micros) -> Option<(Lesson, Micros)> {
        self.lessons.get(key.into()).filter(|&(_, expires_at)| now < expires_at)
    }

    /// Lets `body` change a lesson, which is begun if need be.
    pub fn learn<R>(&mut self, key: u32, now: Micros, body: impl FnOnce(&mut Lesson) -> R) -> R {
        let (mut lesson, expires_at) = self.current_lesson(key, now).unwrap_or((Lesson::default(), now + VETO_TIME));
        let result = body(&mut lesson);
        self.lessons.set(key.into(), (lesson, expires_at));
        result
    }

    /// Whether the changed plan has run noticeably worse than PostgreSQL's has, or may be hoped to.
    pub fn is_vetoed(&self, plans: [u64; 2], promise: Promise, now: Micros) -> bool {
        self.ratios(plans, now).is_some_and(|ratios| ratios.vetoes(promise))
    }

    /// Notes the work that a run of the changed plan took. Of a cancelled run, that until then counts.
    pub fn note_changed_run(&mut self, plans: [u64; 2], promise: Promise, work: f64, now: Micros) {
        let known =
            self.ratios(plans, now).unwrap_or(Ratios { changed: 0.0, stock: 1.0, is_upheld: false, expires_at: 0 });
        if work > known.runs(promise).changed {
            let changed = (work / promise.changed.max(1.0)) as f32;
            self.ratios.set(pair(plans), Ratios { changed, expires_at: now + VETO_TIME, ..known });
        }
    }

    /// The same for PostgreSQL's. If that upholds a veto, or lifts one that was upheld, it returns what the two plans have taken.
    pub fn note_stock_run(&mut self, plans: [u64; 2], promise: Promise, work: f64, now: Micros) -> Option<Promise> {
        let known = self.ratios(plans, now)?;
        let ratios = Ratios { stock: (work / promise.stock.max(1.0)) as f32, ..known };
        let is_upheld = ratios.vetoes(promise);
        self.ratios.set(pair(plans), Ratios { is_upheld, ..ratios });
        (is_upheld != known.is_upheld).then(|| ratios.runs(promise))
    }

    fn ratios(&self, plans: [u64; 2], now: Micros) -> Option<Ratios> {
        self.ratios.get(pair(plans)).filter(|ratios| now < ratios.expires_at)
    }
}

/// What a record holds for one planning of its statement.
#[derive(Clone, Copy, Default)]
pub struct Experience {
    pub record: Record,
    pub now: Micros,
    /// That of its lesson.
    pub key: u32,
    pub lesson: Lesson,
    pub constants: u32,
    /// Whether it is planned without the values of its parameters, or may read a setting that `constants` leaves out.
    pub is_generic: bool,
    pub hides_settings: bool,
}

impl Experience {
    pub fn vetoes(&self, plans: [u64; 2], promise: Promise) -> bool {
        self.record.is_vetoed(plans, promise, self.now)
    }

    pub fn loss(&self) -> f64 {
        self.lesson.loss(self.constants)
    }

    pub fn mark(&self, usual: &Plan) -> Option<Mark> {
        // The runs of a plan that rests on counts confirm those, which shows that no hidden setting matters.
        self.lesson.mark(usual, self.constants, self.has_unknowns() && !self.lesson.counts().are_known(self.constants))
    }

    pub fn refutes_generic_plan(&self, plan: &Plan, planning: f64) -> bool {
        self.is_generic && self.lesson.is_worth_custom_plans(plan, self.constants, planning)
    }

    pub fn has_unknowns(&self) -> bool {
        self.is_generic || self.hides_settings
    }

    /// Whether its runs are to count rows. A cure that needed no counts is left in peace.
    pub fn counts_rows(&self, is_cure: bool) -> bool {
        !self.is_generic
            && self.lesson.has_overrun(self.constants)
            && (!is_cure || self.lesson.counts().are_known(self.constants))
    }

    pub fn version(&self) -> u32 {
        self.lesson.version(self.constants)
    }
}

/// One key for the shapes of PostgreSQL's plan and of a changed one.
fn pair([stock, changed]: [u64; 2]) -> u64 {
    stock.rotate_left(1) ^ changed
}
