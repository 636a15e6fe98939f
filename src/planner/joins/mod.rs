//! The cardinalities of joins, by random walks along the level's join graph.
//!
//! Walks from one table stand for each set of tables on their route, so joins share their first steps. Of the tables that a
//! join can be walked from, the one whose walks vary least is believed.

mod extension;
mod graph;
mod pairs;

use super::evidence::{Declined, Evidence, Revision, Shared, Source, Verdict};
use super::level::QueryLevel;
use crate::pg::planner::{Clause, JoinKind, NewJoin, Rel};
use crate::walk::{Extension, JoinSample, Walk};
use graph::{Edge, JoinGraph, Relids};
use livesample_core::cardinality::Cardinality;
use livesample_core::distinct::Profile;
use livesample_core::random;
use livesample_core::tuning::planner::{
    FIRST_WALKS, GOOD_ERROR, GROUP_WALKS, MAX_STARTS, MAX_WALKS, MIN_BUDGET, TELLING_ERROR, WALK_GROWTH,
};
use rustc_hash::{FxHashMap, FxHasher};
use std::cell::{Cell, OnceCell, RefCell};
use std::hash::{Hash, Hasher};
use std::rc::Rc;

/// All that a step depends on: where it leads, and by which clauses.
type StepKey<'p> = (Edge, Vec<Clause<'p>>);

/// The walks for one set of tables from one start.
#[derive(Clone)]
struct Walked {
    start: usize,
    size: usize,
    sample: Rc<JoinSample>,
    cardinality: Cardinality,
    /// What taking them all the way from their start comes to.
    work: f64,
}

impl Walked {
    /// The relative error. Where the prior estimate is the higher, it is the upper limit that must come down too.
    fn doubt(&self, prior: f64) -> f64 {
        let rows = self.cardinality;
        rows.relative_error().max((rows.high.min(prior) - rows.rows) / rows.rows.max(1.0) / 3.0)
    }
}

/// What is known of one join.
#[derive(Clone)]
struct Found {
    walked: Result<Walked, Declined>,
    cardinality: Option<(Cardinality, Evidence)>,
    /// An estimate that is likely to beat PostgreSQL's, but has no limits.
    guess: Option<(f64, Source)>,
}

#[derive(Default)]
pub struct Joins<'p> {
    graph: OnceCell<Option<JoinGraph<'p>>>,
    extensions: RefCell<FxHashMap<StepKey<'p>, Shared<RefCell<Extension<'p>>>>>,
    walked: RefCell<FxHashMap<(usize, Relids), Walked>>,
    found: RefCell<FxHashMap<Relids, Found>>,
    /// What PostgreSQL first expected of the joins that have been checked.
    stock: RefCell<FxHashMap<Relids, f64>>,
    /// In the second search: each join's rows.
    planned: RefCell<FxHashMap<Relids, f64>>,
    /// The selectivity of the clauses between two tables, for the joins that walks do not reach.
    pair_selectivities: RefCell<FxHashMap<Relids, f64>>,
    joins_to_come: Cell<usize>,
    /// What is not to be spent during the search.
    reserve: Cell<f64>,
}

impl Joins<'_> {
    /// For a search that makes paths for so many pairs of relations, and is to leave so much of the budget.
    pub fn expect(&self, pairs: usize, reserve: f64) {
        self.reserve.set(reserve);
        // Each join is made from a few pairs, each way round.
        self.joins_to_come.set(pairs / 3);
    }
}

impl<'p> QueryLevel<'p> {
    fn graph(&self) -> Result<&JoinGraph<'p>, Declined> {
        self.joins.graph.get_or_init(|| JoinGraph::new(self)).as_ref().ok_or(Declined::JoinShape)
    }

    /// Checks PostgreSQL's estimate for a join of its plan, with about so much work.
    pub fn revise_join(&self, join: Rel<'p>, allowance: f64) {
        let numbers = self.root.numbers(join);
        let revision = match self.graph() {
            Ok(graph) => {
                let set = graph.set(&numbers);
                self.joins.stock.borrow_mut().entry(set).or_insert(join.rows());
                let floor = self.floor(graph, set).filter(|&floor| floor > join.rows());
                self.find(graph, set, allowance, join.rows())
                    .revise(join.rows(), floor.map(|rows| (rows, Source::LargerJoin)))
            }
            Err(reason) => reason.into(),
        };
        self.revise(numbers, revision);
    }

    /// Sets the cardinality of a join of the second search, before any larger one is made from it.
    pub fn size_join(&self, join: &NewJoin) {
        let Ok(graph) = self.graph() else { return };
        if let Some(parents) = join.parent_numbers() {
            return self.size_partition_join(graph.set(&parents), join);
        }
        let numbers = join.numbers();
        let set = graph.set(&numbers);
        // GEQO makes the same join many times.
        if let Some(&rows) = self.joins.planned.borrow().get(&set) {
            return join.set_rows(rows);
        }
        let to_come = self.joins.joins_to_come.replace(self.joins.joins_to_come.get().saturating_sub(1));
        let by_pairs = self.rows_by_pairs(graph, join).map(|rows| (rows, Source::SmallerJoins));
        let prior = by_pairs.as_ref().map_or(join.rows(), |(rows, _)| *rows);
        let inferred =
            self.floor(graph, set).filter(|&floor| floor > prior).map(|rows| (rows, Source::LargerJoin)).or(by_pairs);
        let allowance = ((self.budget.left() - self.joins.reserve.get()) / (to_come + 1) as f64).min(MIN_BUDGET);
        let found = self.find(graph, set, allowance, prior);
        let first = self.joins.stock.borrow().get(&set).copied().filter(|_| found.is_telling());
        let revision = found.revise(first.unwrap_or(join.rows()), inferred);
        let rows = revision.rows.unwrap_or(join.rows());
        if set.count_ones() == 2 && join.kind() == Some(JoinKind::Inner) {
            self.joins.pair_selectivities.borrow_mut().insert(set, (rows.max(0.5) / join.input_pairs()).min(1.0));
        }
        self.joins.planned.borrow_mut().insert(set, rows);
        self.revise(numbers, Revision { rows: Some(rows), ..revision });
        join.set_rows(rows);
    }

    /// A join of partitions gets their share of its parents' rows.
    fn size_partition_join(&self, parents: Relids, join: &NewJoin) {
        let Some(&all) = self.joins.planned.borrow().get(&parents) else { return };
        let numbers = join.numbers();
        let partitions = numbers.iter().filter_map(|&number| self.root.rel(number));
        let shares: f64 = partitions.map(|rel| rel.rows() / self.root.base_of(rel).rows()).sum();
        let rows = all * shares / numbers.len() as f64;
        self.revise(numbers, Revision::inferred(Some(rows), Source::OtherPartitions));
        join.set_rows(rows);
    }

    /// An inner join's rows, if all its clauses are between pairs of tables whose joins are known.
    fn rows_by_pairs(&self, graph: &JoinGraph, join: &NewJoin) -> Option<f64> {
        let known = self.joins.pair_selectivities.borrow();
        let tables =
            |clause: Clause| graph.set(&clause.expr().vars().iter().map(|var| var.relation).collect::<Vec<_>>());
        let mut pairs: Vec<Relids> = join.clauses().map(tables).collect();
        pairs.sort_unstable();
        pairs.dedup();
        if join.kind() != Some(JoinKind::Inner) || pairs.is_empty() {
            return None;
        }
        Some(join.input_pairs() * pairs.iter().map(|pair| known.get(pair)).product::<Option<f64>>()?)
    }

    /// The fewest rows that a join can have, given the different ones that the walks through all tables pass. Without this
    /// the planner would flee to the joins that there was no budget for, as those would still be estimated at one row.
    fn floor(&self, graph: &JoinGraph<'p>, set: Relids) -> Option<f64> {
        let whole = self.joins.found.borrow().get(&graph.all())?.walked.clone().ok().filter(|_| set != graph.all())?;
        let numbers = graph.numbers(set);
        let hash = |walk: &Walk| {
            let mut hasher = FxHasher::default();
            for &number in &numbers {
                walk.row(number)?.tid().hash(&mut hasher);
            }
            Some(hasher.finish())
        };
        let stride = whole.sample.walks().len().div_ceil(GROUP_WALKS).max(1);
        let profile = Profile::of_hashes(whole.sample.walks().step_by(stride).filter_map(hash));
        Some(profile.at_least(whole.cardinality.low))
    }

    /// Up to `size` walks through the level's whole FROM clause.
    pub fn sample_of_all(&self, size: usize) -> Shared<JoinSample> {
        let graph = self.graph()?;
        let all = graph.all();
        let best = if graph.rels.len() == 1 { 0 } else { self.find(graph, all, 0.0, 0.0).walked?.start };
        Ok(self.walk(graph, best, all, size)?.sample)
    }

    fn find(&self, graph: &JoinGraph<'p>, set: Relids, allowance: f64, prior: f64) -> Found {
        let is_improvable = |walked: &Walked| walked.doubt(prior) > GOOD_ERROR && allowance > 2.0 * walked.work;
        if let Some(found) =
            self.joins.found.borrow().get(&set).filter(|it| !it.walked.as_ref().is_ok_and(is_improvable))
        {
            return found.clone();
        }
        let mut found = Found { walked: Err(Declined::OutOfBudget), cardinality: None, guess: None };
        if self.budget.left() <= self.joins.reserve.get() {
            return found;
        }
        if let Some(sides) = graph.full_join(set) {
            found.cardinality = self.full_join(graph, sides).ok().map(|rows| (rows, Source::Walks.into()));
        } else {
            found.walked = self.best_walks(graph, set, allowance, prior);
        }
        if let Ok(Walked { sample, cardinality, .. }) = &found.walked {
            found.cardinality =
                Some((*cardinality, Evidence::counted(Source::Walks, sample.independent(), sample.begun)));
        }
        if set.count_ones() == 2 && graph.starts(set).is_ok_and(|starts| starts.len() == 2) {
            self.consult_pair(graph, set, &mut found);
        }
        self.joins.found.borrow_mut().insert(set, found.clone());
        found
    }

    /// For an inner join of two tables, what else there is to go by.
    fn consult_pair(&self, graph: &JoinGraph<'p>, set: Relids, found: &mut Found) {
        let rels: Vec<Rel> = graph::positions(set).map(|at| graph.rels[at]).collect();
        let error = found.cardinality.as_ref().map_or(f64::INFINITY, |(rows, _)| rows.relative_error());
        if error == 0.0 {
            return;
        }
        let clauses = self.root.join_clauses(&[rels[0].number()], rels[1]);
        match pairs::by_sketches(self, &clauses) {
            Some((rows, false)) if rows.relative_error() < error => {
                found.cardinality = Some((rows, Source::Sketches.into()))
            }
            Some((rows, _)) if error > TELLING_ERROR => {
                found.guess = Some((rows.rows.max(rows.error), Source::Sketches))
            }
            None if error > TELLING_ERROR => {
                if let (Ok(left), Ok(right)) = (self.base_rel(rels[0]), self.base_rel(rels[1])) {
                    found.guess =
                        pairs::by_joint_keys(self, [&left, &right], &clauses).map(|it| (it, Source::JointKeys));
                }
            }
            _ => {}
        }
    }

    /// Tries a few starts, and then takes more walks from the best for as long as that is needed and affordable.
    fn best_walks(&self, graph: &JoinGraph<'p>, set: Relids, allowance: f64, prior: f64) -> Result<Walked, Declined> {
        let limit = self.budget.spent() + allowance;
        let error = |walked: &Walked| walked.doubt(prior);
        // The width of the limits at one size, as it shrinks with the root of that.
        let order = |walked: &Walked| {
            ((walked.cardinality.high - walked.cardinality.low) * (walked.size as f64).sqrt()).to_bits()
        };
        let mut best = Err(Declined::NoStart);
        for start in self.likely_starts(graph, set)?.into_iter().take(MAX_STARTS) {
            if best.as_ref().is_ok_and(|best| error(best) <= GOOD_ERROR || self.budget.spent() + best.work > limit) {
                break;
            }
            best = match (best, self.walk(graph, start, set, FIRST_WALKS)) {
                (Ok(best), Ok(next)) => Ok(std::cmp::min_by_key(best, next, order)),
                (Ok(best), Err(_)) => Ok(best),
                (Err(_), next) => next,
            };
        }
        let mut best = best?;
        while error(&best) > GOOD_ERROR && best.size < MAX_WALKS {
            let affordable = (limit - self.budget.spent()) / best.work.max(1.0);
            let needed = (error(&best) / GOOD_ERROR).powi(2) * 1.2;
            let growth = needed.max(2.0).min(affordable).min(2.0 * WALK_GROWTH as f64);
            if growth < 1.5 {
                break;
            }
            best = self.walk(graph, best.start, set, ((best.size as f64 * growth) as usize).min(MAX_WALKS))?;
        }
        Ok(best)
    }

    /// The most promising first.
    fn likely_starts(&self, graph: &JoinGraph<'p>, set: Relids) -> Result<Vec<usize>, Declined> {
        let mut starts = graph.starts(set)?;
        starts
            .sort_by_cached_key(|&start| graph.route(start, set).map_or(u64::MAX, |(_, variance)| variance.to_bits()));
        Ok(starts)
    }

    fn walk(&self, graph: &JoinGraph<'p>, start: usize, set: Relids, size: usize) -> Result<Walked, Declined> {
        let mut visited: Relids = 1 << start;
        let mut walked =
            self.remember(start, visited, size, 0.0, || self.base_rel(graph.rels[start])?.starts(self, size))?;
        for edge in graph.route(start, set)?.0 {
            let from = walked.sample.clone();
            if from.walks().len() == 0 && !from.is_whole() {
                return Err(Declined::NoStart);
            }
            let step = || self.step(graph, &from, visited, edge, size);
            walked = self.remember(start, visited | 1 << edge.to, size, walked.work, step)?;
            visited |= 1 << edge.to;
        }
        Ok(walked)
    }

    /// The walks for a set, which are taken only if there are not enough yet.
    fn remember(
        &self,
        start: usize,
        set: Relids,
        size: usize,
        work_before: f64,
        take: impl FnOnce() -> Result<JoinSample, Declined>,
    ) -> Result<Walked, Declined> {
        if let Some(known) =
            self.joins.walked.borrow().get(&(start, set)).filter(|it| it.size >= size || it.sample.is_whole())
        {
            return Ok(known.clone());
        }
        let sample = take()?;
        let work = work_before + sample.work;
        let walked = Walked { start, size, cardinality: sample.cardinality(), sample: Rc::new(sample), work };
        self.joins.walked.borrow_mut().insert((start, set), walked.clone());
        Ok(walked)
    }

    fn step(
        &self,
        graph: &JoinGraph<'p>,
        from: &JoinSample,
        visited: Relids,
        edge: Edge,
        size: usize,
    ) -> Result<JoinSample, Declined> {
        let rel = graph.rels[edge.to];
        let key = (edge, self.root.join_clauses(&graph.numbers(visited), rel));
        let known = self.joins.extensions.borrow().get(&key).cloned();
        let extension = known.unwrap_or_else(|| {
            let new = self.base_rel(rel).and_then(|to| extension::new(self, from, &to, edge.kind, &key.1));
            let new = new.map(|extension| Rc::new(RefCell::new(extension)));
            self.joins.extensions.borrow_mut().insert(key, new.clone());
            new
        })?;
        let rng = &mut random::seeded(visited ^ size as u64);
        let joined = self.sandbox(|| extension.borrow_mut().extend(from, size, rng))?;
        self.budget.spend(joined.work);
        if joined.is_undecided { Err(Declined::NoIndex) } else { Ok(joined) }
    }

    /// The rows of the left join, and those of the other side that have no match.
    fn full_join(&self, graph: &JoinGraph<'p>, [left, right]: [usize; 2]) -> Result<Cardinality, Declined> {
        const SIZE: usize = FIRST_WALKS * WALK_GROWTH * 2;
        let part = |from: usize, edge: Edge| {
            let starts = self.base_rel(graph.rels[from])?.starts(self, SIZE)?;
            Ok(self.step(graph, &starts, 1 << from, edge, SIZE)?.cardinality())
        };
        Ok(part(left, Edge { to: right, kind: JoinKind::Left })?
            .plus(part(right, Edge { to: left, kind: JoinKind::Anti })?))
    }
}

impl Found {
    /// Whether the evidence is better than any guess.
    fn is_telling(&self) -> bool {
        self.cardinality.as_ref().is_some_and(|(rows, _)| rows.relative_error() <= TELLING_ERROR)
    }
    /// Holds the best guess there is, or else PostgreSQL's estimate, against the evidence.
    fn revise(&self, stock: f64, inferred: Option<(f64, Source)>) -> Revision {
        // A guess may only raise the estimate, as nothing bounds it from above.
        let inferred = inferred.filter(|_| !self.is_telling());
        let least = inferred.as_ref().map_or(stock, |(rows, _)| *rows);
        let guess = self.guess.clone().filter(|(rows, _)| *rows > least).or(inferred);
        let prior = guess.as_ref().map_or(stock, |(rows, _)| *rows);
        let judged = self.cardinality.clone().map(|(rows, evidence)| Revision::judge(prior, rows, evidence));
        match (judged, guess) {
            (Some(judged), Some((_, source))) if judged.evidence.verdict == Verdict::Kept => {
                Revision { evidence: source.into(), ..judged }
            }
            (Some(judged), _) => judged,
            (None, Some((rows, source))) => Revision::inferred(Some(rows), source),
            (None, None) => match self.walked.as_ref().err().copied().unwrap_or(Declined::NoStart) {
                // No walk got there, so it may well be empty.
                Declined::NoStart => Revision {
                    found: Some(Cardinality::of_sample(0.0, 0.0, f64::INFINITY)),
                    ..Declined::NoStart.into()
                },
                reason => reason.into(),
            },
        }
    }
}
