//! The random rows that a trial starts from. Weighted, they are an unbiased sample of their table.

use super::blocks::{Blocks, PAGE_WORK};
use crate::approximate::spatial::Spatial;
use crate::pg::expr::Expr;
use crate::pg::program::Program;
use crate::pg::{Snapshot, Value, transaction};
use crate::read::{Live, family};
use crate::walk::{Access, Row, Walk};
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

impl<'s> Start<'s> {
    /// With its number of rows. `None` unless the sample and its row count are of just what the snapshot sees,
    /// and its rows fit in memory.
    pub fn live(table: &Blocks, snapshot: &Snapshot) -> Option<(Self, usize)> {
        (!transaction::keeps_its_snapshot()).then_some(())?;
        let sampled =
            |member: &Rc<crate::walk::Member>| Live::of(member.table()).filter(Live::is_exact)?.sampled(member.table());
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
        let count = Some(rows.len()).filter(|&count| count > 0)?;
        Some((Start::Live(rows, population), count))
    }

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

    /// A trial's first walks, which have passed the filter, and the work done.
    pub fn draw(&mut self, filter: &mut Program, snapshot: &Snapshot, rng: &mut Random) -> (Vec<Walk>, f64) {
        let mut passes = |row: &Row| filter.run(|var| row.value(var).unwrap_or(Value::NULL)).is_true();
        let (mut rows, weight, work): (Vec<Row>, _, _) = match self {
            Start::Live(rows, population) => (rows.pop().into_iter().filter(passes).collect(), *population, 1.0),
            Start::Heap(table) => {
                let read = table.read(rng.random_range(0..table.count()), filter, TRIED_ROWS, snapshot, rng);
                let weight = table.count() as f64 * read.weight * (read.rows.len() as f64 / ROWS as f64).max(1.0);
                (read.rows.choose_multiple(rng, ROWS).cloned().collect(), weight, read.work)
            }
            Start::Index(accesses, odds) => {
                let (access, odds) = &mut accesses[rng.sample(&*odds)];
                let pages = access.seek(None, rng);
                let (tids, weight) = access.candidates().some(ROWS, ROWS, rng);
                let work = PAGE_WORK * pages as f64 + tids.len() as f64;
                let rows = tids.into_iter().filter_map(|tid| access.candidates().fetch(tid, snapshot));
                (rows.filter(|row| passes(row)).collect(), weight / *odds, work)
            }
            Start::Spatial(spatial) => {
                let (member, mut leaf) = spatial.leaf(rng);
                let weight = leaf.weight * (leaf.tids.len() as f64 / ROWS as f64).max(1.0);
                livesample_core::random::thin(&mut leaf.tids, ROWS, rng);
                let work = GIST_PAGE_WORK * leaf.reads as f64 + leaf.tids.len() as f64;
                let rows = leaf.tids.into_iter().filter_map(|tid| spatial.fetch(member, tid, snapshot));
                (rows.filter(|row| passes(row)).collect(), weight, work)
            }
        };
        // Neighbours then follow each other into the next table.
        rows.sort_unstable_by_key(Row::tid);
        (rows.into_iter().map(|row| Walk::start(row, weight)).collect(), work + 1.0)
    }
}
