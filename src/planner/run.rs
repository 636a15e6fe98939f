//! One run of the planner: what the hooks call, and what all its query levels share.

use super::account::{Account, Basis};
use super::evidence::{Declined, Evidence, Source, Verdict};
use super::level::QueryLevel;
use super::report::{self, Kind, Report};
use super::tables::Tables;
use super::withheld::Withheld;
use super::work::Outlook;
use super::{exclusions, replan, review, statistics, trial};
use crate::pg::Oid;
use crate::pg::expr::{Expr, Var};
use crate::pg::planner::hooks::{Listener, Run, Served};
use crate::pg::planner::sandbox::{self, Failure};
use crate::pg::planner::statistics::Statistics;
use crate::pg::planner::{Grouping, IndexScan, JoinSearch, NewJoin, NewTable, Plan, Rel, Root, RootId, execution};
use crate::pg::relation::Attno;
use crate::{settings, shared};
use livesample_core::cardinality::q_error;
use livesample_core::tuning::planner::{
    MAX_MINIMUM_BUDGETS, MAX_PARTITION_COLUMNS, MIN_BUDGET, MIN_EXAMINED_WORK, SHARE_OF_WORK, TOLERANCE,
};
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell, RefMut};
use std::rc::Rc;
use std::time::Instant;

type Column = (RootId, Var);

/// How a relation's filter calls users' functions.
#[derive(Clone, Copy)]
struct UserCalls {
    /// Such a clause is never estimated twice, so it gets current statistics the first time.
    is_estimated_once: bool,
    shows_column: bool,
}

pub struct Planner;

impl Listener for Planner {
    type Run<'p> = PlannerRun<'p>;

    #[inline]
    fn begin<'p>(query: i64) -> Option<PlannerRun<'p>> {
        let report = report::take_request();
        let is_on = report.as_ref().map_or(settings::PLANNER.get(), |report| !report.is_stock);
        (is_on || report.is_some()).then(|| PlannerRun {
            is_on: is_on.into(),
            query,
            is_engaged: report.is_some().into(),
            report,
            ..PlannerRun::default()
        })
    }
}

#[derive(Default)]
pub struct PlannerRun<'p> {
    is_on: Cell<bool>,
    /// The statement's `queryid`, or 0.
    query: i64,
    /// Made when there is something to put in it, which for most statements there is not.
    account: RefCell<Option<Box<Account>>>,
    is_engaged: Cell<bool>,
    pub tables: Rc<Tables>,
    withheld: Withheld,
    /// Those that have been examined.
    levels: RefCell<FxHashMap<RootId, Rc<QueryLevel<'p>>>>,
    last_level: Cell<Option<Root<'p>>>,
    /// By the relation and the length of its filter. The server asks for statistics once for each column in a clause.
    user_calls: RefCell<FxHashMap<(RootId, u32, usize), UserCalls>>,
    statistics: RefCell<FxHashMap<Column, Option<Rc<Statistics>>>>,
    /// How many times more the plan may cost than PostgreSQL's did, less 1.
    inflation: Cell<f64>,
    /// Whether the plan is right only for some values of the parameters, or for the present value of a setting.
    pub depends_on_value: Cell<bool>,
    pub depends_on_setting: Cell<bool>,
    /// Only for `sample_explain`.
    pub report: Option<Rc<Report>>,
}

impl<'p> PlannerRun<'p> {
    fn level(&self, root: Root<'p>) -> Option<Rc<QueryLevel<'p>>> {
        self.levels.borrow().get(&root.id()).cloned()
    }

    fn last_level(&self) -> Option<Rc<QueryLevel<'p>>> {
        self.level(self.last_level.get()?)
    }

    fn user_calls(&self, root: Root<'p>, rel: Rel<'p>) -> UserCalls {
        let look = || {
            let exprs = || rel.filter().map(|clause| clause.expr());
            UserCalls {
                is_estimated_once: exprs().any(|expr| !expr.is_folded() && expr.calls_user_function()),
                shows_column: exprs().any(Expr::shows_column_to_user),
            }
        };
        *self.user_calls.borrow_mut().entry((root.id(), rel.number(), rel.filter_length())).or_insert_with(look)
    }

    pub fn begin_level(&self, root: Root<'p>) -> Rc<QueryLevel<'p>> {
        let mut level = QueryLevel::new(root, self.tables.clone());
        level.withheld = self.withheld.of(root);
        let level = Rc::new(level);
        let mut levels = self.levels.borrow_mut();
        if levels.len() < MAX_MINIMUM_BUDGETS {
            level.budget.grant(MIN_BUDGET);
        }
        levels.insert(root.id(), level.clone());
        self.last_level.set(Some(root));
        level
    }

    /// Runs a check of a level. If that raises an error, which PostgreSQL's own planning did not, all that was found of the
    /// level is forgotten.
    pub fn attempt<R>(&self, root: Root<'p>, check: impl FnOnce() -> R) -> Option<R> {
        let failed = |failure: Failure| {
            self.levels.borrow_mut().remove(&root.id());
            self.explain_all(root, failure.into());
        };
        sandbox::attempt(check).map_err(failed).ok()
    }

    pub fn account(&self) -> RefMut<'_, Account> {
        RefMut::map(self.account.borrow_mut(), |account| &mut **account.get_or_insert_default())
    }

    /// Notes that a FROM item or join has got so many rows instead of `prior`, if that is far enough off to matter.
    #[inline]
    pub fn note_change(&self, root: Root<'p>, rel: Rel<'p>, prior: f64, basis: impl FnOnce() -> Basis) {
        if q_error(rel.rows(), prior) >= TOLERANCE {
            let numbers = root.numbers(rel);
            self.account().changed(root, Kind::of(&numbers), &numbers, [prior, rel.rows()], basis());
        }
    }

    /// The same for a level that was planned again, with PostgreSQL's rows for each step. The last is the whole.
    pub fn note_new_plan(&self, level: &QueryLevel<'p>, priors: &[(Vec<u32>, f64)], whole: Rel<'p>) {
        let all = level.root.numbers(whole);
        let mut is_noted = false;
        for (numbers, prior) in priors {
            let is_whole = *numbers == all;
            let revised = level.revision(numbers).and_then(|revision| revision.rows);
            let Some(rows) = (if is_whole { Some(whole.rows()) } else { revised }) else { continue };
            if q_error(rows, *prior) >= TOLERANCE || is_whole && !is_noted {
                self.account().changed(
                    level.root,
                    Kind::of(numbers),
                    numbers,
                    [*prior, rows],
                    Basis::of(level, numbers),
                );
                is_noted = true;
            }
        }
    }

    /// The same for the rows that come out of a grouping.
    fn note_groups(&self, root: Root<'p>, grouping: Grouping, [prior, rows]: [f64; 2], evidence: Evidence) {
        if q_error(rows, prior) >= TOLERANCE {
            let numbers: Vec<u32> = root.base_rels().map(Rel::number).collect();
            self.account().changed(root, Kind::Grouping(grouping), &numbers, [prior, rows], Basis::Evidence(evidence));
        }
    }

    /// Whether the statement may use samples. It is asked when the first sampled table turns up.
    #[inline]
    fn admit(&self) -> bool {
        if exclusions::contains(self.query) {
            self.account().is_excluded = true;
        } else if trial::is_on() {
            // EXPLAIN shows the usual plan, and not the luck of a draw.
            let is_shown =
                |it: &trial::Assignment| matches!(it, trial::Assignment::Suspended) || !execution::is_explaining();
            let mut account = self.account();
            account.assignment = account.assignment.or_else(|| trial::assign(self.query).filter(is_shown));
        } else {
            return true;
        }
        self.is_on.set(self.account().withheld().is_none());
        self.is_on.get()
    }

    pub fn note_inflation(&self, factor: f64) {
        self.inflation.set((self.inflation.get() + 1.0) * factor.max(1.0) - 1.0);
    }

    /// Gives one reason for all of a level's sampled tables and their joins.
    pub fn explain_all(&self, root: Root<'p>, reason: Declined) {
        let Some(report) = &self.report else { return };
        report.explain_rest(root, reason);
        for rel in
            root.rels().filter(|&rel| root.leaves(rel).iter().any(|&leaf| self.tables.live(root, leaf).is_some()))
        {
            let is_counted = reason == Declined::LowStakes && rel.filter().next().is_none();
            report.explain(root, vec![rel.number()], if is_counted { Source::RowCount.into() } else { reason.into() });
        }
    }

    /// Unless it was planned again, only the `whole` of a level's FROM clause has our cardinality.
    pub fn explain_level(&self, level: &QueryLevel<'p>, whole: Rel<'p>, is_replanned: bool) {
        let Some(report) = &self.report else { return };
        let all = level.root.numbers(whole);
        for (numbers, revision) in level.revisions() {
            let is_applied = is_replanned || numbers == all || revision.rows.is_none();
            let verdict = if is_applied { revision.evidence.verdict } else { Verdict::Kept };
            report.explain(level.root, numbers, revision.evidence.with_verdict(verdict));
        }
    }

    /// Corrects the rows that are left after HAVING or UNION, of which PostgreSQL knows next to nothing.
    fn recount(&self, root: Root<'p>, output: Rel<'p>) {
        let Some(path) = output.cheapest_path() else { return };
        let work = Outlook::STOCK.load(path).work;
        let is_distinct_union = || root.union().is_some_and(|union| union.is_distinct && !union.is_recursive);
        let level = match self.level(root) {
            Some(level) => level,
            None if work >= MIN_EXAMINED_WORK && is_distinct_union() => self.begin_level(root),
            None => return,
        };
        level.budget.grant(work * SHARE_OF_WORK);
        let start = Instant::now();
        let select = || if root.is_set_operation() { level.union(root) } else { level.select(&[]) };
        let rows = self.attempt(root, select).flatten();
        self.account().spend(start.elapsed());
        if let Some((rows, prior)) = rows.zip(output.path_rows())
            && let Some(revised) = rows.cardinality.revise(prior)
        {
            output.scale_groups(revised / prior);
            self.note_inflation(revised / prior);
            let grouping = if root.is_set_operation() { Grouping::Distinct } else { Grouping::GroupBy };
            self.note_groups(root, grouping, [prior, revised], Source::Sample.into());
        }
    }

    fn current_statistics(&self, root: Root<'p>, rel: Rel<'p>, column: Attno) -> Option<Rc<Statistics>> {
        let key = (root.id(), Var { relation: rel.number(), column });
        let known = self.statistics.borrow().get(&key).cloned();
        // A partition is one of many, and its parent's statistics serve the joins.
        if known.is_some() || rel.is_member() && self.statistics.borrow().len() >= MAX_PARTITION_COLUMNS {
            return known.flatten();
        }
        let statistics = statistics::of(&self.tables, root, rel, column);
        self.statistics.borrow_mut().insert(key, statistics.clone());
        statistics
    }
}

impl<'p> Run<'p> for PlannerRun<'p> {
    #[inline]
    fn may_want(&self, table: Oid) -> bool {
        self.is_on.get() && shared::get().directory.may_have(shared::Key::of(table))
    }

    fn table_found(&self, table: &NewTable) {
        if self.query != 0 && !self.is_engaged.get() && !self.admit() {
            return;
        }
        let prior = table.tuples();
        if let (Err(Declined::NotAllowed), Some(report)) = (self.tables.add(table), &self.report) {
            report.explain_refusal(table);
        }
        if q_error(table.tuples(), prior) >= TOLERANCE {
            self.account().miscounted(table.oid, prior, table.tuples());
        }
        self.is_engaged.set(self.is_engaged.get() || !self.tables.is_empty());
    }

    fn is_engaged(&self) -> bool {
        self.is_engaged.get()
    }

    fn item_planned(&self, root: Root<'p>, rel: Rel<'p>) {
        self.withheld.withhold_all(root, rel);
    }

    fn relations_planned(&self, root: Root<'p>, rel: Rel<'p>, search: Option<&JoinSearch<'p>>) -> Rel<'p> {
        let stock = root.parent().map(|_| self.withheld.stock_rows(root, rel));
        let result = review::review(self, root, rel, search);
        stock.inspect(|&stock| self.withheld.note(root, stock, result.rows()));
        self.level(root).inspect(|level| level.is_reviewed.set(true));
        if let Some(report) = &self.report {
            report.note_plan(root, result);
        }
        result
    }

    fn wants_joins(&self) -> bool {
        self.report.is_some() || self.last_level().is_some_and(|level| level.is_searching.get())
    }

    fn join_planned(&self, root: Root<'p>, join: &NewJoin) {
        if let Some(level) = self.level(root).filter(|level| level.is_searching.get()) {
            level.size_join(join);
        }
        if let Some(report) = &self.report {
            report.note_join(root, join);
        }
    }

    fn cost_index(&self, root: Root<'p>, scan: IndexScan<'p>, estimate: &dyn Fn()) {
        match self.level(root) {
            Some(level) => replan::cost_index(&level, scan, estimate),
            None => estimate(),
        }
    }

    fn stage_planned(&self, root: Root<'p>, grouping: Option<Grouping>, input: Option<Rel<'p>>, output: Rel<'p>) {
        let grouping = grouping.filter(|&grouping| root.has_grouping(grouping));
        let mut evidence = None;
        if let (Some(grouping), Some(input), Some(level)) = (grouping, input, grouping.and_then(|_| self.level(root))) {
            let before = output.path_rows();
            let start = Instant::now();
            evidence = self.attempt(root, || {
                let found = level.grouping_planned(grouping, input, output);
                // HAVING hides the number of groups, and is seen to below.
                let is_counted = !matches!(found.source, Source::Stock(_)) && root.having().is_empty();
                if let Some(rows) = output.path_rows().filter(|_| is_counted) {
                    self.note_groups(root, grouping, [level.stock_groups(grouping, input), rows], found.clone());
                }
                found
            });
            self.account().spend(start.elapsed());
            self.note_inflation(output.path_rows().zip(before).map_or(1.0, |(after, before)| after / before));
        }
        let is_union = input.is_none() && self.tables.are_read_by(root);
        if is_union || grouping == Some(Grouping::GroupBy) && !root.having().is_empty() && self.level(root).is_some() {
            self.recount(root, output);
        }
        if let Some(report) = &self.report {
            report.note_stage(root, grouping.map(|grouping| (grouping, evidence)), output);
        }
    }

    fn statistics(&self, root: Root<'p>, rel: Rel<'p>, column: Attno) -> Option<Served> {
        let level = self.level(root);
        if let Some(distinct) =
            level.as_ref().and_then(|it| it.claimed_distinct(Var { relation: rel.number(), column }))
        {
            return Some(Served { statistics: Rc::new(Statistics::claiming(distinct)?), overrules_index: true });
        }
        let is_served = match level {
            Some(level) => level.serves_statistics.get(),
            None => self.is_on.get() && !rel.has_plain_filter() && self.user_calls(root, rel).is_estimated_once,
        };
        if !is_served || self.user_calls(root, rel).shows_column {
            return None;
        }
        Some(Served { statistics: self.current_statistics(root, rel, column)?, overrules_index: false })
    }

    fn width(&self, table: Oid, column: Attno) -> Option<i32> {
        let level = self.last_level()?;
        let rel = level.measuring.get().filter(|&rel| level.root.table(rel) == Some(table))?;
        statistics::width(&self.tables, level.root, rel, column)
    }

    #[inline]
    fn wants_plan(&self) -> bool {
        self.is_engaged.get() || self.account.borrow().is_some()
    }

    fn finish(&self, plan: &mut Plan) {
        if let Some(account) = self.account.take() {
            account.close(plan, self.query);
        }
        if self.inflation.get() > 0.0 {
            plan.limit_jit(self.inflation.get() + 1.0);
        }
        if self.depends_on_value.get() {
            plan.discourage_as_generic();
        }
        if self.depends_on_setting.get() {
            plan.forbid_reuse();
        }
    }
}
