//! A design only counts in a benchmark if it is correct.

use livesample_benches::variants::{
    CuckooFilter, GlobalCounters, LocalState, Sampler, SkipSource, Stripes, Writer, tid,
};
use livesample_core::uniformity::{ANDERSON_DARLING_LIMIT, SUBSET_LIMIT, anderson_darling, subset_deviation};
use livesample_core::{Random, Tid, random};
use rand::{Rng, SeedableRng};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

fn write(sampler: &impl Sampler, rows: Range<u32>, delete: bool, threads: usize, rng: &mut Random) {
    let run = |thread, rng: Random| {
        let mut writer = sampler.writer(thread, rng);
        for row in rows.clone().skip(thread).step_by(threads) {
            if delete {
                writer.delete(tid(row))
            } else {
                writer.insert(tid(row))
            }
            if row % 5 == 0 {
                writer.commit();
            }
        }
        writer.commit();
    };
    std::thread::scope(|scope| {
        for thread in 1..threads {
            let rng = Random::from_rng(rng);
            scope.spawn(move || run(thread, rng));
        }
        run(0, Random::from_rng(rng));
    });
}

/// Samples of a table of `6 * unit` rows, as ranks. If the design allows, a third were deleted and half came later.
fn samples<S: Sampler>(capacity: usize, unit: u32, threads: usize, trials: usize) -> Vec<Vec<u64>> {
    let mut rng = random::seeded(1);
    let live: Vec<Tid> = (2 * unit..8 * unit).map(tid).collect();
    let trial = |_| {
        let sampler = S::new(capacity, &mut rng);
        write(&sampler, if S::DELETES { 0 } else { 2 * unit }..5 * unit, false, threads, &mut rng);
        write(&sampler, 0..if S::DELETES { 2 * unit } else { 0 }, true, threads, &mut rng);
        write(&sampler, 5 * unit..8 * unit, false, threads, &mut rng);
        sampler.tids().iter().map(|tid| live.binary_search(tid).expect("a live row") as u64).collect()
    };
    (0..trials).map(trial).collect()
}

fn is_uniform<S: Sampler>() -> [bool; 2] {
    let large = samples::<S>(256, 5000, 3, 24);
    let tiny = samples::<S>(3, 1, 1, 4000);
    let least = large.iter().map(Vec::len).min();
    assert!(least > Some(250), "{} has {least:?} rows", std::any::type_name::<S>());
    [anderson_darling(&large.concat(), 30_000) < ANDERSON_DARLING_LIMIT, subset_deviation(tiny, 6) < SUBSET_LIMIT]
}

#[test]
fn every_design_is_uniform() {
    assert_eq!(is_uniform::<GlobalCounters>(), [true; 2]);
    assert_eq!(is_uniform::<LocalState>(), [true; 2]);
    assert_eq!(is_uniform::<Stripes>(), [true; 2]);
    assert_eq!(is_uniform::<SkipSource>(), [true; 2]);
}

/// Keeps the lowest of a third more rows than it should.
struct Biased(Stripes, usize);

impl Sampler for Biased {
    fn new(capacity: usize, rng: &mut Random) -> Self {
        Biased(Stripes::new(capacity * 4 / 3, rng), capacity)
    }

    fn writer(&self, thread: usize, rng: Random) -> impl Writer {
        self.0.writer(thread, rng)
    }

    fn tids(&self) -> Vec<Tid> {
        let mut tids = self.0.tids();
        tids.sort();
        tids.truncate(self.1);
        tids
    }
}

#[test]
fn a_biased_design_is_not() {
    assert_eq!(is_uniform::<Biased>(), [false; 2]);
}

#[test]
fn the_cuckoo_filter_misses_nothing_while_fingerprints_are_kicked() {
    let filter = CuckooFilter::new(32);
    let done = AtomicBool::new(false);
    (0..30).for_each(|row| filter.insert(tid(row)));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut rng = random::seeded(2);
            for _ in 0..20_000 {
                let passing: [Tid; 16] = std::array::from_fn(|_| tid(rng.random_range(30..u32::MAX)));
                passing.iter().for_each(|&tid| filter.insert(tid));
                passing.iter().for_each(|&tid| filter.remove(tid));
            }
            done.store(true, Ordering::Relaxed);
        });
        while !done.load(Ordering::Relaxed) {
            assert!((0..30).all(|row| filter.may_contain(tid(row))));
        }
    });
    assert!((30..100_000).filter(|&row| filter.may_contain(tid(row))).count() < 50);
    (0..30).for_each(|row| filter.remove(tid(row)));
    assert!(!(0..100_000).any(|row| filter.may_contain(tid(row))));
}

#[test]
fn an_overfull_cuckoo_filter_says_maybe() {
    let filter = CuckooFilter::new(4);
    (0..100).for_each(|row| filter.insert(tid(row)));
    assert!((0..100).all(|row| filter.may_contain(tid(row))));
}
