//! Estimating joins by random walks.
//!
//! The planner tries each way of making a join from two parts. Whenever the second part is one table, the walks of the
//! first go a step further; so they follow the planner's own clauses, and only join orders that it holds to be valid. Of
//! the starts that a join can be reached from, the one whose walks vary least is believed.

use super::evidence::{Declined, Evidence, NOT_ALLOWED, NOT_EVALUABLE, OUT_OF_BUDGET};
use super::level::Level;
use super::sketches::Sketched;
use super::walks::{Outcome, Walks};
use crate::pg::expr::Expr;
use crate::pg::planner::{Clause, Join, Rel, Seeded};
use crate::walk::{self, Step};
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// Walks are doubled from this many until their relative error is good enough, or they have done their share of work.
const FIRST_WALKS: usize = 32;
const MOST_WALKS: usize = 1024;
const GOOD_ERROR: f64 = 0.13;
/// The pages and rows that may be read to refine a join's estimate, for each unit of its cost, and at most. A query has
/// many partial joins, of which its plan uses few, but only one whole.
const READS_PER_COST: f64 = 0.02;
const READS_PER_COST_OF_WHOLE: f64 = 0.15;
const MOST_READS: f64 = 2500.0;
/// What a join's row costs those above it, beside what the planner thinks that the join costs.
const COST_PER_ROW: f64 = 0.05;
/// Fewer survivors than this are weighed against the server's estimate.
const FEW_SURVIVORS: usize = 3;
/// The starts whose walks are kept for larger joins.
const KEPT_STARTS: usize = 2;

/// What is known of one set of relations.
#[derive(Default)]
struct Known {
    /// The best first.
    walks: Vec<(Rc<Walks>, Outcome)>,
    tried: Vec<u32>,
    /// What refining them has read.
    reads: usize,
    /// The estimate without walks, and its source if it is not the server's own.
    prior: Option<(f64, Option<&'static str>)>,
    sketched: Option<Sketched>,
    declined: Option<Declined>,
}

#[derive(Default)]
pub struct Joins {
    /// By the numbers of the relations, as GEQO makes the same join many times.
    known: RefCell<FxHashMap<Vec<u32>, Known>>,
    /// The selectivity of the clauses between two tables, for the joins that walks do not reach.
    pairs: RefCell<FxHashMap<[u32; 2], f64>>,
    again: Cell<bool>,
}

impl Joins {
    /// The best walks for the largest join.
    pub fn largest(&self, relations: usize) -> Option<Rc<Walks>> {
        let known = self.known.borrow();
        let (_, known) = known
            .iter()
            .filter(|(numbers, _)| numbers.len() >= relations)
            .max_by_key(|(numbers, _)| (numbers.len(), *numbers))?;
        known.walks.first().map(|(walks, _)| walks.clone())
    }
}

impl Level {
    /// True if the paths were made again.
    pub fn join_paths_made(&self, join: &Join) -> bool {
        if self.joins.again.get() {
            return false;
        }
        let numbers = self.root.numbers(join.rel);
        let known = self.joins.known.borrow_mut().remove(&numbers);
        let (first, mut known) = (known.is_none(), known.unwrap_or_default());
        let is_pair = join.outer.number() != 0 && join.inner.number() != 0;
        known.prior.get_or_insert_with(|| {
            self.rows_by_pairs(join).map_or((join.rel.rows(), None), |rows| (rows, Some("walks of smaller joins")))
        });
        if let Err(reason) = self.walk(join, is_pair && first, &mut known) {
            known.declined.get_or_insert(reason);
        }
        if first && is_pair && join.kind() == Some(walk::Join::Inner) {
            known.sketched = self.join_by_sketches(join);
        }
        let (rows, evidence) = known.estimate();
        let ours = !evidence.source.starts_with("PostgreSQL");
        self.explain(|| numbers.clone(), || evidence);
        self.joins.known.borrow_mut().insert(numbers, known);
        if !ours {
            return false;
        }
        let before = join.rel.rows();
        join.rel.set_join_rows(rows);
        if !is_pair || join.kind() != Some(walk::Join::Inner) {
            return false;
        }
        let selectivity = (rows.max(0.5) / (join.outer.rows() * join.inner.rows())).min(1.0);
        let mut pair = [join.outer.number(), join.inner.number()];
        pair.sort_unstable();
        self.joins.pairs.borrow_mut().insert(pair, selectivity);
        // Hash and merge joins are costed from their clauses. These stay as they are, for the larger joins to use too.
        Seeded::default().seed(self.root, &join.clauses().0, selectivity);
        let again = first && !(0.5..2.0).contains(&(join.rel.rows() / before));
        if again {
            self.joins.again.set(true);
            join.make_paths_again(self.root);
            self.joins.again.set(false);
        }
        again
    }

    /// An inner join's rows, if all its clauses are between pairs of tables whose joins are known.
    fn rows_by_pairs(&self, join: &Join) -> Option<f64> {
        let pairs = self.joins.pairs.borrow();
        (join.kind() == Some(walk::Join::Inner) && !pairs.is_empty()).then_some(())?;
        let pair = |clause: &Clause| {
            let mut numbers: Vec<u32> = clause.expr().vars().iter().map(|var| var.relation).collect();
            numbers.sort_unstable();
            numbers.dedup();
            <[u32; 2]>::try_from(numbers).ok()
        };
        let mut joined: Vec<[u32; 2]> = join.clauses().0.iter().map(pair).collect::<Option<_>>()?;
        joined.sort_unstable();
        joined.dedup();
        let selectivity: f64 = joined.iter().map(|pair| pairs.get(pair)).product::<Option<f64>>()?;
        (!joined.is_empty()).then(|| join.outer.rows() * join.inner.rows() * selectivity)
    }

    fn walk(&self, join: &Join, new_pair: bool, known: &mut Known) -> Result<(), Declined> {
        if known.walks.first().is_some_and(|(_, outcome)| outcome.error <= GOOD_ERROR) {
            return Ok(());
        } else if self.budget.reads_left() == 0 {
            return Err(OUT_OF_BUDGET.into());
        } else if join.is_inner_unique() && join.outer.rows() <= 1.0 && join.rel.rows() <= 1.0 && self.root.width() == 2
        {
            return Err("one row at most meets one row at most".into());
        } else if join.is_full() {
            return if new_pair { self.full_join(join, known) } else { Ok(()) };
        }
        let kind = join.kind().ok_or("walks cannot start on the inner side of an outer or semi join")?;
        let mut ways = vec![(join.outer, join.inner)];
        if new_pair && kind == walk::Join::Inner {
            // The planner will try this next. Where it leads to a unique key it needs the fewer walks.
            ways.insert(
                if join.is_inner_unique() && join.inner.rows() > FIRST_WALKS as f64 { 1 } else { 0 },
                (join.inner, join.outer),
            );
        }
        let walked: Vec<_> = ways.into_iter().map(|(from, to)| self.walk_on(join, kind, from, to, known)).collect();
        self.refine(join, known)?;
        if new_pair
            && kind == walk::Join::Inner
            && known.walks.first().is_none_or(|(_, outcome)| outcome.error > 0.0 && outcome.survivors < FEW_SURVIVORS)
        {
            known.prior = self
                .rows_by_joint_keys(join)
                .map(|rows| (rows, Some("sample: the keys' distinct values")))
                .or(known.prior);
        }
        walked.into_iter().collect()
    }

    /// Takes the walks of `from` on to `to`, from each start that has not been tried.
    fn walk_on(&self, join: &Join, kind: walk::Join, from: Rel, to: Rel, known: &mut Known) -> Result<(), Declined> {
        if to.number() == 0 {
            return Err("walks cannot lead into a join".into());
        }
        for before in self.walks_of(from)? {
            if known.tried.contains(&before.start)
                || known.walks.first().is_some_and(|(_, outcome)| outcome.error <= GOOD_ERROR)
            {
                continue;
            }
            known.tried.push(before.start);
            let walks = Rc::new(self.extend(&before, join, kind, to)?);
            let outcome = self.run(&walks, FIRST_WALKS)?;
            known.add(walks, outcome);
        }
        Ok(())
    }

    fn walks_of(&self, rel: Rel) -> Result<Vec<Rc<Walks>>, Declined> {
        let numbers = self.root.numbers(rel);
        if rel.number() != 0 && !self.joins.known.borrow().contains_key(&numbers) {
            let walks = Rc::new(Walks::from_table(&*self.subject(rel)?));
            let known = Known { walks: vec![(walks.clone(), walks.outcome())], ..Known::default() };
            self.joins.known.borrow_mut().insert(numbers.clone(), known);
        }
        let all = self.joins.known.borrow();
        let known = all.get(&numbers).ok_or("a part of it has no estimate")?;
        match &known.declined {
            Some(reason) if known.walks.is_empty() => Err(reason.clone()),
            _ => Ok(known.walks.iter().map(|(walks, _)| walks.clone()).collect()),
        }
    }

    /// The clauses in the form for evaluating them, if all can be and the user may read their columns. May raise an error.
    pub fn evaluable(&self, exprs: impl IntoIterator<Item = Expr>) -> Result<Vec<Expr>, Declined> {
        let exprs: Vec<Expr> =
            exprs.into_iter().map(|expr| self.root.evaluable(expr)).collect::<Option<_>>().ok_or(NOT_EVALUABLE)?;
        let is_readable = |var: &crate::pg::expr::Var| {
            self.root.rel(var.relation).is_some_and(|rel| self.root.may_read(rel, [var.column]))
        };
        if exprs.iter().all(|expr| expr.vars().iter().all(is_readable)) { Ok(exprs) } else { Err(NOT_ALLOWED.into()) }
    }

    fn extend(&self, before: &Rc<Walks>, join: &Join, kind: walk::Join, to: Rel) -> Result<Walks, Declined> {
        let (target, (on, after)) = (self.subject(to)?, join.clauses());
        if kind != walk::Join::Inner && (target.rest.is_some() || target.scale > 1.0) {
            return Err(NOT_EVALUABLE.into());
        }
        target.open_indexes();
        let step = self.attempt(|| {
            let mut on = self.evaluable(on.iter().map(|clause| clause.expr()))?;
            on.extend(&target.filter);
            let after = self.evaluable(after.iter().map(|clause| clause.expr()))?;
            Step::new(kind, target.accesses(&on), &on, &after).ok_or(Declined::from("no index leads to the inner side"))
        })??;
        Ok(before.extend(step, target.rest.unwrap_or(1.0) * target.scale))
    }

    pub fn run(&self, walks: &Walks, count: usize) -> Result<Outcome, Declined> {
        let before = walks.work();
        let ran = self.attempt(|| walks.run(count));
        // Setting a step up and running it take about as long as so many reads.
        const OVERHEAD: usize = 32;
        self.budget.spend_reads(walks.work() - before + OVERHEAD);
        ran.map(|()| walks.outcome())
    }

    /// Whether more walks are worth it, beside what the join will cost. It has some.
    fn may_read_more(&self, join: &Join, known: &Known) -> bool {
        let is_whole = self.root.numbers(join.rel).len() == self.root.width();
        let rate = if is_whole { READS_PER_COST_OF_WHOLE } else { READS_PER_COST };
        let allowed = (join.rel.cost() + known.walks[0].1.rows * COST_PER_ROW) * rate;
        (known.reads as f64) < allowed.min(MOST_READS) && self.budget.reads_left() > 0
    }

    /// Doubles the best walks for as long as that is needed and worth it.
    fn refine(&self, join: &Join, known: &mut Known) -> Result<(), Declined> {
        while let Some((walks, outcome)) =
            known.walks.iter().find(|(walks, outcome)| !walks.are_exhausted() && outcome.begun < MOST_WALKS).cloned()
            && known.walks[0].1.error > GOOD_ERROR
            && self.may_read_more(join, known)
        {
            known.walks.retain(|(other, _)| !Rc::ptr_eq(other, &walks));
            let left = self.budget.reads_left();
            let outcome = self.run(&walks, (2 * outcome.begun).max(FIRST_WALKS))?;
            known.reads += left - self.budget.reads_left();
            known.add(walks, outcome);
        }
        Ok(())
    }

    /// The rows of the left join, and those of the other side that have no match.
    fn full_join(&self, join: &Join, known: &mut Known) -> Result<(), Declined> {
        const WALKS: usize = 8 * FIRST_WALKS;
        let mut rows = 0.0;
        for (kind, from, to) in [(walk::Join::Left, join.outer, join.inner), (walk::Join::Anti, join.inner, join.outer)]
        {
            for before in self.walks_of(from)? {
                rows += self.run(&self.extend(&before, join, kind, to)?, WALKS)?.rows;
            }
        }
        known.prior = Some((rows, Some("walks")));
        Ok(())
    }

    /// The server's formula for an equi-join, but with the distinct values of all key columns together.
    fn rows_by_joint_keys(&self, join: &Join) -> Option<f64> {
        let subjects = [self.subject(join.outer).ok()?, self.subject(join.inner).ok()?];
        let distinct = self.attempt(|| {
            let clauses = self
                .evaluable(join.clauses().0.iter().map(|clause| clause.expr()))
                .ok()
                .filter(|clauses| clauses.len() > 1)?;
            let sides: Vec<[Expr; 2]> = clauses
                .iter()
                .map(|clause| Some(clause.as_hashable()?.map(|(side, _)| side)))
                .collect::<Option<_>>()?;
            let distinct = |subject: &Rc<super::subject::Subject>| {
                let is_own = |side: &Expr| side.vars().iter().all(|var| var.relation == subject.rel.number());
                let keys: Vec<Expr> =
                    sides.iter().map(|sides| sides.iter().copied().find(is_own)).collect::<Option<_>>()?;
                let (profile, population) = subject.profile(self, &keys, false);
                Some(profile.estimate(population))
            };
            Some(distinct(&subjects[0])?.max(distinct(&subjects[1])?))
        });
        Some(join.outer.rows() * join.inner.rows() / distinct.ok()??.max(1.0))
    }
}

impl Known {
    fn add(&mut self, walks: Rc<Walks>, outcome: Outcome) {
        let badness = |outcome: &Outcome| (outcome.error, outcome.resolution);
        let at = self.walks.partition_point(|(_, other)| badness(other) <= badness(&outcome));
        self.walks.insert(at, (walks, outcome));
        self.walks.truncate(KEPT_STARTS);
    }

    fn estimate(&self) -> (f64, Evidence) {
        let (mut prior, mut source) = self.prior.unwrap_or_default();
        if let Some(Sketched { rows, error, is_filtered }) = self.sketched {
            let walks = self.walks.first().map_or(f64::INFINITY, |(_, outcome)| outcome.error);
            if !is_filtered && error < rows * walks.min(0.5) {
                return (rows, Evidence { source: "sketches".into(), counts: None });
            }
            // Otherwise they stand in for the server's estimate, where they can tell that it is wrong.
            if (prior - rows).abs() > 2.0 * error {
                (prior, source) = (rows.max(error), Some("sketches"));
            }
        }
        let by_walks = |source: &str, outcome: &Outcome| Evidence::new(source, outcome.survivors, outcome.begun);
        match (
            self.walks.first().map(|(_, outcome)| outcome).filter(|outcome| outcome.begun > 0 || outcome.error == 0.0),
            source,
        ) {
            (Some(outcome), _) if outcome.error == 0.0 || outcome.survivors >= FEW_SURVIVORS => {
                (outcome.rows, by_walks("walks", outcome))
            }
            (Some(outcome), _) if outcome.survivors > 0 => {
                let prior = prior.clamp(outcome.rows / 4.0, outcome.rows * 4.0);
                ((outcome.rows * prior).sqrt(), by_walks("walks, with PostgreSQL's statistics", outcome))
            }
            (Some(outcome), _) if prior > outcome.resolution => {
                (outcome.resolution, by_walks("walks: an upper bound", outcome))
            }
            (_, Some(source)) => (prior, Evidence { source: source.into(), counts: None }),
            (Some(outcome), None) => (
                prior,
                Evidence {
                    counts: Some((0, outcome.begun)),
                    ..Evidence::stock("no walk survived, which fits its estimate")
                },
            ),
            (None, None) => (
                prior,
                Evidence::stock(self.declined.as_deref().unwrap_or("no sampled row passes the filters to start from")),
            ),
        }
    }
}
