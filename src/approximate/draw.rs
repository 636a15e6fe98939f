//! Drawing uniformly random rows that meet a predicate, by Olken's rejection sampling.
//!
//! Every matching row has exactly one *place*: a rank in a page, or an entry in the stretch of a B-tree that the predicate
//! selects. Places are probed at random until enough hold such a row. If running the query would be cheaper, or is the
//! only way to apply it, its rows go through a reservoir instead.

use crate::pg::expr::{Expr, Var};
use crate::pg::heap::Pages;
use crate::pg::parse::Predicate;
use crate::pg::program::Program;
use crate::pg::query::Plan;
use crate::pg::relation::Attno;
use crate::pg::{OwnedValue, Relation, Snapshot, Value, acl, server};
use crate::walk::{Access, Member, Row};
use livesample_core::olken::{PageSource as _, Prober};
use livesample_core::weighted::WeightedReservoir;
use livesample_core::{Random, Tid, random};
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::seq::{IndexedRandom, SliceRandom};
use rustc_hash::FxHashSet;
use std::rc::Rc;

/// Listing so many entries of an index takes as long as one probe.
const ENTRIES_PER_PROBE: f64 = 300.0;
/// A longer stretch would take too much memory.
const MOST_ENTRIES: f64 = 8e6;

/// Gives `emit` the values of `size` rows by column position, in random order.
pub fn draw(root: &Relation, size: usize, predicate: &Predicate, mut emit: impl FnMut(&[Value])) {
    let (plan, rng) = (predicate.select_from(root), &mut random::seeded(server::session_seed()));
    plan.check_privileges();
    let columns = root.columns_of(root);
    match by_probing(root, size, predicate, plan.cost(), rng) {
        Some(rows) => {
            for row in rows {
                let value = |&column: &Attno| {
                    if column == 0 {
                        Value::NULL
                    } else {
                        row.value(Var { relation: 1, column }).unwrap_or(Value::NULL)
                    }
                };
                emit(&columns.iter().map(value).collect::<Vec<_>>());
            }
        }
        None => {
            for (_, row) in by_running(root, size, &plan, rng).drawn() {
                let mut values = row.iter().map(OwnedValue::get);
                let value = |&column: &Attno| (column != 0).then(|| values.next()).flatten().unwrap_or(Value::NULL);
                emit(&columns.iter().map(value).collect::<Vec<_>>());
            }
        }
    }
}

fn by_running(root: &Relation, size: usize, plan: &Plan, rng: &Random) -> WeightedReservoir<Vec<OwnedValue>> {
    let kinds: Vec<_> = root.attributes().map(|column| column.kind).collect();
    let mut reservoir = WeightedReservoir::new(size, rng.clone());
    plan.run(|row| {
        let copy = || kinds.iter().zip(row).map(|(kind, &value)| kind.copy(value)).collect();
        reservoir.offer(1.0, copy);
    });
    reservoir
}

/// `None` if it would take more than `budget` probes, or cannot be done.
fn by_probing(root: &Relation, size: usize, predicate: &Predicate, budget: f64, rng: &mut Random) -> Option<Vec<Row>> {
    let expr = predicate.on(root);
    let plain = !expr.has_subquery() && !expr.is_volatile() && expr.vars().iter().all(|var| var.column != 0);
    (plain && !acl::hides_rows(root.oid()) && (size as f64) < budget).then_some(())?;
    let (members, snapshot, expr) = (super::members(root, 1, true).ok()?, Snapshot::active(), expr.planned(root));
    let mut sources = Source::all(&members, &expr.conjuncts(), size, &snapshot, rng);
    let places: Vec<u64> = sources.iter().map(Source::places).collect();
    let (by_places, budget) = (WeightedIndex::new(&places).ok()?, budget.min(places.iter().sum::<u64>() as f64));
    let (mut filter, mut seen, mut rows, mut probes) = (Program::new(expr), FxHashSet::default(), Vec::new(), 0);
    while rows.len() < size {
        let batch = livesample_core::olken::next_batch(size, rows.len(), probes, budget as u64)?;
        let mut shares = vec![0; sources.len()];
        (&by_places).sample_iter(&mut *rng).take(batch).for_each(|source| shares[source] += 1);
        for (number, (source, share)) in sources.iter_mut().zip(shares).enumerate() {
            let fresh = source.probe(share, rng).into_iter().filter(|&tid| seen.insert((number, tid)));
            let visible = fresh.filter_map(|tid| source.fetch(tid, &snapshot));
            rows.extend(visible.filter(|row| filter.run(|var| row.value(var).unwrap_or(Value::NULL)).is_true()));
        }
        probes += batch as u64;
    }
    rows.shuffle(rng);
    rows.truncate(size);
    Some(rows)
}

/// The places of one member's rows.
enum Source<'a> {
    Heap(&'a Rc<Member>, Pages<'a>),
    Index(&'a Rc<Member>, Vec<Tid>),
}

impl<'a> Source<'a> {
    fn all(
        members: &'a [Rc<Member>],
        clauses: &[Expr],
        size: usize,
        snapshot: &'a Snapshot,
        rng: &mut Random,
    ) -> Vec<Self> {
        let heaps: Vec<Source> =
            members.iter().map(|member| Source::Heap(member, Pages::new(member.table(), snapshot))).collect();
        let indexes: Vec<_> = members.iter().map(|member| Access::narrowest(member, clauses, rng)).collect();
        let narrowed =
            |(heap, index): (&Source, &Option<(Access, f64)>)| index.as_ref().map_or(heap.places() as f64, |it| it.1);
        let matches: f64 = heaps.iter().zip(&indexes).map(narrowed).sum();
        let mut choose = |heap: Source<'a>, index: Option<(Access, f64)>, member| {
            let probes = size as f64 * heap.places() as f64 / matches.max(1.0);
            match index.filter(|&(_, entries)| entries <= MOST_ENTRIES.min(probes * ENTRIES_PER_PROBE)) {
                Some((access, _)) => Source::Index(member, access.list(rng)),
                None => heap,
            }
        };
        heaps.into_iter().zip(indexes).zip(members).map(|((heap, index), member)| choose(heap, index, member)).collect()
    }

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
