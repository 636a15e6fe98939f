//! The allocator, against a map of which words are taken.

use livesample_core::arena::{Arena, Block};
use livesample_core::threads::ThreadLock;
use livesample_core::{ReadWriteLock, Word, random};
use rand::Rng;

fn memory(words: usize) -> Vec<Word> {
    std::iter::repeat_with(Word::default).take(words).collect()
}

/// Allocates and frees at random, and marks each block's words as its own. False if a mark is overwritten.
fn blocks_stay_apart(seed: u64, free: impl Fn(Arena<ThreadLock>, Block, &[(Block, u64)])) -> bool {
    let mut rng = random::seeded(seed);
    let memory = memory(rng.random_range(100..20_000));
    let lock = ThreadLock::new();
    let arena = Arena::new(&memory, &lock);
    let mut blocks: Vec<(Block, u64)> = Vec::new();
    for mark in 0..300 {
        let words = rng.random_range(0..=memory.len() / 8);
        if let Some(block) = arena.allocate(words) {
            assert!(arena.slice(block).len() >= words);
            arena.slice(block).iter().for_each(|word| word.set(mark));
            blocks.push((block, mark));
        }
        if !blocks.iter().all(|&(block, mark)| arena.slice(block).iter().all(|word| word.get() == mark)) {
            return false;
        }
        if !blocks.is_empty() && rng.random_ratio(2, 5) {
            let (block, _) = blocks.swap_remove(rng.random_range(0..blocks.len()));
            free(arena, block, &blocks);
        }
    }
    let counted = arena.used_bytes() == blocks.iter().map(|(block, _)| block.bytes()).sum();
    blocks.iter().for_each(|&(block, _)| arena.free(block));
    counted && arena.allocate(arena.total_bytes() / 8).is_some()
}

#[test]
fn blocks_never_overlap_and_freed_ones_merge() {
    assert!((0..40).all(|seed| blocks_stay_apart(seed, |arena, block, _| arena.free(block))));
}

#[test]
fn freeing_the_wrong_block_is_noticed() {
    assert!(!blocks_stay_apart(0, |arena, block, others| arena.free(others.first().map_or(block, |other| other.0))));
}

#[test]
fn a_full_arena_refuses_until_there_is_a_gap_that_fits() {
    let memory = memory(10_000);
    let lock = ThreadLock::new();
    let arena = Arena::new(&memory, &lock);
    assert_eq!(arena.allocate(usize::MAX / 2), None);
    let blocks: Vec<Block> = std::iter::from_fn(|| arena.allocate(1)).collect();
    assert_eq!(arena.used_bytes(), arena.total_bytes());
    let two = 2 * blocks[0].bytes() / 8;
    // These two lie on either side of a word of the map.
    arena.free(blocks[63]);
    arena.free(blocks[100]);
    assert_eq!(arena.allocate(two), None);
    arena.free(blocks[64]);
    assert!(arena.allocate(two).is_some());
    assert_eq!(arena.allocate(1), Some(blocks[100]));
}
