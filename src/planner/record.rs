//! A statement's record: what its earlier checks have found and its runs have cost. The rules are in core's `policy::record`.
//!
//! The record is in shared memory, and serves one role. Corrections are too large for it, so each backend keeps its last few.

use super::candidate::{Recipe, Stock};
use super::check::Checked;
use super::estimate::{Declined, Source, user_functions};
use super::{exclusions, trial};
use crate::pg::planner::runs::processor_time;
use crate::pg::planner::{Fingerprint, UserFunctions, execution};
use crate::pg::server::{self, Timestamp};
use crate::pg::{Local, acl};
use crate::read::Epoch;
use crate::shared;
use crate::shared::statements;
use livesample_core::history::{Identifier, Names, StatementKey};
use livesample_core::plan::{Assumptions, Found, Operation, Risk};
use livesample_core::policy::record::{Experience, Finding, Record};
use livesample_core::tuning::planner::{POLICY_TIME, STABLE_TIME};
use livesample_core::tuning::staleness::{ROUTINE_PERIOD, STEADY_PERIOD};
use rustc_hash::{FxBuildHasher, FxHasher};
use std::cell::OnceCell;
use std::collections::VecDeque;
use std::hash::{BuildHasher, Hash, Hasher};
use std::rc::Rc;

const MAX_RECIPES: usize = 32;

/// A check that has chosen another plan.
#[derive(Clone)]
struct Remembered {
    check: u64,
    expires_at: Timestamp,
    recipe: Rc<Recipe>,
    forecast: f32,
    depends_on_value: bool,
    depends_on_setting: bool,
}

/// The newest first.
static RECIPES: Local<VecDeque<Remembered>> = Local::new(VecDeque::new());

pub struct Entry {
    pub key: StatementKey,
    /// `None` until it has been given its text.
    pub names: Option<Names>,
    is_suspended: bool,
    record: Record,
    now: Timestamp,
    fingerprint: OnceCell<Fingerprint>,
    /// Hashes of PostgreSQL's plan and the state of its tables. The second outlasts more of a steady load.
    plan: u64,
    routine: u64,
    /// One of that plan, its tables' indexes and their rough sizes.
    lesson: u64,
    /// Under a policy the record must tell nothing of hidden rows, such as when they change.
    has_policy: bool,
    /// Whether this transaction has written to one of the tables, so that what it finds is not for others.
    is_private: bool,
}

impl Entry {
    pub fn open(stock: &Stock) -> Entry {
        let fingerprint = OnceCell::new();
        let query = match stock.statement.id() {
            0 => Identifier::Fingerprint(fingerprint.get_or_init(|| stock.statement.fingerprint()).form),
            id => Identifier::QueryId(id),
        };
        let key = statements::key(acl::user(), query);
        let mut hasher = FxHasher::default();
        (key, stock.described.plan.shape(), user_functions() == UserFunctions::Allowed).hash(&mut hasher);
        let mut lesson = hasher.clone();
        let mut hashers = [(hasher.clone(), STEADY_PERIOD), (hasher, ROUTINE_PERIOD)];
        let [mut has_policy, mut is_private] = [false; 2];
        for (root, rel) in stock.planned.levels.iter().flat_map(|level| level.root.rels().map(|rel| (level.root, rel)))
        {
            has_policy |= root.has_policy(rel);
            if let Some(live) = stock.tables.live(root, rel) {
                for (hasher, period) in &mut hashers {
                    live.hash_epoch(
                        if root.has_policy(rel) { Epoch::UnderPolicy } else { Epoch::Steady(*period) },
                        hasher,
                    );
                }
                let size = if root.has_policy(rel) { rel.pages().into() } else { live.rows };
                (rel.index_count(), size.checked_ilog2()).hash(&mut lesson);
                is_private |= live.has_few_own_writes();
            }
        }
        let now = server::now();
        let known = shared::get().statements.update(key, |statement| {
            let is_suspended = trial::is_on() && statement.history.suspension(now).is_some();
            (statement.record, statement.label.as_ref().map(|label| label.names), is_suspended)
        });
        let (record, names, is_suspended) = known.unwrap_or_default();
        let [plan, routine] = hashers.map(|(hasher, _)| hasher.finish());
        Entry {
            key,
            names,
            is_suspended,
            record,
            now,
            fingerprint,
            plan,
            routine,
            lesson: lesson.finish(),
            has_policy,
            is_private,
        }
    }

    pub fn experience(&self, stock: &Stock) -> Experience {
        let Fingerprint { hides_settings, is_generic, .. } = self.fingerprint(stock);
        let key = self.lesson as u32;
        let lesson = self.record.lesson(key, self.now).unwrap_or_default();
        let constants = self.constants(stock) as u32;
        Experience { record: self.record, now: self.now, key, lesson, constants, is_generic, hides_settings }
    }

    /// A hash of the constants, and of the sizes that PostgreSQL expects, which ANALYZE or a table without a sample changes.
    fn constants(&self, stock: &Stock) -> u64 {
        let Fingerprint { form, constants, .. } = self.fingerprint(stock);
        let mut hasher = FxHasher::default();
        (form, constants).hash(&mut hasher);
        for step in &stock.described.plan.steps {
            let counted = if let Operation::Scan(scan) = step.operation { scan.counted } else { None };
            [step.expected, counted.unwrap_or(0.0)].map(|rows| (2.0 * rows.max(1.0).log2()) as u8).hash(&mut hasher);
        }
        hasher.finish()
    }

    /// One of all that a check depends on.
    fn check(&self, stock: &Stock, experience: &Experience) -> u64 {
        FxBuildHasher.hash_one((self.plan, self.constants(stock), experience.version()))
    }

    fn fingerprint(&self, stock: &Stock) -> Fingerprint {
        *self.fingerprint.get_or_init(|| stock.statement.fingerprint())
    }

    /// Why the statement is not to be checked, if so.
    pub fn spares(&self, stock: &Stock, risk: Risk) -> Option<Declined> {
        // Its row in the view may be named after another statement of the same form.
        let shown = self.names.into_iter().flat_map(|names| [names.query_id, names.text_id]);
        if risk.is_bounded() && !self.has_policy && self.record.is_routine(self.routine) {
            Some(Declined::Routine)
        } else if exclusions::contain(|| {
            shown.chain([stock.statement.counted_id(), stock.statement.text().id()]).flatten()
        }) {
            Some(Declined::Excluded)
        } else {
            self.is_suspended.then_some(Declined::Suspended)
        }
    }

    /// What the same check has come to before. The rows that it found go into the description.
    pub fn reuse<'p>(&self, stock: &mut Stock<'p>, experience: &Experience) -> Option<Checked<'p>> {
        // EXPLAIN would show that there was one, and so depend on the clock.
        (!self.has_policy || !execution::is_explaining()).then_some(())?;
        let key = self.check(stock, experience);
        if let Some(finding) = self.record.finding(key, self.now) {
            for (at, rows) in finding.rows.into_iter().filter(|(_, rows)| !rows.is_nan()) {
                let place = stock.described.places.get_mut(at as usize)?.as_mut()?;
                place.evidence = Some(Source::Recalled.into());
                stock.described.plan.steps[at as usize].found = Some(Found { likely: rows.into(), limits: None });
            }
            return Some(Checked {
                forecast: Some(finding.forecast),
                depends_on_setting: finding.depends_on_setting,
                ..Checked::default()
            });
        }
        let known = RECIPES.with(|all| all.iter().find(|it| it.check == key && self.now < it.expires_at).cloned());
        let Remembered { recipe, forecast, depends_on_value, depends_on_setting, .. } = known?;
        let began = processor_time();
        // A plan that is vetoed need not be made.
        let planned = if recipe.is_vetoed(stock, experience) { None } else { Some(stock.follow(&recipe)?) };
        let (other, forecast, replanning) = (Some((planned, recipe)), Some(forecast), processor_time() - began);
        Some(Checked { other, forecast, replanning, depends_on_value, depends_on_setting, ..Checked::default() })
    }

    pub fn remember(&self, stock: &Stock, experience: &Experience, checked: &Checked) {
        let Checked { forecast: Some(forecast), depends_on_value, depends_on_setting, .. } = *checked else { return };
        let key = self.check(stock, experience);
        let lifetime = self.has_policy.then_some(POLICY_TIME).or(checked.is_mutable.then_some(STABLE_TIME));
        let expires_at = lifetime.map_or(Timestamp::MAX, |lifetime| self.now + lifetime);
        let hides_setting = checked.reads_setting && experience.hides_settings;
        let is_lasting = !hides_setting && !self.is_private && !stock.tables.budget.is_short_of_loading();
        if let Some(recipe) = checked.other.as_ref().filter(|_| is_lasting).map(|(_, recipe)| recipe.clone()) {
            let remembered =
                Remembered { check: key, expires_at, recipe, forecast, depends_on_value, depends_on_setting };
            RECIPES.with(|all| {
                all.truncate(MAX_RECIPES - 1);
                all.push_front(remembered);
            });
        }
        let is_kept = checked.other.is_none() && !checked.depends_on_value;
        let likely = stock.described.plan.rows(Assumptions::LIKELY);
        let mut found =
            stock.described.places().rev().filter(|&(at, _)| stock.described.plan.steps[at].found.is_some());
        let rows =
            std::array::from_fn(|_| found.next().map_or((0, f32::NAN), |(at, _)| (at as u32, likely[at] as f32)));
        shared::get().statements.upsert(self.key, |statement| {
            if experience.loss() > 0.0 {
                statement.record.learn(experience.key, self.now, |lesson| lesson.note_check(checked.has_found_cure));
            }
            if is_lasting || !is_kept {
                statement.record.note_check(self.routine, is_kept);
            }
            if is_lasting && is_kept {
                statement.record.note_finding(key, Finding { rows, forecast, depends_on_setting, expires_at });
            }
        });
    }
}
