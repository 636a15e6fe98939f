//! Cluster sampling: PostgreSQL's executor runs each block on random pages of its driving table, in growing rounds.

use super::Job;
use super::answer::{Answer, BlockSample};
use super::blocks::Blocks;
use super::tally::Tally;
use crate::approximate::query::{Block, SplitQuery};
use crate::error::Result;
use crate::pg::expr::Expr;
use crate::pg::query::Plan;
use crate::pg::sample_scan::{ChosenPages, PageAddress};
use crate::pg::server::{self, Timestamp};
use crate::pg::tree::{Query, Source};
use crate::pg::{Snapshot, subtransaction, timeout};
use crate::planner;
use livesample_core::Random;
use livesample_core::estimate::{
    Budget, DRAWS_STEP, Draws, Occupancy, Progress, Statistic, StratifiedDraws, next_draws, whole_strata,
};
use livesample_core::tuning::estimate::*;
use rustc_hash::FxHashMap;
use std::ops::Range;

struct BlockSampler<'q> {
    block: &'q Block<'q>,
    table: Blocks,
    /// Gives each row's values, and then the `tableoid` and `ctid` of the driver's row.
    rows: Query<'q>,
    /// The level of that which has the driver in its FROM.
    scanning: Query<'q>,
    tally: Tally,
    occupancy: Occupancy,
}

impl<'q> BlockSampler<'q> {
    fn new(query: &SplitQuery, block: &'q Block<'q>) -> Result<Self> {
        let rows = block.original.ungrouped(&block.row_values());
        let (scanning, address) = row_address(rows, &block.driver.path);
        address.into_iter().for_each(|column| _ = rows.add_output(column));
        Ok(BlockSampler {
            block,
            table: Blocks::open(query, block.driver.table, 1)?,
            rows,
            scanning,
            tally: Tally::default(),
            occupancy: Occupancy::default(),
        })
    }

    fn plan(&self, draws: u64) -> (Plan, f64) {
        let fraction = draws as f64 / self.table.count() as f64;
        self.scanning.set_table_sample(self.block.driver.path[self.block.driver.path.len() - 1], fraction);
        let plan = planner::with_minimum(|| self.rows.plan_serially());
        let work = plan.cost() * WORK_PER_COST + self.tally_work(draws);
        (plan, work)
    }

    /// The work of reading all the block's rows and adding each to its group. Infinite if they must be sorted too.
    fn work_in_full(&self) -> f64 {
        let mut statistics = self.block.aggregates.iter().flat_map(|aggregate| &aggregate.statistics);
        if statistics.any(|statistic| matches!(statistic, Statistic::Percentile(_))) {
            return f64::INFINITY;
        }
        let rows = self.block.original.ungrouped(&self.block.row_values());
        planner::with_minimum(|| rows.plan()).cost() * WORK_PER_COST + self.tally_work(self.table.count())
    }

    /// The work of adding the rows of so many pages to their groups.
    fn tally_work(&self, pages: u64) -> f64 {
        let values = (self.block.keys.len() + self.block.aggregates.len()) as f64;
        let rows_per_page = self.tally.rows as f64 / self.tally.trials.max(1) as f64;
        pages as f64 * rows_per_page * values * WORK_PER_VALUE
    }

    /// Rounds are sized to fit, but nothing foretells the rows of the first, or those of one heavy key.
    fn is_overfull(&self) -> bool {
        self.tally.bytes() > 2 * MAX_BYTES
    }

    /// A page that several trials have drawn is read once, and counts for each.
    fn run(&mut self, plan: &Plan, sequence: &StratifiedDraws, trials: Range<u64>) {
        let mut trials_of: FxHashMap<PageAddress, Vec<u64>> = FxHashMap::default();
        for trial in trials.clone() {
            trials_of.entry(self.table.address(sequence.page(trial, self.table.count()))).or_default().push(trial);
        }
        let mut chosen = ChosenPages::new();
        trials_of.keys().for_each(|address| chosen.entry(address.table).or_default().push(address.page));
        chosen.values_mut().for_each(|pages| pages.sort_unstable());
        let weight = self.table.count() as f64;

        plan.run_on_pages(&chosen, |row| {
            let [values @ .., table, tid] = row else { return };
            if self.is_overfull() {
                return;
            }
            for &trial in PageAddress::of(*table, *tid).and_then(|page| trials_of.get(&page)).into_iter().flatten() {
                self.tally.add(self.block, values, weight, std::iter::once(trial));
            }
        });
        let snapshot = Snapshot::active();
        for trial in trials.start..trials.end.min(SURVEYED_PAGES) {
            self.occupancy.note(self.table.occupancy(sequence.page(trial, self.table.count()), &snapshot));
        }
        self.tally.trials = trials.end;
    }
}

/// The level at the end of the path, and its table's `tableoid` and `ctid` as this level sees them.
fn row_address<'q>(query: Query<'q>, path: &[u32]) -> (Query<'q>, [Expr<'q>; 2]) {
    let Source::Subquery(subquery) = query.source(path[0]) else { return (query, query.row_address(path[0])) };
    let (scanning, address) = row_address(subquery, &path[1..]);
    (scanning, address.map(|column| query.add_subquery_column(path[0], column)))
}

/// Some more draws for every block.
pub struct Round {
    /// How many there will then have been.
    draws: u64,
    plans: Vec<Plan>,
    pub work: f64,
}

pub struct PageSampling<'q> {
    job: &'q Job<'q>,
    samplers: Vec<BlockSampler<'q>>,
    /// One for all blocks. Those on one table then see the same pages, so that a part and its total err together.
    sequence: StratifiedDraws,
    draws: u64,
    spent: f64,
    /// Of the last round.
    work_per_draw: f64,
    time_per_draw: f64,
    earlier: Option<Progress>,
    /// A round that was given up has left rows of some pages and not of others.
    is_spoiled: bool,
    pub answer: Option<Answer>,
}

impl<'q> PageSampling<'q> {
    /// `None` if a driving table has no page.
    pub fn new(job: &'q Job<'q>, rng: &mut Random) -> Result<Option<Self>> {
        let samplers: Vec<BlockSampler> =
            job.query.blocks.iter().map(|block| BlockSampler::new(job.query, block)).collect::<Result<_>>()?;
        if samplers.iter().any(|sampler| sampler.table.count() == 0) {
            return Ok(None);
        }
        Ok(Some(PageSampling {
            job,
            samplers,
            sequence: StratifiedDraws::new(rng),
            draws: 0,
            spent: 0.0,
            work_per_draw: 0.0,
            time_per_draw: 0.0,
            earlier: None,
            is_spoiled: false,
            answer: None,
        }))
    }

    pub fn first_round(&self) -> Round {
        let pages = self.samplers.iter().map(|sampler| sampler.table.count()).max().unwrap_or(0);
        self.round(whole_strata(pages as f64 * FIRST_ROUND_SHARE).max(MIN_DRAWS))
    }

    fn round(&self, draws: u64) -> Round {
        let (plans, work): (Vec<Plan>, Vec<f64>) = self.samplers.iter().map(|it| it.plan(draws - self.draws)).unzip();
        let outer_runs = if self.job.query.has_derived_columns() { 2 * BATCHES } else { 1 };
        let outer_work = outer_runs as f64 * self.job.query.outer.cost() * WORK_PER_COST;
        Round { draws, plans, work: work.iter().sum::<f64>() + outer_work }
    }

    /// Gives the round up at the deadline, if there is one.
    pub fn run(&mut self, round: &Round, deadline: Option<Timestamp>) {
        if self.is_spoiled {
            return;
        }
        let started = server::now();
        let trials = self.draws..round.draws;
        let mut read = || {
            for (sampler, plan) in self.samplers.iter_mut().zip(&round.plans) {
                sampler.run(plan, &self.sequence, trials.clone());
            }
        };
        let read_in_time = || match deadline {
            Some(deadline) => timeout::until(deadline, read).is_some(),
            None => {
                read();
                true
            }
        };
        // The query's own plan may never try a condition on the rows that it fails on.
        self.is_spoiled = subtransaction::unless_it_fails(read_in_time) != Some(true)
            || self.samplers.iter().any(BlockSampler::is_overfull);
        if self.is_spoiled {
            return;
        }
        self.earlier = self.answer.is_some().then(|| self.progress());
        self.draws = round.draws;
        let draws = Draws { strata: Some(self.sequence), ..Draws::independent(self.draws) };
        let samples = self.samplers.iter().map(|sampler| BlockSample {
            tally: &sampler.tally,
            draws: vec![Draws { occupancy: sampler.occupancy.mean(), ..draws }],
        });
        self.answer = Answer::estimated(self.job, &samples.collect::<Vec<_>>());
        self.spent += round.work + self.answer.as_ref().map_or(0.0, |answer| answer.work);
        self.work_per_draw = round.work / (trials.end - trials.start) as f64;
        self.time_per_draw = (server::now() - started) as f64 / (trials.end - trials.start) as f64;
    }

    pub fn has_begun(&self) -> bool {
        self.draws > 0
    }

    pub fn may_stop(&self) -> bool {
        self.answer.as_ref().is_some_and(|answer| self.job.may_stop_at(answer))
    }

    fn progress(&self) -> Progress {
        let unknown = Progress { draws: self.draws, error: f64::INFINITY, scatter: f64::INFINITY };
        self.answer.as_ref().map_or(unknown, |answer| answer.progress(self.draws, self.job.goal.max_error))
    }

    fn draws_needed(&self) -> f64 {
        self.progress().draws_needed(self.earlier, self.job.goal.max_error)
    }

    pub fn remaining_work(&self) -> f64 {
        (self.draws_needed() - self.draws as f64) * self.work_per_draw
    }

    pub fn work_per_row(&self) -> f64 {
        self.spent / self.samplers.iter().map(|sampler| sampler.tally.rows).sum::<u64>() as f64
    }

    /// Runs rounds until the goal is met, time or memory is used up, or the exact answer is nearer.
    pub fn refine(&mut self) {
        let mut rival_work = None;
        while self.has_begun() && !self.may_stop() && !self.is_spoiled {
            let Some(round) = self.next_round(*rival_work.get_or_insert_with(|| self.rival_work())) else { return };
            self.run(&round, Some(self.job.goal.deadline));
        }
    }

    /// What the exact answer takes if it has few groups, as it must for sampling to succeed. The planner may expect far
    /// more: it takes an expression such as `date_trunc` to have as many values as its column.
    fn rival_work(&self) -> f64 {
        self.job.exact_work.get().min(self.samplers.iter().map(BlockSampler::work_in_full).sum())
    }

    fn next_round(&self, rival_work: f64) -> Option<Round> {
        /// Of the time that is left, a round is given this share, as one that is cut short is lost.
        const TIME_SHARE: f64 = 0.8;
        let drawn = self.draws as f64;
        let round = self.round(next_draws(self.draws, self.draws_needed()));
        let work_per_draw = round.work / (round.draws - self.draws) as f64;
        let bytes = self.samplers.iter().map(|sampler| sampler.tally.bytes()).sum::<usize>() as f64;
        let fitting = drawn * MAX_BYTES as f64 / bytes;
        let mut limit = fitting.min(drawn + TIME_SHARE * self.job.time_left() / self.time_per_draw);
        if self.job.has_time_for_exact() {
            let budget = Budget { rival_work, spent: self.spent, work_per_draw, fitting };
            limit = limit.min(budget.max_draws(self.progress(), self.earlier, self.job.goal.max_error)?);
        }
        if round.draws as f64 <= limit {
            return Some(round);
        }
        let draws = limit as u64 / DRAWS_STEP * DRAWS_STEP;
        (draws > self.draws + self.draws / 8).then(|| self.round(draws))
    }
}
