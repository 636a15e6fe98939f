//! The hash index, against a plain list of its nodes' keys.

use livesample_core::index::HashIndex;
use livesample_core::{Tid, Word, random};
use rand::Rng;

fn memory(buckets: usize, nodes: usize) -> Vec<Word> {
    std::iter::repeat_with(Word::default).take(HashIndex::words(buckets, nodes)).collect()
}

fn agrees_with_a_list(buckets: usize, transfer: fn(&HashIndex, usize, usize)) -> bool {
    const NODES: usize = 21;
    let memory = memory(buckets, NODES);
    let mut keys = [0; NODES];
    let mut rng = random::seeded(1);
    let index = HashIndex::new(&memory, buckets, NODES);
    (0..3000).all(|_| {
        let node = rng.random_range(0..NODES);
        let other = rng.random_range(0..NODES);
        if node != other && rng.random() {
            transfer(&index, other, node);
            keys[node] = std::mem::take(&mut keys[other]);
        } else {
            keys[node] = rng.random_range(0..30);
            index.assign(node, keys[node]);
        }
        (1..30).all(|key| {
            let mut found: Vec<usize> = index.find(key).collect();
            found.sort();
            (found.is_empty() || index.may_contain(key))
                && found.into_iter().eq((0..NODES).filter(|&at| keys[at] == key))
        })
    })
}

#[test]
fn finds_every_node_of_a_key_in_long_chains_and_short() {
    for buckets in [1, 4, 64] {
        assert!(agrees_with_a_list(buckets, |index, from, to| index.transfer(from, to)));
    }
}

#[test]
fn a_key_left_behind_is_noticed() {
    assert!(!agrees_with_a_list(4, |index, from, to| index.assign(to, index.key(from))));
}

#[test]
fn few_misses_pass_the_filter_even_after_churn() {
    const SIZE: usize = 4096;
    let mut rng = random::seeded(2);
    for (pages, rows_per_page) in [(1000, 200), (200_000, 1), (30_000, 7)] {
        let memory = memory(SIZE, SIZE);
        let index = HashIndex::new(&memory, SIZE, SIZE);
        let key = |row: u32| Tid::new(row / rows_per_page, (row % rows_per_page) as u16 + 1).unwrap().bits();
        let rows = pages * rows_per_page;
        for node in 0..20 * SIZE {
            index.assign(node % SIZE, key(rng.random_range(0..rows)));
        }
        let passed = (0..rows).map(key).filter(|&key| index.may_contain(key) && index.find(key).next().is_none());
        let rate = passed.count() as f64 / f64::from(rows);
        assert!(rate < 0.015, "{rate} of the misses at {rows_per_page} rows a page");
        (0..SIZE).for_each(|node| index.assign(node, 0));
        assert!(!(0..rows).any(|row| index.may_contain(key(row))));
    }
}
