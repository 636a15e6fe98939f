//! Drawing uniformly random rows that meet a predicate, by Olken's rejection sampling.
//!
//! Every matching row has exactly one *place*: a rank in a page, or an entry of an index that the predicate selects.
//! Places are probed at random until enough hold such a row. If running the query would be cheaper, or is the only way to
//! apply it, its rows go into the lottery instead.

use super::spatial::Spatial;
use crate::pg::expr::Expr;
use crate::pg::heap::Pages;
use crate::pg::lottery::Lottery;
use crate::pg::parse::Predicate;
use crate::pg::program::Program;
use crate::pg::projection::Projection;
use crate::pg::{Permit, Relation, Snapshot, Value, server, subtransaction};
use crate::walk::{Access, Member, Row};
use livesample_core::olken::{PageSource as _, Prober};
use livesample_core::tuning::sampling::MAX_PROBED_ROWS;
use livesample_core::{Random, Tid, random};
use rand::Rng;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::seq::IndexedRandom;
use rustc_hash::{FxHashMap, FxHashSet};
use std::rc::Rc;

/// Listing so many entries of an index takes as long as one probe.
const ENTRIES_PER_PROBE: f64 = 300.0;
/// A longer stretch would take too much memory.
const MAX_LISTED_ENTRIES: f64 = 8e6;
/// Probing a place of a GiST index takes as long as so many other probes, since all keys of a leaf are tested.
const PROBES_PER_DESCENT: f64 = 2.0;
/// A query reads at most so many rows in the time of one probe.
const ROWS_PER_PROBE: f64 = 8.0;
/// The rows that are fetched and tested in one subtransaction.
const ROWS_AT_ONCE: usize = 256;

/// Gives `emit` the values of `size` rows by column position, in random order.
pub fn draw(root: &Relation, size: usize, predicate: &Predicate, emit: impl FnMut(&[Value])) {
    let (plan, rng) = (predicate.select_from(root), &mut random::seeded(server::session_seed()));
    plan.check_privileges();
    let by_running = |rng| {
        let mut lottery = Lottery::new(root, size, rng);
        plan.run(|row| lottery.offer(1.0, row.iter().copied()));
        lottery
    };
    by_probing(root, size, predicate, plan.cost(), rng).unwrap_or_else(|| by_running(rng.clone())).draw(emit);
}

/// `None` if it would take longer than the query, which has this cost, or cannot be done.
fn by_probing(root: &Relation, size: usize, predicate: &Predicate, cost: f64, rng: &mut Random) -> Option<Lottery> {
    let expr = predicate.on(root);
    if expr.has_subquery() || expr.is_volatile() || size > MAX_PROBED_ROWS {
        return None;
    }
    let members = super::members(&Permit::check(root, &[0]).ok()?.open()?, 1, true).ok()?;
    let snapshot = Snapshot::active();
    let clauses = expr.planned(root).conjuncts();
    let (mut places, budget) = Places::choose(&members, &clauses, size, cost, &snapshot, rng)?;
    let mut filter = Program::qual(&clauses);
    let mut seen = FxHashSet::default();
    let mut projections = FxHashMap::default();
    // The last batch finds a few rows too many, and all come in the order of their pages.
    let mut lottery = Lottery::new(root, size, random::seeded(rng.random()));
    let mut probes = 0;
    while seen.len() < size {
        let batch = livesample_core::olken::next_batch(size, seen.len(), probes, budget as u64)?;
        for found in places.probe(batch, rng).chunks(ROWS_AT_ONCE) {
            let matching = |&(at, tid): &(usize, Tid)| {
                let row = places.fetch(at, tid, &snapshot)?;
                let is_match = filter.run(|var| row.value(var).unwrap_or(Value::NULL)).is_true();
                (is_match && seen.insert((at, tid))).then_some(row)
            };
            // The query's own plan may never try a condition on the rows that it fails on.
            for row in subtransaction::unless_it_fails(|| found.iter().filter_map(matching).collect::<Vec<_>>())? {
                let (table, columns) = (row.member.table(), root.attributes().map(|column| column.number));
                let projection =
                    projections.entry(table.oid()).or_insert_with(|| Projection::new(table, root, columns));
                lottery.offer(1.0, projection.values(table, row.stored()?));
            }
        }
        probes += batch as u64;
    }
    Some(lottery)
}

/// The places of all members' rows.
enum Places<'a> {
    /// With the odds of each member.
    Counted(Vec<Source<'a>>, WeightedIndex<u64>),
    /// A probe is one entry drawn, however many descents that took. Their number depends on which entries were drawn
    /// before, and so must not decide when to give up.
    Spatial(Spatial),
}

impl<'a> Places<'a> {
    /// With the most probes that are worth making.
    fn choose(
        members: &'a [Rc<Member>],
        clauses: &[Expr],
        size: usize,
        cost: f64,
        snapshot: &'a Snapshot,
        rng: &mut Random,
    ) -> Option<(Self, f64)> {
        let heaps: Vec<Source> =
            members.iter().map(|member| Source::Heap(member, Pages::new(member.table(), snapshot))).collect();
        let btrees: Vec<_> = members.iter().map(|member| Access::narrowest(member, clauses, rng)).collect();
        let narrowed =
            |(heap, btree): (&Source, &Option<(Access, f64)>)| btree.as_ref().map_or(heap.places() as f64, |it| it.1);
        let matches: f64 = heaps.iter().zip(&btrees).map(narrowed).sum();
        if let Some(mut spatial) = Spatial::open(members, clauses, rng) {
            let entries = spatial.count(rng);
            if spatial.places() as f64 * PROBES_PER_DESCENT < matches {
                // The planner takes most geometric operators to select a fixed share, so its cost may be far too low.
                return Some((Places::Spatial(spatial), cost.max(entries / ROWS_PER_PROBE).min(entries)));
            }
        }
        if size as f64 >= cost {
            return None;
        }
        let source = |((heap, btree), member): ((Source<'a>, Option<(Access, f64)>), _)| {
            let probes = size as f64 * heap.places() as f64 / matches.max(1.0);
            match btree.filter(|&(_, entries)| entries <= MAX_LISTED_ENTRIES.min(probes * ENTRIES_PER_PROBE)) {
                Some((access, _)) => Source::Index(member, access.list(rng)),
                None => heap,
            }
        };
        let sources: Vec<Source> = heaps.into_iter().zip(btrees).zip(members).map(source).collect();
        let odds = WeightedIndex::new(sources.iter().map(Source::places)).ok()?;
        let budget = cost.min(odds.total_weight() as f64);
        Some((Places::Counted(sources, odds), budget))
    }

    /// What so many probes find, each with the position of its member.
    fn probe(&mut self, probes: usize, rng: &mut Random) -> Vec<(usize, Tid)> {
        match self {
            Places::Spatial(spatial) => (0..probes).map_while(|_| spatial.draw(rng)).collect(),
            Places::Counted(sources, odds) => {
                let mut shares = vec![0; sources.len()];
                (&*odds).sample_iter(&mut *rng).take(probes).for_each(|source| shares[source] += 1);
                let mut found = Vec::new();
                for (member, (source, share)) in sources.iter_mut().zip(shares).enumerate() {
                    found.extend(source.probe(share, rng).into_iter().map(|tid| (member, tid)));
                }
                found
            }
        }
    }

    fn fetch(&self, member: usize, tid: Tid, snapshot: &Snapshot) -> Option<Row> {
        match self {
            Places::Spatial(spatial) => spatial.fetch(member, tid, snapshot),
            Places::Counted(sources, _) => sources[member].fetch(tid, snapshot),
        }
    }
}

/// The places of one member's rows.
enum Source<'a> {
    Heap(&'a Rc<Member>, Pages<'a>),
    Index(&'a Rc<Member>, Vec<Tid>),
}

impl Source<'_> {
    fn places(&self) -> u64 {
        match self {
            Source::Heap(_, pages) => u64::from(pages.count()) * pages.max_rows() as u64,
            Source::Index(_, entries) => entries.len() as u64,
        }
    }

    fn probe(&mut self, probes: usize, rng: &mut Random) -> Vec<Tid> {
        match self {
            Source::Heap(_, pages) => Prober::default().probe(pages, probes, rng).unwrap_or_default(),
            Source::Index(_, entries) => (0..probes).filter_map(|_| entries.choose(rng).copied()).collect(),
        }
    }

    fn fetch(&self, tid: Tid, snapshot: &Snapshot) -> Option<Row> {
        match self {
            Source::Heap(member, _) => member.fetch(tid, snapshot),
            Source::Index(member, _) => member.fetch_indexed(tid, snapshot),
        }
    }
}
