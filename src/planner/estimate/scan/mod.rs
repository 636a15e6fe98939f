//! The cardinality of one table's filter: from its sample, and where that has few hits from an index or more pages.

mod probe;
mod sample;
mod selectivities;

use super::derived::Derived;
use super::evidence::{Declined, Evidence, Revision, Shared, Source};
use super::level::QueryLevel;
use crate::pg::expr::{Expr, Shape, Var};
use crate::pg::planner::{Clause, Privileges, Rel};
use crate::pg::relation::Attno;
use crate::pg::value::WIDEST;
use crate::pg::{Readable, Snapshot};
use crate::read::{Columns, Lag, Live, Part};
use crate::walk::{Member, Row};
use livesample_core::Tid;
use livesample_core::cardinality::Cardinality;
use livesample_core::tuning::planner::{
    FETCH, FEW_HITS, MAX_CHECKED_ENTRIES, MIN_AFFORDABLE_ROWS, MIN_EXAMINED_ROWS, SEARCH, STARTED_WALK,
};
pub use sample::Passing;
pub use selectivities::ScanCorrection;
use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

pub struct Scan<'p> {
    pub rel: Rel<'p>,
    pub member: Rc<Member>,
    /// `None` for a table that is not sampled, which only joins look into.
    pub live: Option<Live>,
    /// `None` for what is not a table.
    privileges: Option<Privileges>,
    /// The cardinality, before its filter, of what is not a table.
    pub derived: Option<Cardinality>,
    /// The conditions of row-level security. No other clause sees a row that fails them.
    pub policy: Vec<Expr<'p>>,
    pub has_policy: bool,
    /// The clauses that can be evaluated, each with its form for that.
    pub clauses: Vec<(Clause<'p>, Expr<'p>)>,
    /// The others, why the last is among them, and PostgreSQL's selectivity for them all.
    rest: Option<Declined>,
    pub rest_selectivity: f64,
    /// The others, if their selectivity comes from a run's count instead.
    counted_rest: Vec<Clause<'p>>,
    /// PostgreSQL's own selectivities for the clauses that can be evaluated, by [factor](Clause::factors).
    stock: OnceCell<Vec<(Vec<Clause<'p>>, f64)>>,
    sample: OnceCell<Shared<Columns>>,
    /// By the positions of the clauses.
    passing: RefCell<Vec<(Vec<usize>, Shared<Passing>)>>,
    finding: OnceCell<Shared<Finding>>,
}

/// What is known of the rows that pass all the clauses that can be evaluated.
pub struct Finding {
    pub cardinality: Cardinality,
    pub evidence: Evidence,
    /// Those among the sampled rows, if the sample was read.
    pub sampled: Option<Rc<Passing>>,
    /// Those found through an index or in more pages.
    pub fetched: Vec<Tid>,
}

/// One of those rows, with its place in the sample if it is from there.
#[derive(Clone, Copy)]
pub struct Hit<'a> {
    pub tid: Tid,
    sampled: Option<(&'a Part, usize)>,
}

impl Finding {
    /// The larger of its two uniform samples of the rows.
    pub fn hits(&self) -> Vec<Hit<'_>> {
        match &self.sampled {
            Some(passing) if passing.hits > self.fetched.len() => passing
                .rows()
                .filter_map(|at @ (part, row)| Some(Hit { tid: part.tids[row]?, sampled: Some(at) }))
                .collect(),
            _ => self.fetched.iter().map(|&tid| Hit { tid, sampled: None }).collect(),
        }
    }
}

impl<'p> Scan<'p> {
    /// `rel` is `base`, or one of its members.
    pub fn new(level: &QueryLevel<'p>, base: Rel<'p>, rel: Rel<'p>) -> Result<Self, Declined> {
        let root = level.root;
        let mut member = Member {
            relation: None,
            number: base.number(),
            own_number: rel.number(),
            columns: root.columns_of(rel, base),
            indexes: Vec::new(),
            fetched: None,
        };
        let live = level.tables.live(root, rel);
        let has_policy = root.has_policy(rel);
        let privileges = level.tables.privileges(root, rel);
        let mut derived = None;
        if root.is_table(rel) {
            root.table(rel).ok_or(Declined::Tablesample)?;
            let relation = privileges.ok_or(Declined::NotAllowed)?.permit.open();
            let is_fit =
                |it: &Readable| live.is_some() || !has_policy && it.is_heap() && it.is_readable() && !it.is_system();
            let relation = relation.filter(is_fit).ok_or(Declined::NotSampled)?;
            member.fetched = live.and_then(|live| live.fetched(&relation));
            // An index counts hidden rows too.
            if !has_policy {
                member.indexes = rel.btrees(&relation).into_iter().map(Rc::new).collect();
            }
            member.relation = Some(relation);
        } else {
            let origin = root
                .origin(rel)
                .filter(|_| !has_policy && !level.tables.screen.is_behind_barrier(root))
                .ok_or(Declined::NotSampled)?;
            let Derived { sample, cardinality } = level.derive(rel, origin);
            member.fetched = Some(sample);
            derived = Some(cardinality);
        }
        let mut scan = Scan {
            rel,
            member: Rc::new(member),
            live,
            privileges,
            derived,
            policy: Vec::new(),
            has_policy,
            clauses: Vec::new(),
            rest: None,
            rest_selectivity: 1.0,
            counted_rest: Vec::new(),
            stock: OnceCell::new(),
            sample: OnceCell::new(),
            passing: RefCell::default(),
            finding: OnceCell::new(),
        };
        scan.split_filter(level)?;
        Ok(scan)
    }

    fn split_filter(&mut self, level: &QueryLevel<'p>) -> Result<(), Declined> {
        for condition in level.root.policy(self.rel) {
            let condition = level.with_certain_subselects(condition).ok_or(Declined::NotAllowed)?;
            self.policy.push(self.evaluable(level, condition).map_err(|_| Declined::NotAllowed)?);
        }
        let mut rest = Vec::new();
        for clause in self.rel.filter() {
            match self.evaluable(level, clause.expr()) {
                Ok(expr) => self.clauses.push((clause, expr)),
                Err(reason) => {
                    self.rest = Some(reason);
                    rest.push(clause);
                }
            }
        }
        if !rest.is_empty() {
            self.keep_ranges_whole(&mut rest);
            // For a value that is not known PostgreSQL goes by the column's statistics alone, so those had better be current.
            let is_unknown = |clause: &&Clause| self.derived.is_some() || clause.expr().has_parameter();
            rest.iter().filter(is_unknown).for_each(|clause| clause.forget_selectivity());
            self.rest_selectivity = level.with_statistics(|| level.root.selectivity(rest.clone()));
            if let Some(counted) = level.counted(&[self.rel.number()]).filter(|_| self.is_sampled()) {
                let passing = self.finding(level).map_or(self.rel.tuples(), |finding| finding.cardinality.rows);
                // Below 1, as the clauses are still not among those that walks evaluate.
                self.rest_selectivity = (counted.rows.max(0.5) / passing.max(1.0)).min(1.0f64.next_down());
                self.counted_rest = rest;
            }
        }
        Ok(())
    }

    /// One known end says little of a range. PostgreSQL takes one with an unknown end for narrow, but that end alone for a third.
    fn keep_ranges_whole(&mut self, rest: &mut Vec<Clause<'p>>) {
        let known = self.clauses.iter().map(|(clause, _)| *clause);
        let mut factors = Clause::factors(&known.chain(rest.iter().copied()).collect::<Vec<_>>());
        factors.retain(|factor| factor.iter().any(|clause| rest.contains(clause)));
        *rest = factors.concat();
        self.clauses.retain(|(clause, _)| !rest.contains(clause));
    }

    fn evaluable(&self, level: &QueryLevel<'p>, expr: Expr<'p>) -> Result<Expr<'p>, Declined> {
        // PostgreSQL estimates a long list well, value by value, and has taken long enough over it.
        let is_too_long = |length: usize| length as f64 * SEARCH > level.budget.left() / 2.0;
        if expr.list_length().map_or_else(|| self.is_too_dear(level, expr), is_too_long) {
            return Err(Declined::OutOfBudget);
        } else if !expr.vars().iter().all(|&var| self.has_var(var)) {
            return Err(Declined::NotEvaluable);
        }
        level.evaluable(expr)
    }

    /// An expression on the FROM item, in the form for evaluating it on this member's sample.
    pub fn localize(&self, level: &QueryLevel<'p>, expr: Expr<'p>) -> Result<Expr<'p>, Declined> {
        let own = level.evaluable(level.root.for_member(expr, self.rel))?;
        let column = |var: Var| Some(var.column).filter(|&column| column > 0 && var.relation == self.rel.number());
        let columns: Vec<Attno> =
            own.vars().into_iter().map(column).collect::<Option<_>>().ok_or(Declined::NotEvaluable)?;
        self.check_columns(&columns)?;
        Ok(self.member.localize(own))
    }

    /// Whether a clause is so slow, by its declared cost and the sizes of its values, that too few rows could be tested.
    fn is_too_dear(&self, level: &QueryLevel<'p>, expr: Expr<'p>) -> bool {
        let Some(table) = &self.member.relation else { return false };
        if matches!(expr.shape(), Shape::Compare(_, kind, comparison) if comparison.interval(&kind).is_some()) {
            return false;
        }
        if self.has_policy || level.tested_rows(self.rel) > 0.0 {
            return false;
        }
        let exceeds = |bytes: f64, rows: f64| sample::call_work(expr, bytes) * rows > level.budget.left() / 2.0;
        let vars = expr.vars();
        let stored: i32 = vars.iter().map(|var| table.analyzed_width(var.column)).sum();
        // Beside other clauses it is run only on the rows that pass those.
        if self.rel.filter_length() == 1 && exceeds(stored.into(), MIN_AFFORDABLE_ROWS) {
            return true;
        }
        // ANALYZE gives a value's size as it is stored, but it is detoasted for each row that an index or a walk leads to.
        let detoasted = |var: &Var| {
            table.attribute(var.column).filter(|it| it.kind.has_variable_length() && self.live.is_some())?;
            let sample = self.sample(level).ok()?;
            let bytes: u64 = sample.parts.iter().filter_map(|part| Some(part.column(var.column)?.absent_bytes)).sum();
            Some(bytes as f64 / sample.sampled.max(1) as f64)
        };
        let bytes: f64 = vars.iter().filter_map(detoasted).sum();
        bytes > WIDEST as f64 && exceeds(bytes, MIN_EXAMINED_ROWS)
    }

    fn has_var(&self, var: Var) -> bool {
        var.relation == self.rel.number() && self.has_column(var.column)
    }

    fn has_column(&self, column: Attno) -> bool {
        match (&self.member.relation, &self.member.fetched) {
            (Some(table), _) => table.attribute(column).is_some_and(|it| it.analyzed),
            (None, rows) => rows.as_ref().is_some_and(|rows| rows.column(column as usize).is_some()),
        }
    }

    /// The level that a subquery's rows come from has checked the privileges for those.
    pub fn check_columns(&self, columns: &[Attno]) -> Result<(), Declined> {
        match self.privileges {
            Some(privileges) => privileges.cover(columns).then_some(()).ok_or(Declined::NotAllowed),
            None => columns.iter().all(|&column| self.has_column(column)).then_some(()).ok_or(Declined::NotEvaluable),
        }
    }

    pub fn is_sampled(&self) -> bool {
        self.live.is_some() || self.derived.is_some()
    }

    pub fn has_rest(&self) -> bool {
        self.rest.is_some()
    }

    /// The policy and then the clauses that can be evaluated.
    pub fn exprs(&self) -> Vec<Expr<'p>> {
        self.policy.iter().copied().chain(self.clauses.iter().map(|(_, expr)| *expr)).collect()
    }

    /// The positions of those of these clauses that can be evaluated.
    pub fn positions(&self, clauses: impl IntoIterator<Item = Clause<'p>>) -> Vec<usize> {
        clauses.into_iter().filter_map(|clause| self.clauses.iter().position(|(known, _)| *known == clause)).collect()
    }

    /// The same for clauses of `twin`, which is this table in either pass of the planner.
    pub fn positions_in(&self, twin: Rel<'p>, clauses: impl IntoIterator<Item = Clause<'p>>) -> Vec<usize> {
        let own = |clause| self.rel.filter().nth(twin.filter().position(|it| it == clause)?);
        self.positions(clauses.into_iter().filter_map(own))
    }

    pub fn sample(&self, level: &QueryLevel) -> Result<Rc<Columns>, Declined> {
        let read = || match (&self.member.fetched, &self.live) {
            (Some(rows), _) => Ok(Rc::new(Columns::of_all(rows))),
            (None, Some(live)) => level
                .sandbox(|| level.tables.sample(self.member.table(), live, Lag::Allowed))?
                .ok_or(Declined::OutOfBudget),
            (None, None) => Err(Declined::NotSampled),
        };
        self.sample.get_or_init(read).clone()
    }

    /// The rows that a sample of `sampled` is one of.
    pub fn population(&self, sampled: usize) -> f64 {
        let rows =
            self.live.map(|live| live.rows as f64).or(self.derived.map(|it| it.rows)).unwrap_or(self.rel.tuples());
        if !self.has_policy || rows <= sampled as f64 {
            return rows;
        }
        // The count takes in hidden rows. Rounded to steps of 19%, it shows no more of them than the table's size does.
        let sampled = sampled.max(1) as f64;
        sampled * (((rows / sampled).log2() * 4.0).round().max(1.0) / 4.0).exp2()
    }

    pub fn finding(&self, level: &QueryLevel<'p>) -> Result<Rc<Finding>, Declined> {
        self.finding.get_or_init(|| self.find(level).map(Rc::new)).clone()
    }

    fn find(&self, level: &QueryLevel<'p>) -> Result<Finding, Declined> {
        // Where few rows are expected, an index is likely to settle it, and is quicker to ask than a sample is to read.
        let is_probed_first = self.rel.rows() <= MAX_CHECKED_ENTRIES as f64 || !self.is_sampled();
        if is_probed_first && let Some(exact) = probe::by_index(level, self, probe::Extent::Exact) {
            return Ok(exact);
        } else if !self.is_sampled() {
            let probed = probe::by_index(level, self, probe::Extent::Any);
            return probed.or_else(|| probe::by_pages(level, self, None)).ok_or(Declined::NotSampled);
        }
        let passing = self.passing(level, (0..self.clauses.len()).collect());
        let sampled = passing.map(|passing| Finding {
            cardinality: passing.cardinality,
            evidence: self.counted(Source::Sample, passing.hits, passing.examined),
            sampled: Some(passing),
            fetched: Vec::new(),
        });
        let passing = sampled.as_ref().ok().and_then(|finding| finding.sampled.clone());
        if passing.as_ref().is_some_and(|it| it.hits >= FEW_HITS || it.cardinality.is_exact()) {
            return sampled;
        }
        // The index may know less than the sample, where most of what it selects fails the rest of the filter.
        let width = |cardinality: &Cardinality| cardinality.high - cardinality.low;
        let is_better =
            |it: &Finding| passing.as_ref().is_none_or(|old| width(&it.cardinality) < width(&old.cardinality));
        let closer = probe::by_index(level, self, probe::Extent::Any).filter(is_better);
        let closer = closer.or_else(|| probe::by_pages(level, self, Some(passing.as_ref()?)));
        closer.map(|finding| Finding { sampled: passing, ..finding }).map_or(sampled, Ok)
    }

    /// Under a policy the counts would tell of hidden rows.
    fn counted(&self, source: Source, hits: usize, examined: usize) -> Evidence {
        if self.has_policy { source.into() } else { Evidence::counted(source, hits, examined) }
    }

    /// The rows to start walks from. They are read from the table only if the sample lacks a value that the query uses.
    /// May raise an error.
    pub fn rows<'a>(&self, level: &QueryLevel, hits: impl Iterator<Item = Hit<'a>>) -> Vec<Option<Row>> {
        let columns = self.rel.used_columns();
        let is_whole = |&(part, row): &(&Part, usize)| columns.iter().all(|&it| part.value(row, it).is_some());
        let row = |Hit { tid, sampled }| match sampled.filter(is_whole) {
            Some((part, row)) => Some(self.member.sampled_row(&part.packed, row, tid)),
            None => {
                level.budget.spend(FETCH);
                self.member.fetch(tid, &Snapshot::newest())
            }
        };
        hits.map(row).inspect(|_| level.budget.spend(STARTED_WALK)).collect()
    }

    /// PostgreSQL has only a fixed guess for a sub-plan. This is what it makes of the most selective one by itself, now that
    /// its values are known.
    fn listed_selectivity(&self, level: &QueryLevel<'p>) -> f64 {
        let listed =
            self.clauses.iter().filter(|(clause, expr)| clause.expr().has_sub_plan() && !expr.calls_user_function());
        listed.filter_map(|(_, expr)| level.sandbox(|| level.root.selectivity_of(*expr)).ok()).fold(1.0, f64::min)
    }

    /// Holds PostgreSQL's estimate against the evidence.
    pub fn revise(&self, level: &QueryLevel<'p>) -> Result<Revision, Declined> {
        let stock = self.rel.rows();
        let is_unknown = self
            .derived
            .is_none_or(|rows| !rows.is_exact() && self.member.fetched.as_ref().is_some_and(|it| it.hashes.is_empty()));
        if self.clauses.is_empty() && self.policy.is_empty() && is_unknown {
            let Some(reason) = self.rest.or(self.derived.map(|_| Declined::NotSampled)) else {
                return Ok(Revision::inferred(Some(self.rel.tuples()), Source::RowCount));
            };
            let rows = self.rel.tuples() * self.rest_selectivity;
            return Ok(Revision { rows: Some(rows), ..reason.into() });
        }
        let finding = self.finding(level)?;
        let evaluable = self.clauses.iter().map(|(clause, _)| *clause);
        let prior = if self.has_rest() { self.rel.tuples() * level.root.selectivity(evaluable) } else { stock };
        let prior = prior.min(self.rel.tuples() * self.listed_selectivity(level));
        let evidence = Evidence { is_partial: self.has_rest(), ..finding.evidence.clone() };
        Ok(Revision::judge(prior * self.rest_selectivity, finding.cardinality.scaled(self.rest_selectivity), evidence))
    }
}
