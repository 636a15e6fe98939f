//! Taking the walks for a set of tables, from the start that serves it best.

use super::super::evidence::{Declined, Shared};
use super::super::level::QueryLevel;
use super::extension;
use super::graph::{Edge, JoinGraph, Relids};
use crate::pg::planner::{Clause, JoinKind};
use crate::walk::{Extension, JoinSample};
use livesample_core::cardinality::Cardinality;
use livesample_core::random;
use livesample_core::tuning::planner::{
    FIRST_WALKS, GOOD_ERROR, MAX_STARTS, MAX_WALKS, MIN_BUDGET, MIN_WALKS_FOR_FAN_OUT, ROUTED_PAIR, TELLING_ERROR,
    WALK_GROWTH, WALKED_STEP,
};
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::Rc;

/// All that a step depends on: where it leads, and by which clauses.
type StepKey<'p> = (Edge, Vec<Clause<'p>>);

/// The walks for one set of tables from one start.
#[derive(Clone)]
pub struct Walked {
    pub start: usize,
    size: usize,
    pub sample: Rc<JoinSample>,
    pub cardinality: Cardinality,
    /// What taking them all the way from their start comes to.
    pub work: f64,
}

impl Walked {
    /// The relative error. Where the prior estimate is the higher, it is the upper limit that must come down too.
    pub(super) fn doubt(&self, prior: f64) -> f64 {
        let rows = self.cardinality;
        rows.relative_error().max((rows.high.min(prior) - rows.rows) / rows.rows.max(1.0) / 3.0)
    }
}

/// The steps that have been set up, and the walks that have been taken, by their start and their tables.
#[derive(Default)]
pub struct Walks<'p> {
    extensions: RefCell<FxHashMap<StepKey<'p>, Shared<RefCell<Extension<'p>>>>>,
    walked: RefCell<FxHashMap<(usize, Relids), Walked>>,
}

impl<'p> QueryLevel<'p> {
    /// Tries a few starts, and then takes more walks from the best for as long as that is needed and affordable.
    pub(super) fn best_walks(
        &self,
        graph: &JoinGraph<'p>,
        set: Relids,
        allowance: f64,
        prior: f64,
    ) -> Result<Walked, Declined> {
        let limit = self.budget.spent() + allowance;
        let error = |walked: &Walked| walked.doubt(prior);
        // The walks through all tables are worth the reserve, if so far they say next to nothing.
        let left = |best: &Walked| match set == graph.all() && error(best) > TELLING_ERROR {
            true => self.budget.left_at_most(),
            false => limit - self.budget.spent(),
        };
        // Rows that were found outrank none. Then the width of the limits at one size, as it shrinks with the root of that.
        let order = |Walked { cardinality, size, .. }: &Walked| {
            (cardinality.rows == 0.0, ((cardinality.high - cardinality.low) * (*size as f64).sqrt()).to_bits())
        };
        let affordable = self.budget.left_at_most() / (WALKED_STEP * f64::from(set.count_ones()));
        let first = (affordable as usize).clamp(MIN_WALKS_FOR_FAN_OUT, FIRST_WALKS);
        let mut best = Err(Declined::NoStart);
        for start in self.likely_starts(graph, set)?.into_iter().take(MAX_STARTS) {
            // Where no walk got through, the rows may all hang on a few keys, which only the other side shows.
            let is_too_dear = |best: &Walked| match best.cardinality.rows > 0.0 {
                true => best.work > left(best),
                false => self.budget.spent() > limit + MIN_BUDGET / 2.0,
            };
            if best.as_ref().is_ok_and(|best| error(best) <= GOOD_ERROR || is_too_dear(best)) {
                break;
            }
            best = match (best, self.walk(graph, start, set, first)) {
                (Ok(best), Ok(next)) => Ok(std::cmp::min_by_key(best, next, order)),
                (Ok(best), Err(_)) => Ok(best),
                (Err(_), next) => next,
            };
        }
        let mut best = best?;
        while error(&best) > GOOD_ERROR && best.size < MAX_WALKS {
            let affordable = left(&best) / best.work.max(1.0);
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
        self.budget.spend(ROUTED_PAIR * starts.len() as f64 * f64::from(set.count_ones().pow(2)));
        starts
            .sort_by_cached_key(|&start| graph.route(start, set).map_or(u64::MAX, |(_, variance)| variance.to_bits()));
        Ok(starts)
    }

    pub(super) fn walk(
        &self,
        graph: &JoinGraph<'p>,
        start: usize,
        set: Relids,
        size: usize,
    ) -> Result<Walked, Declined> {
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
            self.joins.walks.walked.borrow().get(&(start, set)).filter(|it| it.size >= size || it.sample.is_whole())
        {
            return Ok(known.clone());
        }
        let sample = take()?;
        let work = work_before + sample.work;
        let walked = Walked { start, size, cardinality: sample.cardinality(), sample: Rc::new(sample), work };
        self.joins.walks.walked.borrow_mut().insert((start, set), walked.clone());
        Ok(walked)
    }

    pub(super) fn step(
        &self,
        graph: &JoinGraph<'p>,
        from: &JoinSample,
        visited: Relids,
        edge: Edge,
        size: usize,
    ) -> Result<JoinSample, Declined> {
        let rel = graph.rels[edge.to];
        let clauses = self.root.join_clauses(&graph.numbers(visited), rel);
        let key = (edge, clauses);
        let known = self.joins.walks.extensions.borrow().get(&key).cloned();
        let extension = known.unwrap_or_else(|| {
            let new = self.base_rel(rel).and_then(|to| extension::new(self, from, &to, edge.kind, &key.1));
            let new = new.map(|extension| Rc::new(RefCell::new(extension)));
            self.joins.walks.extensions.borrow_mut().insert(key, new.clone());
            new
        })?;
        let rng = &mut random::seeded(visited ^ size as u64);
        let joined = self.sandbox(|| extension.borrow_mut().extend(from, size, rng))?;
        self.budget.spend(joined.work);
        if joined.is_undecided { Err(Declined::NoIndex) } else { Ok(joined) }
    }

    /// The rows of the left join, and those of the other side that have no match.
    pub(super) fn full_join(&self, graph: &JoinGraph<'p>, [left, right]: [usize; 2]) -> Result<Cardinality, Declined> {
        const SIZE: usize = FIRST_WALKS * WALK_GROWTH * 2;
        let part = |from: usize, edge: Edge| {
            let starts = self.base_rel(graph.rels[from])?.starts(self, SIZE)?;
            self.step(graph, &starts, 1 << from, edge, SIZE).map(|walks| walks.cardinality())
        };
        Ok(part(left, Edge { to: right, kind: JoinKind::Left })?
            .plus(part(right, Edge { to: left, kind: JoinKind::Anti })?))
    }
}
