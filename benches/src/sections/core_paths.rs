//! What nearly every row costs in the core: an insert that is skipped, and a probe that misses.

use crate::figures::{fastest, table};
use crate::page::Page;
use livesample_benches::variants::{CuckooFilter, tid};
use livesample_core::index::{Hash, HashIndex};
use livesample_core::sample::Contents;
use livesample_core::threads::Owned;
use livesample_core::{Tid, Word, Writes, random};
use parking_lot::RwLock;
use rand::seq::SliceRandom;
use std::hint::black_box;

const CAPACITY: usize = 4096;
const ROWS: u32 = 1_000_000;

pub fn measure(page: &Page) -> String {
    let mut rng = random::seeded(0);
    let mut rows: Vec<Tid> = (0..ROWS).map(tid).collect();
    rows.shuffle(&mut rng);
    let (sampled, absent) = rows.split_at(CAPACITY);
    let runs = page.effort(5, 200);

    let contents = |rows| Contents { tids: sampled.into(), population: rows, rows, ..Contents::empty(CAPACITY) };
    let owned = Owned::new(CAPACITY, &mut rng);
    let mut writes = Writes::new(CAPACITY);
    let sample = owned.sample();
    assert!(sample.replace(&contents(ROWS.into()), &mut rng));
    // After this many rows, practically all are skipped.
    writes.replace(1, &contents(1 << 40), &mut rng);

    let words: Vec<Word> = std::iter::repeat_with(Word::default).take(HashIndex::words(CAPACITY, CAPACITY)).collect();
    let index = HashIndex::new(&words, CAPACITY, CAPACITY);
    let cuckoo = CuckooFilter::new(CAPACITY);
    let lock = RwLock::new(());
    for (node, &tid) in sampled.iter().enumerate() {
        index.assign(node, tid.bits());
        cuckoo.insert(tid);
    }
    let found = |tid: Tid| {
        let _guard = lock.read();
        index.find(tid.bits()).next().is_some()
    };
    let passing = |filter: &dyn Fn(Tid) -> bool| {
        format!("{:.3}%", 100.0 * absent.iter().filter(|&&tid| filter(tid)).count() as f64 / absent.len() as f64)
    };

    let empty = nanoseconds(runs, absent, |tid| tid);
    // Hidden from the optimizer, the counters stay in memory, as they do between two calls from the server.
    let insert = nanoseconds(runs, absent, |tid| black_box(&mut writes).insert(tid, &mut rng));
    let hash = nanoseconds(runs, absent, |tid| Hash::of(tid.bits()));
    let miss = nanoseconds(runs, absent, |tid| sample.contains(tid));
    let by_tags = nanoseconds(runs, absent, |tid| index.may_contain(tid.bits()) && found(tid));
    let by_cuckoo = nanoseconds(runs, absent, |tid| cuckoo.may_contain(tid) && found(tid));
    let paths = [
        format!("empty loop | {empty:.2}"),
        format!("skipped insert | {insert:.2}"),
        format!("one hash | {hash:.2}"),
        format!("TID miss | {miss:.2}"),
    ];
    let filters = [
        format!("tagged Bloom bits (shipped) | {by_tags:.2} | {}", passing(&|tid| index.may_contain(tid.bits()))),
        format!("cuckoo filter | {by_cuckoo:.2} | {}", passing(&|tid| cuckoo.may_contain(tid))),
    ];
    format!(
        "{}\n{}",
        table("path | ns a row", paths),
        table("filter in front of the index | ns a miss | misses that take the lock", filters)
    )
}

fn nanoseconds<T>(runs: usize, rows: &[Tid], mut work: impl FnMut(Tid) -> T) -> f64 {
    let pass = || rows.iter().for_each(|&tid| drop(black_box(work(tid))));
    fastest(runs, pass) * 1e9 / rows.len() as f64
}
