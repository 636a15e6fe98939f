//! A query's estimated result, with an interval for each estimate in it.

use super::Job;
use super::outer::{Cell, Outer, OuterRow, RowIdentity};
use super::tally::Tally;
use crate::approximate::query::{Doubt, FanOut, Role};
use crate::pg::number::Numbers;
use crate::pg::{OwnedValue, entry};
use livesample_core::estimate::{self, Confidence, Direction, Draws, Estimate, Progress};
use livesample_core::random;
use livesample_core::tuning::estimate::{BATCHES, MAX_REPLICATES_SHARE, SELECTION_PROBES};
use rand::Rng;
use rustc_hash::{FxHashMap, FxHashSet};

pub struct Answer {
    pub rows: Vec<AnswerRow>,
    /// Whether each block has met a row.
    pub has_groups: bool,
    /// False while groups that are too roughly known could change which rows there are, or what they share in.
    pub is_stable: bool,
    /// Why no number of draws would make it certain.
    pub doubt: Option<Doubt>,
    /// What it took to work out.
    pub work: f64,
}

pub struct AnswerRow {
    /// One for each column.
    pub values: Vec<OwnedValue>,
    /// For each column: none for a label, and for an array one for each element.
    pub estimates: Vec<Vec<Estimate>>,
    /// The rows that went into it, if that is known.
    pub samples: Option<u64>,
}

/// The rows that were found for a block, and how they were drawn.
pub struct BlockSample<'a> {
    pub tally: &'a Tally,
    pub draws: Vec<Draws>,
}

/// The values of one run of the outer query.
type RowsByIdentity = FxHashMap<RowIdentity, Vec<OwnedValue>>;

impl Answer {
    /// From a sample of each block. `None` if the outer query fails on their estimates.
    pub fn estimated(job: &Job, samples: &[BlockSample]) -> Option<Answer> {
        let query = job.query;
        let outer_at = |confidence| {
            let blocks = query.blocks.iter().zip(samples);
            Outer {
                query,
                groups: blocks.map(|(block, it)| it.tally.estimates(block, &it.draws, confidence)).collect(),
            }
        };
        let mut confidence = job.goal.confidence;
        let mut outer = outer_at(confidence);
        let result = outer.run(|cell| cell.value.estimate.value)?;
        let candidates = outer.groups.iter().map(Vec::len).max().unwrap_or(0);
        if query.reliance.selects_by_estimates && result.len() < candidates {
            confidence = confidence.after_selection(result.len(), candidates);
            outer = outer_at(confidence);
        }
        let is_stable = (!query.reliance.combines_groups || outer.cells().all(|cell| cell.estimate.is_settled()))
            && (!query.reliance.selects_by_estimates || is_selection_stable(&outer, &result, job.goal.max_error));
        let has_negative = || outer.cells().any(|cell| cell.estimate.value.is_some_and(|value| value < 0.0));
        let misses_groups =
            query.reliance.cuts_groups && result.len() < candidates || query.reliance.ranks_totals && has_negative();
        let has_months = samples.iter().any(|sample| sample.tally.has_months);
        let doubt = query
            .reliance
            .doubt
            .or(misses_groups.then_some(Doubt::MissedGroups))
            .or(has_months.then_some(Doubt::IntervalFields))
            .or(query.blocks.iter().any(|block| block.driver.fan_out == FanOut::HeavyKey).then_some(Doubt::HeavyKey));
        let replicates_work = (2 * BATCHES) as f64 * outer.work_per_run();
        let is_affordable = replicates_work <= MAX_REPLICATES_SHARE * job.exact_work.get();
        let replicates = (query.has_derived_columns() && is_affordable).then(|| Replicates::new(&outer, confidence));
        let all_rows = samples.iter().map(|sample| sample.tally.rows).sum();
        let answer_row = |row: OuterRow| {
            entry::check_for_interrupts();
            let group = query.top_block.zip(row.identity.group).map(|(block, group)| &outer.groups[block][group]);
            let samples = group.map_or(all_rows, |group| group.rows);
            let of_column = |(position, role)| match (role, group) {
                (Role::Label, _) => Vec::new(),
                (Role::Aggregate(_, at), Some(group)) => group.aggregates[at].iter().map(|it| it.estimate).collect(),
                (Role::Aggregate(numbers, _) | Role::Derived(numbers), _) => {
                    derived(replicates.as_ref(), &row, position, numbers, samples)
                }
            };
            let mut estimates: Vec<Vec<Estimate>> =
                query.columns.iter().map(|it| it.role).enumerate().map(of_column).collect();
            if !is_stable {
                estimates.iter_mut().flatten().for_each(|estimate| *estimate = estimate.unsettled());
            }
            AnswerRow { values: row.values, estimates, samples: Some(samples) }
        };
        Some(Answer {
            rows: result.into_iter().map(answer_row).collect(),
            has_groups: outer.groups.iter().all(|groups| !groups.is_empty()),
            is_stable,
            doubt,
            work: outer.work_per_run() + if replicates.is_some() { replicates_work } else { 0.0 },
        })
    }

    fn estimates(&self) -> impl Iterator<Item = &Estimate> {
        self.rows.iter().flat_map(|row| &row.estimates).flatten()
    }

    pub fn is_within(&self, max_error: f64) -> bool {
        self.has_groups && self.is_stable && self.estimates().all(|estimate| estimate.is_within(max_error))
    }

    /// The errors are infinite where what is lacking does not show in any interval.
    pub fn progress(&self, draws: u64, max_error: f64) -> Progress {
        let worst = |of: fn(&Estimate) -> f64| self.estimates().map(of).max_by(f64::total_cmp).unwrap_or(0.0);
        let (error, scatter) = (worst(Estimate::error), worst(Estimate::scatter));
        if !self.has_groups || !self.is_stable && error <= max_error {
            Progress { draws, error: f64::INFINITY, scatter: f64::INFINITY }
        } else {
            Progress { draws, error, scatter }
        }
    }
}

/// Whether the same rows come out when the estimates that are not yet within the error go to the ends of their
/// intervals: all down, all up, and then each its own way. Which of two precise groups makes the cut is left to chance.
fn is_selection_stable(outer: &Outer, result: &[OuterRow], max_error: f64) -> bool {
    let shown: FxHashSet<&RowIdentity> = result.iter().map(|row| &row.identity).collect();
    let keeps_rows = |probe: usize| {
        let moved = |Cell { group, aggregate, value }: Cell| {
            if value.estimate.is_within(max_error) {
                return value.estimate.value;
            }
            let at_random = || random::seeded(((group << 32) + (aggregate << 8) + probe) as u64).random_range(0..2);
            Some(value.extreme(Direction::BOTH[if probe < 2 { probe } else { at_random() }]))
        };
        let rows = outer.run(moved);
        rows.is_some_and(|rows| rows.len() == shown.len() && rows.iter().all(|row| shown.contains(&row.identity)))
    };
    outer.cells().all(|cell| cell.estimate.is_within(max_error)) || (0..SELECTION_PROBES).all(keeps_rows)
}

/// The runs of the outer query that tell the errors of derived columns. One that failed has no rows.
struct Replicates {
    confidence: Confidence,
    fills_in_groups: bool,
    /// The error of what does not vary between replicates. The share of the only group that was met is 1 in all of them, and
    /// the groups that were missed may come to as much as an estimate's error.
    hidden_error: f64,
    batches: Vec<[RowsByIdentity; 2]>,
    /// With the estimates moved that are no reason to stop yet. Nor is what changes with them.
    unsettled: Option<RowsByIdentity>,
}

impl Replicates {
    fn new(outer: &Outer, confidence: Confidence) -> Replicates {
        let by_identity = |rows: Option<Vec<OuterRow>>| -> RowsByIdentity {
            rows.into_iter().flatten().map(|row| (row.identity, row.values)).collect()
        };
        let pair =
            |batch| Direction::BOTH.map(|way| by_identity(outer.run(|it| it.value.replicate(batch, way, confidence))));
        // Each aggregate moves by a different share, lest the moves cancel in a ratio.
        let moved = |Cell { aggregate, value, .. }: Cell| {
            let center = value.estimate.value.unwrap_or(0.0);
            let moved = center + (value.extreme(Direction::Up) - center) / (1 + aggregate) as f64;
            if value.estimate.is_settled() { value.estimate.value } else { Some(moved) }
        };
        let has_unsettled = outer.cells().any(|cell| !cell.estimate.is_settled());
        let errors = outer.cells().map(|cell| cell.estimate.error()).filter(|error| error.is_normal());
        Replicates {
            confidence,
            fills_in_groups: outer.query.reliance.fills_in_groups,
            hidden_error: errors.filter(|_| outer.query.reliance.sums_groups).reduce(f64::min).unwrap_or(0.0),
            batches: (0..BATCHES).map(pair).collect(),
            unsettled: has_unsettled.then(|| by_identity(outer.run(moved))),
        }
    }
}

fn derived(
    replicates: Option<&Replicates>,
    row: &OuterRow,
    column: usize,
    numbers: Numbers,
    samples: u64,
) -> Vec<Estimate> {
    /// A relative error that is only that of the arithmetic.
    const ROUNDING: f64 = 1e-12;
    let estimate = |(element, value): (usize, Option<f64>)| {
        let Some(Replicates { confidence, fills_in_groups, hidden_error, batches, unsettled }) = replicates else {
            return Estimate::unbounded(value, samples);
        };
        let value_in =
            |rows: &RowsByIdentity| numbers.read(rows.get(&row.identity)?[column].get()).get(element).copied();
        let pairs: Vec<Vec<Option<f64>>> =
            batches.iter().map(|pair| pair.iter().filter_map(value_in).collect()).collect();
        let estimate = estimate::of_function(value, &pairs, *confidence, samples);
        let is_unsettled = unsettled.as_ref().is_some_and(|rows| value_in(rows) != Some(value));
        if estimate.error() == 0.0 && (is_unsettled || *fills_in_groups) {
            Estimate::unbounded(value, samples)
        } else if is_unsettled {
            estimate.unsettled()
        } else if estimate.error() < ROUNDING {
            estimate.with_error(*hidden_error)
        } else {
            estimate
        }
    };
    numbers.read(row.values[column].get()).into_iter().enumerate().map(estimate).collect()
}
