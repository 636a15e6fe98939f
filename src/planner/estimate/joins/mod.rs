//! The cardinalities of joins, by random walks along the level's join graph.
//!
//! Walks from one table stand for each set of tables on their route, so joins share their first steps. Of the tables that a
//! join can be walked from, the one whose walks vary least is believed.

mod extension;
mod graph;
mod pairs;
mod walks;

use super::evidence::{Declined, Evidence, Revision, Shared, Source, Verdict};
use super::level::QueryLevel;
use crate::pg::planner::{Clause, JoinKind, NewJoin, Rel};
use crate::walk::{JoinSample, Walk};
use graph::{JoinGraph, Relids};
use livesample_core::cardinality::Cardinality;
use livesample_core::distinct::Profile;
use livesample_core::tuning::planner::{GOOD_ERROR, GROUP_WALKS, MIN_BUDGET, TELLING_ERROR, UNCHECKED_ROWS};
use rustc_hash::{FxHashMap, FxHasher};
use std::cell::{Cell, OnceCell, RefCell};
use std::hash::{Hash, Hasher};
use walks::{Walked, Walks};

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
    walks: Walks<'p>,
    found: RefCell<FxHashMap<Relids, Found>>,
    /// What PostgreSQL first expected of the joins that have been checked.
    stock: RefCell<FxHashMap<Relids, f64>>,
    /// In the second search: each join's rows.
    planned: RefCell<FxHashMap<Relids, f64>>,
    /// The selectivity of the clauses between two tables, for the joins that walks do not reach.
    pair_selectivities: RefCell<FxHashMap<Relids, f64>>,
    joins_to_come: Cell<usize>,
}

impl<'p> QueryLevel<'p> {
    /// For a search that makes paths for so many pairs of relations.
    pub fn expect_search(&self, pairs: usize) {
        // Each join is made from a few pairs, each way round.
        self.joins.joins_to_come.set(pairs / 3);
    }

    fn graph(&self) -> Result<&JoinGraph<'p>, Declined> {
        self.joins.graph.get_or_init(|| JoinGraph::new(self)).as_ref().ok_or(Declined::JoinShape)
    }

    /// Checks the rows that a plan expects of the join of these FROM items, with about so much work.
    pub fn revise_join(&self, numbers: Vec<u32>, prior: f64, allowance: f64) {
        let revision = match self.graph() {
            Ok(graph) => {
                let set = graph.set(&numbers);
                self.joins.stock.borrow_mut().entry(set).or_insert(prior);
                let floor = self.floor(graph, set).filter(|&floor| floor > prior);
                self.find(graph, set, allowance, prior).revise(prior, floor.map(|rows| (rows, Source::LargerJoin)))
            }
            Err(reason) => reason.into(),
        };
        self.revise(numbers, revision);
    }

    /// The rows for a join of the second pass, before any larger one is made from it.
    pub fn size_join(&self, join: &NewJoin) -> Option<f64> {
        let graph = self.graph().ok()?;
        if let Some(parents) = join.parent_numbers() {
            return self.size_partition_join(graph.set(&parents), join);
        }
        let numbers = join.numbers();
        let set = graph.set(&numbers);
        let to_come = self.joins.joins_to_come.replace(self.joins.joins_to_come.get().saturating_sub(1));
        let by_pairs = self.rows_by_pairs(graph, join).map(|rows| (rows, Source::SmallerJoins));
        let prior = by_pairs.as_ref().map_or(join.rows(), |(rows, _)| *rows);
        let inferred =
            self.floor(graph, set).filter(|&floor| floor > prior).map(|rows| (rows, Source::LargerJoin)).or(by_pairs);
        let allowance = (self.budget.left() / (to_come + 1) as f64).min(MIN_BUDGET);
        let found = self.find(graph, set, allowance, prior);
        let first = self.joins.stock.borrow().get(&set).copied().filter(|_| found.is_telling());
        let revision = found.revise(first.unwrap_or(join.rows()), inferred);
        // For one row a nested loop is the cheapest, whatever it runs again for each further one.
        let unchecked = revision.most().unwrap_or(UNCHECKED_ROWS).min(UNCHECKED_ROWS).min(join.input_pairs());
        let likely = revision.rows.unwrap_or(join.rows());
        let rows = if found.is_telling() { likely } else { likely.max(unchecked) };
        if set.count_ones() == 2 && join.kind() == Some(JoinKind::Inner) {
            self.joins.pair_selectivities.borrow_mut().insert(set, (likely.max(0.5) / join.input_pairs()).min(1.0));
        }
        self.joins.planned.borrow_mut().insert(set, rows);
        self.revise(numbers, Revision { rows: Some(likely), ..revision });
        Some(rows)
    }

    /// A join of partitions gets their share of its parents' rows.
    fn size_partition_join(&self, parents: Relids, join: &NewJoin) -> Option<f64> {
        let all = *self.joins.planned.borrow().get(&parents)?;
        let numbers = join.numbers();
        let partitions = numbers.iter().filter_map(|&number| self.root.rel(number));
        let shares: f64 = partitions.map(|rel| self.rows(rel) / self.rows(self.root.base_of(rel)).max(1.0)).sum();
        let rows = all * shares / numbers.len() as f64;
        self.revise(numbers, Revision::inferred(Some(rows), Source::OtherPartitions));
        Some(rows)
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
        let counted = self.turn.and_then(|_| self.counted(&graph.numbers(set))).map(|rows| (rows, Source::Run.into()));
        let mut found = Found { walked: Err(Declined::OutOfBudget), cardinality: counted.clone(), guess: None };
        if self.budget.left() == 0.0 {
            return found;
        }
        if let Some(sides) = graph.full_join(set) {
            found.cardinality = self.full_join(graph, sides).ok().map(|rows| (rows, Source::Walks.into()));
        } else {
            found.walked = self.best_walks(graph, set, allowance, prior);
        }
        if let Ok(Walked { sample, cardinality, .. }) = &found.walked {
            found.cardinality = Some((
                *cardinality,
                Evidence::counted(Source::Walks, sample.independent(), sample.begun.max(sample.independent())),
            ));
        }
        if set.count_ones() == 2 && graph.starts(set).is_ok_and(|starts| starts.len() == 2) {
            self.consult_pair(graph, set, &mut found);
        }
        found.cardinality = counted.or(found.cardinality);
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
                found.guess = pairs::by_joint_keys(self, [rels[0], rels[1]], &clauses).map(|it| (it, Source::JointKeys))
            }
            _ => {}
        }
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
        let judged = self.cardinality.clone().map(|(found, evidence)| {
            let hits = evidence.counts.map_or(0, |counts| counts.hits);
            let judged = Revision::judge(prior, found, evidence);
            let is_unsettled = matches!(judged.evidence.verdict, Verdict::Kept | Verdict::Bounded);
            Revision {
                rows: judged.rows.map(|rows| if is_unsettled { found.draw_from(rows, hits) } else { rows }),
                ..judged
            }
        });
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
