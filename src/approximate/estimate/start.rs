//! The random rows that a trial starts from. Weighted, they are an unbiased sample of their table.

use super::blocks::{Blocks, PAGE_WORK};
use crate::approximate::spatial::Spatial;
use crate::pg::expr::Expr;
use crate::pg::program::Program;
use crate::pg::{Snapshot, Value, parallel, transaction};
use crate::read::{Lead, Live, family};
use crate::walk::{Access, Member, Row, Walk};
use crate::{capture, shared};
use livesample_core::Random;
use livesample_core::tuning::estimate::MAX_BYTES;
use rand::Rng;
use rand::distr::weighted::WeightedIndex;
use rand::seq::IndexedRandom;
use std::rc::Rc;

/// The rows that the filter is tried on once a page has been read, and those that are taken. More would gain little where
/// neighbours are alike.
const TRIED_ROWS: usize = 64;
const ROWS: usize = 16;
/// The work of testing all keys on a page of a GiST index.
const GIST_PAGE_WORK: f64 = 8.0;
/// As in a standard build of the server. It only serves to tell roughly how large rows are.
const PAGE_BYTES: f64 = 8192.0;
/// What a row in memory takes beside its own bytes.
const COPY_BYTES: f64 = 160.0;

pub enum Start<'s> {
    /// The rows of the live sample that are yet to be used, and the table's number of rows.
    Live(Vec<Row>, f64),
    /// Some rows of a random page. Weighting them by how full it is spares Olken's rejections.
    Heap(Rc<Blocks>),
    /// Some entries of a random member's index, with the odds of each member.
    Index(Vec<(Access<'s>, f64)>, WeightedIndex<f64>),
    /// Some entries of a random leaf of a GiST index.
    Spatial(Spatial),
}

/// How a trial begins.
pub struct Started {
    /// They have passed the filter.
    pub walks: Vec<Walk>,
    pub work: f64,
    /// The visible rows that were there to be taken, as a share of the most that there could have been.
    pub occupancy: f64,
}

/// The rows of a table's live sample.
pub struct LiveRows {
    pub rows: Vec<Row>,
    /// The table's number of rows, and whether the snapshot is certain to see just so many.
    pub population: f64,
    pub is_counted: bool,
}

impl LiveRows {
    /// `None` unless the sample and its row count are of what the snapshot sees, and its rows fit in memory.
    pub fn of(table: &Blocks, snapshot: &Snapshot) -> Option<Self> {
        (!transaction::keeps_its_snapshot() && shared::attached().is_some() && parallel::require_own_writes().is_ok())
            .then_some(())?;
        // A commit is visible a moment before it is counted, and a command does not see its own writes.
        let is_unwritten = |member: &Rc<Member>| capture::with_writes(member.table().oid(), |_| ()).is_none();
        let is_counted = shared::get().commits.xids().next().is_none() && table.members.iter().all(is_unwritten);
        let sampled = |member: &Rc<Member>| {
            let live = Live::of(member.table()).filter(Live::is_exact)?;
            live.sampled(member.table()).filter(|_| live.lead_over(member.table(), snapshot) == Lead::None)
        };
        let mut samples = table.members.iter().map(sampled).collect::<Option<Vec<_>>>()?;
        family::balance(&mut samples, usize::MAX, &mut livesample_core::random::seeded(0));
        let population: f64 = samples.iter().map(|sample| sample.population as f64).sum();
        let pages_per_row = (table.count() as f64 / population).min(1.0);
        let sampled: usize = samples.iter().map(|sample| sample.rows.len()).sum();
        if sampled as f64 * (pages_per_row * PAGE_BYTES + COPY_BYTES) > MAX_BYTES as f64 {
            return None;
        }
        let mut rows = Vec::new();
        for (member, sample) in table.members.iter().zip(&mut samples) {
            sample.rows.sort_unstable_by_key(|row| row.tid);
            for row in &sample.rows {
                rows.push(member.fetch(row.tid, snapshot)?);
            }
        }
        (!rows.is_empty()).then_some(LiveRows { rows, population, is_counted })
    }
}

impl<'s> Start<'s> {
    /// `None` unless the table's own clauses narrow down an index of every member.
    pub fn index(table: &Blocks, clauses: &[Expr<'s>], rng: &mut Random) -> Option<Self> {
        let narrowest = table.members.iter().map(|member| Access::narrowest(member, clauses, rng));
        let mut accesses = narrowest.collect::<Option<Vec<_>>>()?;
        // The counts are estimates, so even a member that seems to have no entry must get its turns.
        let mean = accesses.iter().map(|&(_, entries)| entries).sum::<f64>() / accesses.len() as f64;
        let (floor, total) = (mean / 8.0 + 1.0, (mean * 1.125 + 1.0) * accesses.len() as f64);
        accesses.iter_mut().for_each(|(_, entries)| *entries = (*entries + floor) / total);
        let odds = WeightedIndex::new(accesses.iter().map(|&(_, odds)| odds)).ok()?;
        Some(Start::Index(accesses, odds))
    }

    /// `None` unless the table's own clauses narrow down a GiST index of every member.
    pub fn spatial(table: &Blocks, clauses: &[Expr<'s>], rng: &mut Random) -> Option<Self> {
        Spatial::open(&table.members, clauses, rng).map(Start::Spatial)
    }

    pub fn draw(&mut self, filter: &mut Program, snapshot: &Snapshot, rng: &mut Random) -> Started {
        let mut passing = |mut rows: Vec<Row>| {
            rows.retain(|row| filter.run(|var| row.value(var).unwrap_or(Value::NULL)).is_true());
            rows
        };
        let (mut rows, weight, work, occupancy): (Vec<Row>, _, _, _) = match self {
            Start::Live(rows, population) => (passing(rows.pop().into_iter().collect()), *population, 1.0, 1.0),
            Start::Heap(table) => {
                let read = table.read(rng.random_range(0..table.count()), filter, TRIED_ROWS, snapshot, rng);
                let weight = table.count() as f64 * read.weight * (read.rows.len() as f64 / ROWS as f64).max(1.0);
                (read.rows.choose_multiple(rng, ROWS).cloned().collect(), weight, read.work, read.occupancy)
            }
            Start::Index(accesses, odds) => {
                let (access, odds) = &mut accesses[rng.sample(&*odds)];
                let pages = access.seek(None, rng);
                let found = access.candidates();
                let (tids, weight) = found.some(ROWS, ROWS, rng);
                let work = PAGE_WORK * pages as f64 + tids.len() as f64;
                let rows: Vec<Row> = tids.iter().filter_map(|&tid| found.fetch(tid, snapshot)).collect();
                let occupancy = found.fill().unwrap_or(1.0) * rows.len() as f64 / tids.len().max(1) as f64;
                (passing(rows), weight / *odds, work, occupancy)
            }
            Start::Spatial(spatial) => {
                let (member, mut leaf) = spatial.leaf(rng);
                let weight = leaf.weight * (leaf.tids.len() as f64 / ROWS as f64).max(1.0);
                livesample_core::random::thin(&mut leaf.tids, ROWS, rng);
                let work = GIST_PAGE_WORK * leaf.reads as f64 + leaf.tids.len() as f64;
                let rows: Vec<Row> = leaf.tids.iter().filter_map(|&tid| spatial.fetch(member, tid, snapshot)).collect();
                let occupancy = rows.len() as f64 / leaf.tids.len().max(1) as f64;
                (passing(rows), weight, work, occupancy)
            }
        };
        // Neighbours then follow each other into the next table.
        rows.sort_unstable_by_key(Row::tid);
        Started { walks: rows.into_iter().map(|row| Walk::start(row, weight)).collect(), work: work + 1.0, occupancy }
    }
}
