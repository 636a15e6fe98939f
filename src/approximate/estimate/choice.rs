//! Choosing a route by trial walks: the one that would need the least work for the same error.
//!
//! Trials alone would favour a route that has not yet met its own worst case, such as one that starts from customers when
//! one of them has a third of the orders. So the winner is also asked what weight it would give to rows that were found
//! from the [driver](crate::approximate::query::Block::driver), where that customer's are common.

use super::blocks::Blocks;
use super::route::{Route, clauses_for};
use super::start::Start;
use super::tally::Tally;
use super::wander::Context;
use crate::walk::Walk;
use livesample_core::estimate::Confidence;
use rand::seq::IndexedRandom;
use std::rc::Rc;

/// For an error of 5%: each route's work in the first round, the rows to check the winner by, and the work to find those.
/// A smaller error is worth more of each.
const FIRST_WORK: f64 = 250.0;
const WITNESSES: f64 = 80.0;
const WITNESS_WORK: f64 = 8000.0;
/// A round drops routes once it takes this share of the work that the best would need. A hasty choice costs far more.
const SHARE_OF_NEED: f64 = 1.0 / 32.0;
/// With fewer trials that found a row, an error says little about a route.
const MIN_TELLING_HITS: u64 = 5;

struct Entrant<'s> {
    route: Route<'s>,
    tally: Tally,
    /// The work before its first trial.
    built: f64,
    /// The square of its error, times the work that brought that about.
    score: f64,
    is_checked: bool,
}

impl<'s> Entrant<'s> {
    fn new(route: Route<'s>) -> Self {
        Entrant { built: route.work(), route, tally: Tally::ungrouped(), score: f64::INFINITY, is_checked: false }
    }

    fn work(&self) -> f64 {
        self.route.work() - self.built
    }

    fn run(&mut self, context: &mut Context, work: f64) {
        self.route.run(context, &mut self.tally, self.built + work);
        let groups = self.tally.estimates(context.block, &self.route.draws(&self.tally), Confidence::PLAIN);
        let errors = groups.iter().flat_map(|group| &group.aggregates).flatten().map(|it| it.estimate.error());
        self.score = errors.max_by(f64::total_cmp).unwrap_or(f64::INFINITY).powi(2) * self.work();
    }

    /// The witnesses' weights sum to an estimate of the join's size.
    fn check(&mut self, context: &mut Context, witnesses: &[Walk]) {
        /// A plain error is two standard errors.
        const SPREAD: f64 = 4.0;
        let work_per_trial = self.work() / self.tally.trials as f64;
        let size: f64 = witnesses.iter().map(|walk| walk.weight).sum();
        let square: f64 = witnesses.iter().map(|walk| walk.weight * self.route.weight_of(walk, context)).sum();
        self.score = self.score.max(SPREAD * (square / (size * size) - 1.0) * work_per_trial);
        self.is_checked = true;
    }

    /// One row of each trial that finds any, weighted to stand for them all.
    fn witnesses(&mut self, context: &mut Context, effort: f64) -> Vec<Walk> {
        let (mut witnesses, most_work) = (Vec::new(), (WITNESS_WORK * effort).min(context.trial_work()));
        while (witnesses.len() as f64) < WITNESSES * effort && self.work() < most_work && !context.is_late() {
            let walks = self.route.trial(context, &mut self.tally);
            if let Ok(mut witness) = walks.choose_weighted(&mut context.rng, |walk| walk.weight).cloned() {
                witness.weight = walks.iter().map(|walk| walk.weight).sum();
                witnesses.push(witness);
            }
        }
        witnesses.iter_mut().for_each(|walk| walk.weight /= self.tally.trials as f64);
        self.is_checked = true;
        witnesses
    }
}

/// First those that start from the driver. A ripple join is only tried from there, as it then hashes the least.
fn routes<'s>(context: &mut Context<'s>, tables: &[Rc<Blocks>]) -> Vec<Route<'s>> {
    let mut order: Vec<usize> = (0..tables.len()).collect();
    order.sort_by_key(|&at| (tables[at].number != context.block.driver.path[0], std::cmp::Reverse(tables[at].count())));
    let mut routes = Vec::new();
    for &first in &order {
        let own = clauses_for(&context.clauses, tables[first].number, &[]);
        let index = Start::index(&tables[first], &own, &mut context.rng);
        let spatial = Start::spatial(&tables[first], &own, &mut context.rng);
        for start in index.into_iter().chain(spatial).chain([Start::Heap(tables[first].clone())]) {
            let route = Route::new(context, tables, first, start);
            routes.extend((first == order[0] || !route.is_ripple()).then_some(route));
        }
    }
    routes
}

/// The trials are not used again, as the winner's are likely to have been lucky.
pub fn best<'s>(context: &mut Context<'s>, tables: &[Rc<Blocks>]) -> Route<'s> {
    let mut entrants: Vec<Entrant> = routes(context, tables).into_iter().map(Entrant::new).collect();
    let effort = (0.05 / context.job.goal.max_error).clamp(0.5, 5.0);
    let is_join = tables.len() > 1 && entrants.len() > 1;
    let witnesses = if is_join { entrants[0].witnesses(context, effort) } else { Vec::new() };
    let by_score = |left: &Entrant, right: &Entrant| left.score.total_cmp(&right.score);
    let (mut running, mut work) = (entrants.len(), FIRST_WORK * effort);
    while running > 1 {
        entrants[..running].iter_mut().for_each(|entrant| entrant.run(context, work));
        entrants[..running].sort_by(by_score);
        let needed = entrants[0].score / context.job.goal.max_error.powi(2);
        let is_telling = entrants[0].route.hits >= MIN_TELLING_HITS && work * running as f64 >= needed * SHARE_OF_NEED;
        work *= 2.0;
        if work * running as f64 > context.trial_work().min(32.0 * WITNESS_WORK) || context.is_late() {
            break;
        } else if is_telling {
            running = running.div_ceil(2);
        }
    }
    while !witnesses.is_empty() && !entrants[0].is_checked {
        let before = entrants[0].score;
        entrants[0].check(context, &witnesses);
        if entrants[0].score > before {
            entrants.sort_by(by_score);
        }
    }
    entrants.swap_remove(0).route
}
