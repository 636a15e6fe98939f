//! A query level that is being examined: its FROM items as sampled tables, and what has been found out about them.

use super::base_rel::BaseRel;
use super::derived::Rows;
use super::evidence::{Declined, Revision};
use super::groups::Groupings;
use super::joins::Joins;
use super::scan::Scan;
use super::tables::Tables;
use super::{Estimator, subject_key, user_functions};
use crate::pg::expr::{Expr, Var};
use crate::pg::planner::{Rel, Root, sandbox};
use crate::pg::{Oid, entry};
use livesample_core::cardinality::Cardinality;
use livesample_core::plan::Budget;
use livesample_core::tuning::planner::SETUP;
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::{Rc, Weak};

/// What the plan that is being checked does anyway. A share of that is affordable, however slow it is.
#[derive(Default)]
pub struct Planned {
    /// The rows of each table that it tests against the filter.
    pub tested: FxHashMap<u32, f64>,
    /// The indexes that it goes through.
    pub indexes: Vec<Oid>,
}

pub struct QueryLevel<'p> {
    pub root: Root<'p>,
    estimator: Weak<Estimator<'p>>,
    pub tables: Rc<Tables>,
    pub budget: Rc<Budget>,
    pub planned: RefCell<Planned>,
    base_rels: RefCell<FxHashMap<u32, Result<Rc<BaseRel<'p>>, Declined>>>,
    /// By the numbers of the relations.
    revisions: RefCell<FxHashMap<Vec<u32>, Revision>>,
    pub(super) joins: Joins<'p>,
    pub(super) groupings: Groupings,
    /// While a recursion is followed, what its last round returned.
    pub(super) work_table: Option<Rows>,
    /// Its place among the statement's levels, if a run has counted rows.
    pub(super) turn: Option<usize>,
}

impl<'p> QueryLevel<'p> {
    pub(super) fn new(root: Root<'p>, estimator: &Rc<Estimator<'p>>) -> Self {
        QueryLevel {
            root,
            estimator: Rc::downgrade(estimator),
            tables: estimator.tables.clone(),
            budget: estimator.tables.budget.clone(),
            planned: RefCell::default(),
            base_rels: RefCell::default(),
            revisions: RefCell::default(),
            joins: Joins::default(),
            groupings: Groupings::default(),
            work_table: None,
            turn: None,
        }
    }

    fn estimator(&self) -> Rc<Estimator<'p>> {
        self.estimator.upgrade().expect("a level is used only while its estimator lasts")
    }

    /// Another level of the statement.
    pub(super) fn other(&self, root: Root<'p>) -> Rc<QueryLevel<'p>> {
        self.estimator().level(root)
    }

    /// The same with nothing found yet, for when its rows depend on a work table.
    pub(super) fn other_anew(&self, root: Root<'p>) -> QueryLevel<'p> {
        QueryLevel::new(self.other(root).root, &self.estimator())
    }

    /// What one table's filter may take beyond its sample. Some is kept for the joins.
    pub fn left_for_scan(&self) -> f64 {
        self.budget.left() * if self.root.has_join() { 0.5 } else { 1.0 }
    }

    /// Runs what may raise an error on a sampled row that the query itself would never have looked at. All reading of rows
    /// goes through here, and so ends with the budget.
    pub fn sandbox<R>(&self, body: impl FnOnce() -> R) -> Result<R, Declined> {
        if self.budget.is_used_up() {
            return Err(Declined::OutOfBudget);
        }
        self.budget.spend(SETUP);
        sandbox::run(user_functions(), body).map_err(Declined::from)
    }

    /// The expression in the form for running it on rows.
    pub fn evaluable(&self, expr: Expr<'p>) -> Result<Expr<'p>, Declined> {
        let expr = self.root.with_subselects(expr, &|root| self.subselect(root));
        let harmless = self.root.harmless(expr, user_functions()).ok_or(Declined::NotEvaluable)?;
        if harmless.is_folded() {
            return Ok(harmless);
        }
        let folded = self.sandbox(|| self.root.fold(harmless))?.ok_or(Declined::NotEvaluable)?;
        let Estimator { reads_setting, is_mutable, .. } = &*self.estimator();
        reads_setting.set(reads_setting.get() || harmless.may_read_setting());
        is_mutable.set(is_mutable.get() || harmless.is_mutable());
        Ok(folded)
    }

    /// The same for one on any of the FROM items, if their rows have its columns and the user may read those.
    pub fn evaluable_in_join(&self, expr: Expr<'p>) -> Result<Expr<'p>, Declined> {
        let expr = self.evaluable(expr)?;
        expr.vars().into_iter().try_for_each(|var| self.check_column(var))?;
        Ok(expr)
    }

    pub fn check_column(&self, var: Var) -> Result<(), Declined> {
        let rel = self.root.rel(var.relation).ok_or(Declined::NotEvaluable)?;
        if rel.is_lateral() { Err(Declined::Lateral) } else { self.base_rel(rel)?.check_column(var) }
    }

    /// Runs `body` on another level, with half of what is left.
    pub fn spending_on<R>(&self, other: &QueryLevel<'p>, body: impl FnOnce(&QueryLevel<'p>) -> R) -> R {
        entry::check_stack_depth();
        self.budget.with_share(0.5, || body(other))
    }

    pub fn base_rel(&self, rel: Rel<'p>) -> Result<Rc<BaseRel<'p>>, Declined> {
        let known = self.base_rels.borrow().get(&rel.number()).cloned();
        known.unwrap_or_else(|| {
            let base = BaseRel::new(self, rel).map(Rc::new);
            self.base_rels.borrow_mut().insert(rel.number(), base.clone());
            base
        })
    }

    pub fn examined_base_rel(&self, rel: Rel<'p>) -> Option<Rc<BaseRel<'p>>> {
        self.base_rels.borrow().get(&rel.number())?.clone().ok()
    }

    /// Runs `body` on the sampled table or partition with this number, if that has been examined.
    pub fn with_scan<R>(&self, number: u32, body: impl FnOnce(&Scan<'p>) -> R) -> Option<R> {
        let rel = self.root.rel(number)?;
        let base = self.examined_base_rel(self.root.base_of(rel))?;
        base.scans.iter().find(|scan| scan.rel == rel && scan.is_sampled()).map(body)
    }

    /// The rows that a run has shown these relations to have.
    pub fn counted(&self, numbers: &[u32]) -> Option<Cardinality> {
        let subject = subject_key(self.turn?, numbers);
        let (counts, constants) = &self.estimator().counts;
        counts.rows(*constants, subject)
    }

    pub fn tested_rows(&self, rel: Rel) -> f64 {
        self.planned.borrow().tested.get(&rel.number()).copied().unwrap_or(0.0)
    }

    pub fn revise(&self, numbers: Vec<u32>, revision: Revision) {
        self.revisions.borrow_mut().insert(numbers, revision);
    }

    pub fn revision(&self, numbers: &[u32]) -> Option<Revision> {
        self.revisions.borrow().get(numbers).cloned()
    }

    pub fn revised_rows(&self, rel: Rel<'p>) -> Option<f64> {
        self.revisions.borrow().get(&self.root.numbers(rel))?.rows
    }

    /// The revised rows, or else PostgreSQL's.
    pub fn rows(&self, rel: Rel<'p>) -> f64 {
        self.revised_rows(rel).unwrap_or(rel.rows())
    }
}
