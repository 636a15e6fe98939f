//! The estimators: cardinalities of a planned statement's scans, joins and groups, from the samples and within its budget.
//!
//! A [`QueryLevel`] keeps what is found of one query level. Filters are estimated in [`scan`], joins in [`joins`] and groups
//! in [`groups`]. [`derived`] makes samples of subqueries, so those three serve them too, and the four call each other.
//! Nothing here knows which plan is being checked.

mod base_rel;
mod derived;
mod evidence;
mod first_row;
mod frequencies;
mod groups;
mod joins;
mod level;
mod scan;
mod statistics;
mod tables;

use crate::pg::planner::{Level, Root, RootId, UserFunctions};
use crate::settings;
pub use evidence::{Declined, Evidence, Source, Verdict};
pub use frequencies::key_profile;
pub use groups::Groups;
pub use level::QueryLevel;
use livesample_core::policy::counts::Counts;
use livesample_core::policy::record::Experience;
use rustc_hash::{FxBuildHasher, FxHashMap};
pub use scan::ScanCorrection;
use std::cell::{Cell, RefCell};
use std::hash::BuildHasher;
use std::rc::Rc;
pub use tables::{Tables, may_have_sample, with_minimum};

/// What all levels of one statement share.
pub struct Estimator<'p> {
    pub tables: Rc<Tables>,
    levels: RefCell<FxHashMap<RootId, Rc<QueryLevel<'p>>>>,
    /// Whether an estimate depends on the value of a setting, or of another stable function such as `now()`.
    pub reads_setting: Cell<bool>,
    pub is_mutable: Cell<bool>,
    /// What a run with these constants has counted, and the levels' turns, by which that is found.
    counts: (Counts, u32),
    turns: Vec<RootId>,
}

/// Names a scan or join in any plan of its statement.
pub fn subject_key(turn: usize, numbers: &[u32]) -> u32 {
    (FxBuildHasher.hash_one((turn, numbers)) >> 16) as u32
}

impl<'p> Estimator<'p> {
    pub fn new(tables: Rc<Tables>, levels: &[Level<'p>], experience: &Experience) -> Rc<Self> {
        let counts = (*experience.lesson.counts(), experience.constants);
        let turns = levels.iter().filter(|_| counts.0.are_known(counts.1)).map(|level| level.root.id()).collect();
        let [reads_setting, is_mutable] = Default::default();
        Rc::new(Estimator { tables, levels: RefCell::default(), reads_setting, is_mutable, counts, turns })
    }

    pub fn level(self: &Rc<Self>, root: Root<'p>) -> Rc<QueryLevel<'p>> {
        let known = self.levels.borrow().get(&root.id()).cloned();
        known.unwrap_or_else(|| {
            self.tables.recount(root);
            let mut level = QueryLevel::new(root, self);
            level.turn = self.turns.iter().position(|&id| id == root.id());
            let level = Rc::new(level);
            self.levels.borrow_mut().insert(root.id(), level.clone());
            level
        })
    }
}

pub fn user_functions() -> UserFunctions {
    if settings::USER_FUNCTIONS.get() { UserFunctions::Allowed } else { UserFunctions::Refused }
}
