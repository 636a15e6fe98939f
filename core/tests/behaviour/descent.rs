//! Drawing from a range of a tree that is unevenly full, and that grows meanwhile.

use crate::statistics::{Samples, assert_evenly_spread, assert_subsets_equally_likely};
use livesample_core::descent::{Contents, Descent, Tree};
use livesample_core::tuning::sampling::MAX_KEPT_ENTRIES;
use livesample_core::uniformity::{ANDERSON_DARLING_LIMIT, anderson_darling};
use livesample_core::{Random, Tid, random};
use rand::seq::IndexedRandom;
use std::cell::Cell;

/// The offsets of the entries that the snapshot sees, and of those that came later.
const OLD: u16 = 1;
const NEW: u16 = 2;

/// A node, by the numbers of the entries under it.
#[derive(Clone, Copy)]
struct Link {
    first: u32,
    end: u32,
    height: u32,
}

/// The nodes in the first half are full, and the others half full.
#[derive(Clone, Copy)]
struct Uneven<'a> {
    entries: u32,
    fanout: u32,
    /// On so many levels from the bottom, each node in the first half has doubled since its parent was read.
    grown_levels: u32,
    /// Whether it takes new entries for visible ones.
    is_blind: bool,
    reads: &'a Cell<usize>,
}

impl<'a> Uneven<'a> {
    fn new(entries: u32, fanout: u32, reads: &'a Cell<usize>) -> Self {
        Uneven { entries, fanout, grown_levels: 0, is_blind: false, reads }
    }

    fn descent(self) -> Descent<Self> {
        let height = (1..).find(|&height| (self.fanout / 2).pow(height + 1) >= self.entries).unwrap();
        Descent::new(self, Link { first: 0, end: self.entries, height }).unwrap()
    }

    /// Each from a tree of which nothing has been read.
    fn samples(self, size: usize, trials: usize) -> Samples {
        let mut rng = random::seeded(1);
        (0..trials).map(|_| draw(&mut self.descent(), size, &mut rng)).collect()
    }
}

impl Tree for Uneven<'_> {
    type Link = Link;

    fn read(&mut self, Link { first, end, height }: Link) -> Contents<Link> {
        self.reads.set(self.reads.get() + 1);
        let has_grown = first < self.entries / 2 && height < self.grown_levels;
        let gained = if has_grown { self.fanout } else { 0 };
        if height == 0 {
            let new = (0..gained).map(|number| Tid::new(number, NEW).unwrap());
            return Contents::Entries(new.chain((first..end).map(|number| Tid::new(number, OLD).unwrap())).collect());
        }
        let mut children = vec![Link { first: 0, end: 0, height: height - 1 }; gained as usize];
        let mut next = first;
        while next < end {
            let half = self.entries / 2;
            let last = if next < half {
                half.min(next + self.fanout.pow(height))
            } else {
                next + (self.fanout / 2).pow(height)
            };
            children.push(Link { first: next, end: end.min(last), height: height - 1 });
            next = last;
        }
        Contents::Children(children)
    }

    fn capacity(&self, link: Link) -> u64 {
        u64::from(self.fanout).pow(link.height + 1)
    }

    fn is_visible(&mut self, entry: Tid) -> bool {
        self.is_blind || entry.offset() == OLD
    }
}

fn draw(descent: &mut Descent<Uneven>, size: usize, rng: &mut Random) -> Vec<u64> {
    let mut drawn = Vec::new();
    while drawn.len() < size {
        let visible = descent.probe(rng).filter(|tid| tid.offset() == OLD);
        drawn.extend(visible.map(|tid| u64::from(tid.block())).filter(|number| !drawn.contains(number)));
    }
    drawn
}

#[test]
fn probes_are_uniform_where_plain_descents_are_not() {
    let reads = Cell::new(0);
    let tree = Uneven::new(100_000, 20, &reads);
    assert_evenly_spread(&tree.samples(64, 200), 100_000);
    let mut rng = random::seeded(2);
    let mut descend = |_| u64::from(tree.descent().leaf(&mut rng).tids.choose(&mut rng).unwrap().block());
    let unweighted: Vec<u64> = (0..12_800).map(&mut descend).collect();
    assert!(anderson_darling(&unweighted, 100_000) > ANDERSON_DARLING_LIMIT);
}

#[test]
fn what_one_probe_has_read_favours_no_entry_in_the_next() {
    assert_subsets_equally_likely(&Uneven::new(9, 4, &Cell::new(0)).samples(2, 30_000), 9);
}

#[test]
fn nodes_that_have_outgrown_their_capacity_lose_no_odds() {
    let reads = Cell::new(0);
    let grown = |grown_levels| Uneven { grown_levels, ..Uneven::new(400, 20, &reads) };
    assert_evenly_spread(&grown(1).samples(2, 4000), 400);
    assert_evenly_spread(&grown(2).samples(2, 4000), 400);
    let blind = Uneven { is_blind: true, ..grown(1) };
    assert!(anderson_darling(&blind.samples(2, 4000).concat(), 400) > ANDERSON_DARLING_LIMIT);
}

#[test]
fn the_reads_grow_with_the_entries_drawn_and_not_with_the_range() {
    let reads = |entries, size| {
        let reads = Cell::new(0);
        Uneven::new(entries, 200, &reads).samples(size, 20);
        reads.get() / 20
    };
    // A thousand times the range is one level more, at which up to half of the places are empty.
    let [small, large, few] = [reads(100_000, 100), reads(100_000_000, 100), reads(100_000_000, 10)];
    assert!(large < 10 * small && few < large / 3, "{small}, {large} and {few} reads");
}

#[test]
fn weighted_leaves_count_the_range_also_once_they_are_forgotten() {
    let entries = 2 * MAX_KEPT_ENTRIES as u32;
    let reads = Cell::new(0);
    let mut descent = Uneven::new(entries, 2000, &reads).descent();
    let mut rng = random::seeded(3);
    let leaves = (0..8000).map(|_| descent.leaf(&mut rng));
    let count = leaves.map(|leaf| leaf.weight * leaf.tids.len() as f64).sum::<f64>() / 8000.0;
    assert!((count / f64::from(entries) - 1.0).abs() < 0.02, "{count}");
    assert!(reads.get() > 2500, "{} reads of 1,600 nodes", reads.get());
    assert_evenly_spread(&(0..24).map(|_| draw(&mut descent, 512, &mut rng)).collect(), entries.into());
}

#[test]
fn an_empty_range_has_no_places_and_too_tall_a_tree_is_refused() {
    let reads = Cell::new(0);
    let mut empty = Uneven::new(0, 4, &reads).descent();
    let mut rng = random::seeded(4);
    assert_eq!((empty.places(), empty.probe(&mut rng), empty.leaf(&mut rng).tids), (0, None, Vec::new()));
    assert!(Descent::new(Uneven::new(1, 4, &reads), Link { first: 0, end: 1, height: 25 }).is_none());
}
