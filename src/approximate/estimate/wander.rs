//! Drawing rows one trial at a time, along a [route](super::route) through the tables of a plain inner join.

use super::answer::{Answer, BlockSample};
use super::blocks::Blocks;
use super::route::Route;
use super::start::{LiveRows, Start};
use super::tally::Tally;
use super::{Job, choice};
use crate::approximate::query::Block;
use crate::pg::expr::Expr;
use crate::pg::program::Program;
use crate::pg::tree::{Feature, Source, TableReference};
use crate::pg::{Snapshot, Value, server, subtransaction};
use crate::walk::Walk;
use livesample_core::Random;
use livesample_core::tuning::estimate::{MAX_BYTES, MAX_TRIAL_SHARE, MIN_EXACT_WORK};
use rand::seq::SliceRandom;
use std::rc::Rc;

/// What all trials share.
pub struct Context<'s> {
    pub job: &'s Job<'s>,
    pub block: &'s Block<'s>,
    /// Each with its number in the query.
    pub tables: Vec<(u32, TableReference)>,
    /// The conditions of the joins and of WHERE, all of which a row must meet.
    pub clauses: Vec<Expr<'s>>,
    values: Vec<Program<'s>>,
    pub snapshot: Snapshot,
    pub rng: Random,
    /// What the best other way to the answer is expected to take.
    pub rival_work: f64,
}

impl<'s> Context<'s> {
    /// `None` unless the query has one block, on inner joins of tables and with no subquery.
    pub fn new(job: &'s Job<'s>, rng: Random) -> Option<Self> {
        let [block] = &job.query.blocks[..] else { return None };
        let query = block.original;
        if query.has(Feature::SubLink) {
            return None;
        }
        let from = query.from();
        let tables = from.items.iter().map(|item| match item.source {
            Source::Table(table) if !item.is_nullable => Some((item.number, table)),
            _ => None,
        });
        Some(Context {
            job,
            block,
            tables: tables.collect::<Option<_>>()?,
            clauses: query.planned(Expr::and(query.memory, &from.conditions)).conjuncts(),
            values: block.row_values().into_iter().map(|value| Program::new(query.planned(value))).collect(),
            snapshot: Snapshot::active(),
            rng,
            rival_work: job.exact_work.get(),
        })
    }

    /// `None` if one has no pages that can be read here.
    pub fn open_tables(&self) -> Option<Vec<Rc<Blocks>>> {
        let open = |&(number, table): &(u32, TableReference)| {
            Blocks::open(self.job.query, table, number).ok().filter(|it| it.count() > 0)
        };
        self.tables.iter().map(|table| open(table).map(Rc::new)).collect()
    }

    pub fn is_late(&self) -> bool {
        server::now() >= self.job.goal.deadline
    }

    /// Adds a row to the trial that is under way. `pages` names those that it went through in a ripple join.
    pub fn add(&mut self, tally: &mut Tally, walk: &Walk, pages: impl Iterator<Item = u64>) {
        let values: Vec<Value> = self.values.iter_mut().map(|value| value.run(|var| walk.value(var))).collect();
        tally.add(self.block, &values, walk.weight, std::iter::once(tally.trials).chain(pages));
    }

    fn answer(&self, tally: &Tally, route: &Route) -> Option<Answer> {
        Answer::estimated(self.job, &[BlockSample { tally, draws: route.draws(tally) }])
    }

    pub fn answer_by_live_sample(&mut self, tables: &[Rc<Blocks>]) -> Option<Answer> {
        let [table] = tables else { return None };
        self.answer_by_rows(tables, LiveRows::of(table, &self.snapshot)?)
    }

    /// Makes a trial of each of a sample's rows. `None` if an expression fails on one.
    pub fn answer_by_rows(&mut self, tables: &[Rc<Blocks>], sample: LiveRows) -> Option<Answer> {
        let LiveRows { mut rows, population, is_counted } = sample;
        // Dealt out in the table's order, the batches would be more alike than independent ones.
        rows.shuffle(&mut livesample_core::random::seeded(0));
        let mut tally = Tally::default();
        tally.counted = (is_counted && self.clauses.is_empty() && self.block.keys.is_empty()).then_some(population);
        let trials = rows.len();
        let mut route = Route::new(self, tables, 0, Start::Live(rows, population));
        subtransaction::unless_it_fails(|| (0..trials).for_each(|_| _ = route.trial(self, &mut tally)))?;
        self.answer(&tally, &route)
    }

    /// Whether a condition, key or aggregate uses a column such as `tableoid`.
    pub fn uses_system_column(&self) -> bool {
        let mut used =
            self.clauses.iter().flat_map(|it| it.vars()).chain(self.values.iter().flat_map(|it| it.inputs.clone()));
        used.any(|var| var.column < 0)
    }

    /// What each stage of choosing a route may take.
    pub fn trial_work(&self) -> f64 {
        /// The three stages then leave most of the time for the walks themselves.
        const TIME_SHARE: f64 = 1.0 / 8.0;
        (MAX_TRIAL_SHARE * self.rival_work).min(TIME_SHARE * self.job.time_left())
    }

    /// Runs trials until the goal is met, time or memory is used up, or the rival is nearer.
    pub fn refine(&mut self, tables: &[Rc<Blocks>]) -> Option<Answer> {
        let mut route = choice::best(self, tables);
        let was_ripple = route.is_ripple();
        // Replicates are made of trials, and would lack the error of the hashed pages.
        if was_ripple && self.job.query.has_derived_columns() {
            return None;
        }
        let max_error = self.job.goal.max_error;
        let first = route.work();
        let mut tally = Tally::default();
        let mut best = None;
        let mut planned = MIN_EXACT_WORK / 4.0;
        loop {
            route.run(self, &mut tally, first + planned);
            let answer = self.answer(&tally, &route);
            // A ripple join starts afresh as it grows, and may be cut short.
            best = if was_ripple { self.job.better(best, answer) } else { answer };
            if best.as_ref().is_some_and(|best| self.job.may_stop_at(best)) {
                return best;
            }
            let work = route.work() - first;
            let growth = |best: &Answer| best.progress(1, max_error).draws_needed(None, max_error);
            let needed = work * best.as_ref().map_or(f64::INFINITY, growth);
            // An early error is too rough to give up on, and a ripple join's falls faster than this reckons.
            let patience = self.rival_work * if route.is_ripple() { 2.0 * MAX_TRIAL_SHARE } else { MAX_TRIAL_SHARE };
            let is_dearer = work > self.rival_work || work > patience && needed - work > self.rival_work;
            if is_dearer && self.job.has_time_for(self.rival_work) || tally.bytes() > MAX_BYTES || self.is_late() {
                return best;
            }
            planned = (1.03 * needed).min(2.0 * work).max(1.1 * work);
            if route.grow(self) {
                tally = Tally::default();
            }
        }
    }
}
