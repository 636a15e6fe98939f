//! A query level that is being examined: its FROM items as sampled tables, and what has been found out about them.

use super::base_rel::BaseRel;
use super::budget::Budget;
use super::derived::Rows;
use super::evidence::{Declined, Revision};
use super::groups::Groups;
use super::joins::Joins;
use super::scan::Scan;
use super::stakes::Stakes;
use super::tables::Tables;
use crate::pg::expr::{Expr, Var};
use crate::pg::planner::{Node, Parameters, Path, Rel, Root, RootId, UserFunctions, sandbox};
use crate::pg::{Oid, entry};
use crate::settings;
use crate::walk::relations::PARAMETERS;
use livesample_core::tuning::planner::{MIN_BUDGET, SETUP};
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// What a level that is walked for each of some outer rows gets from those.
#[derive(Default)]
pub struct Binding<'p> {
    pub parameters: Parameters,
    /// The comparison of an IN.
    pub test: Option<Expr<'p>>,
}

impl<'p> Binding<'p> {
    /// The comparison, if it is with this FROM item alone.
    pub fn test_of(&self, rel: Rel<'p>) -> Option<Expr<'p>> {
        let vars = self.test?.vars();
        self.test.filter(|_| !vars.is_empty() && vars.iter().all(|var| var.relation == rel.number()))
    }
}

pub struct QueryLevel<'p> {
    pub root: Root<'p>,
    pub tables: Rc<Tables>,
    pub budget: Budget,
    base_rels: RefCell<FxHashMap<u32, Result<Rc<BaseRel<'p>>, Declined>>>,
    /// By the numbers of the relations.
    revisions: RefCell<FxHashMap<Vec<u32>, Revision>>,
    /// The rows of each table that PostgreSQL's plan tests against its filter.
    tested: RefCell<FxHashMap<u32, f64>>,
    /// The indexes that it goes through.
    indexes: RefCell<Vec<Oid>>,
    pub joins: Joins<'p>,
    pub groups: Groups,
    /// Whether PostgreSQL's estimators are given the samples' column statistics.
    pub serves_statistics: Cell<bool>,
    /// The table whose widths are being worked out again.
    pub measuring: Cell<Option<Rel<'p>>>,
    pub is_searching: Cell<bool>,
    /// The levels that it has taken samples of.
    below: RefCell<FxHashMap<RootId, Rc<QueryLevel<'p>>>>,
    /// While a recursion is followed, what its last round returned.
    pub work_table: Option<Rows>,
    pub binding: Binding<'p>,
    /// The rows that the levels below have found for its relations, by their numbers, where its first plan has others.
    pub withheld: FxHashMap<u32, f64>,
    /// Whether its FROM clause has its final paths.
    pub is_reviewed: Cell<bool>,
    /// Whether an estimate depends on the value of a setting.
    pub reads_setting: Cell<bool>,
}

impl<'p> QueryLevel<'p> {
    pub fn new(root: Root<'p>, tables: Rc<Tables>) -> Self {
        QueryLevel {
            root,
            tables,
            budget: Budget::default(),
            base_rels: RefCell::default(),
            revisions: RefCell::default(),
            tested: RefCell::default(),
            indexes: RefCell::default(),
            joins: Joins::default(),
            groups: Groups::default(),
            serves_statistics: Cell::new(false),
            measuring: Cell::new(None),
            is_searching: Cell::new(false),
            below: RefCell::default(),
            work_table: None,
            binding: Binding::default(),
            withheld: FxHashMap::default(),
            is_reviewed: Cell::new(false),
            reads_setting: Cell::new(false),
        }
    }

    /// What one table's filter may take beyond its sample. Some is kept for the joins.
    pub fn left_for_scan(&self) -> f64 {
        self.budget.left() * if self.root.has_join() { 0.5 } else { 1.0 }
    }

    pub fn user_functions(&self) -> UserFunctions {
        if settings::USER_FUNCTIONS.get() { UserFunctions::Allowed } else { UserFunctions::Refused }
    }

    /// Runs what may raise an error on a sampled row that the query itself would never have looked at.
    pub fn sandbox<R>(&self, body: impl FnOnce() -> R) -> Result<R, Declined> {
        self.budget.spend(SETUP);
        sandbox::run(self.user_functions(), body).map_err(Declined::from)
    }

    /// The expression in the form for running it on rows.
    pub fn evaluable(&self, expr: Expr<'p>) -> Result<Expr<'p>, Declined> {
        let expr = self.binding.parameters.as_columns(PARAMETERS, expr);
        let expr = self.root.with_subselects(expr, &|root| self.subselect(root));
        let harmless = self.root.harmless(expr, self.user_functions()).ok_or(Declined::NotEvaluable)?;
        if harmless.is_folded() {
            return Ok(harmless);
        }
        let folded = self.sandbox(|| self.root.fold(harmless))?.ok_or(Declined::NotEvaluable)?;
        self.reads_setting.set(self.reads_setting.get() || harmless.may_read_setting());
        Ok(folded)
    }

    /// The same for one on any of the FROM items, if their rows have its columns and the user may read those.
    pub fn evaluable_in_join(&self, expr: Expr<'p>) -> Result<Expr<'p>, Declined> {
        let expr = self.evaluable(expr)?;
        expr.vars().into_iter().try_for_each(|var| self.check_column(var))?;
        Ok(expr)
    }

    pub fn check_column(&self, var: Var) -> Result<(), Declined> {
        if var.relation == PARAMETERS {
            return Ok(());
        }
        let rel = self.root.rel(var.relation).ok_or(Declined::NotEvaluable)?;
        if rel.is_lateral() { self.lateral(rel)?.check_column(var) } else { self.base_rel(rel)?.check_column(var) }
    }

    pub fn below(&self, root: Root<'p>) -> Rc<QueryLevel<'p>> {
        self.below
            .borrow_mut()
            .entry(root.id())
            .or_insert_with(|| Rc::new(QueryLevel::new(root, self.tables.clone())))
            .clone()
    }

    /// Runs `body` on another level, with half of what this one has left.
    pub fn spending_on<R>(&self, other: &QueryLevel<'p>, body: impl FnOnce(&QueryLevel<'p>) -> R) -> R {
        entry::check_stack_depth();
        let before = other.budget.spent();
        other.budget.grant(before + (self.budget.left() / 2.0).max(MIN_BUDGET / 4.0));
        let result = body(other);
        self.budget.spend(other.budget.spent() - before);
        self.reads_setting.set(self.reads_setting.get() || other.reads_setting.get());
        result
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

    /// Runs `body` on a sampled table or partition, if that has been examined.
    pub fn with_scan<R>(&self, rel: Rel<'p>, body: impl FnOnce(&Scan<'p>) -> R) -> Option<R> {
        if rel.number() == 0 {
            return None;
        }
        let base = self.examined_base_rel(self.root.base_of(rel))?;
        base.scans.iter().find(|scan| scan.rel == rel && scan.is_sampled()).map(body)
    }

    /// Notes how many rows PostgreSQL's plan tests. Testing a share of as many is affordable however slow the filter is.
    pub fn note_scans(&self, stakes: &Stakes<'_, 'p>, steps: &[Path<'p>]) {
        self.indexes.borrow_mut().extend(steps.iter().flat_map(|step| step.indexes()));
        if stakes.first_rows.is_none() {
            let scans = steps.iter().filter(|step| matches!(step.node(), Node::SeqScan));
            self.tested.borrow_mut().extend(scans.map(|scan| (scan.rel().number(), scan.rel().tuples())));
        }
    }

    pub fn plan_uses(&self, index: Oid) -> bool {
        self.indexes.borrow().contains(&index)
    }

    pub fn tested_rows(&self, rel: Rel) -> f64 {
        self.tested.borrow().get(&rel.number()).copied().unwrap_or(0.0)
    }

    pub fn revise(&self, numbers: Vec<u32>, revision: Revision) {
        self.revisions.borrow_mut().insert(numbers, revision);
    }

    pub fn revision(&self, numbers: &[u32]) -> Option<Revision> {
        self.revisions.borrow().get(numbers).cloned()
    }

    pub fn revisions(&self) -> Vec<(Vec<u32>, Revision)> {
        self.revisions.borrow().iter().map(|(numbers, revision)| (numbers.clone(), revision.clone())).collect()
    }

    pub fn revised_rows(&self, rel: Rel<'p>) -> Option<f64> {
        self.revisions.borrow().get(&self.root.numbers(rel))?.rows
    }

    /// The revised rows, or else PostgreSQL's.
    pub fn rows(&self, rel: Rel<'p>) -> f64 {
        self.revised_rows(rel).unwrap_or(rel.rows())
    }

    /// Runs `body` with the samples' column statistics in the place of ANALYZE's.
    pub fn with_statistics<R>(&self, body: impl FnOnce() -> R) -> R {
        let before = self.serves_statistics.replace(true);
        let result = body();
        self.serves_statistics.set(before);
        result
    }
}
