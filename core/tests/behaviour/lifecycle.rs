//! A sample that is saved, dropped, closed, redrawn twice at once or short of memory.

use crate::statistics::assert_subsets_equally_likely;
use livesample_core::random::{self, Random};
use livesample_core::sample::{Contents, Resolved, Staged};
use livesample_core::threads::{Owned, ThreadLock};
use livesample_core::{Sample, Tid, Writes};
use std::ops::Range;

fn tid(row: u32) -> Tid {
    Tid::new(row, 1).unwrap()
}

fn stage(sample: Sample<ThreadLock>, inserts: Range<u32>, deletes: Range<u32>, rng: &mut Random) -> (Writes, Staged) {
    let mut writes = Writes::new(1000);
    let mut staged = Staged::default();
    deletes.for_each(|row| writes.delete(tid(row), false, |tid| sample.contains(tid)));
    inserts.for_each(|row| writes.insert(tid(row), rng));
    staged.describe(&writes, 1);
    sample.stage(&writes, &mut staged, 3, |_| unreachable!(), rng);
    (writes, staged)
}

fn commit(sample: Sample<ThreadLock>, inserts: Range<u32>, deletes: Range<u32>, rng: &mut Random) {
    let (writes, mut staged) = stage(sample, inserts, deletes, rng);
    sample.confirm(&writes, &mut staged, 3, |_| unreachable!(), rng);
}

#[test]
fn a_restored_sample_goes_on_uniformly() {
    let mut rng = random::seeded(1);
    let mut trial = |_| {
        let saved = Owned::new(3, &mut rng);
        let restored = Owned::new(1, &mut rng);
        commit(saved.sample(), 2..8, 0..0, &mut rng);
        commit(saved.sample(), 0..0, 6..8, &mut rng);
        assert!(restored.sample().replace(&saved.sample().contents().unwrap(), &mut rng));
        assert_eq!(restored.sample().contents(), saved.sample().contents());
        commit(restored.sample(), 0..2, 0..0, &mut rng);
        commit(restored.sample(), 6..7, 0..0, &mut rng);
        restored.sample().view().unwrap().rows.iter().map(|row| row.tid.block().into()).collect()
    };
    assert_subsets_equally_likely(&(0..12_000).map(&mut trial).collect(), 7);
}

#[test]
fn a_small_table_takes_little_memory() {
    let mut rng = random::seeded(2);
    let owned = Owned::new(4096, &mut rng);
    commit(owned.sample(), 0..10, 0..0, &mut rng);
    assert!(owned.sample().summary().unwrap().bytes < 2048);
}

#[test]
fn running_out_of_memory_drops_the_sample_and_fails_no_commit() {
    let mut rng = random::seeded(3);
    let owned = Owned::with_memory(1000, 1000, &mut rng);
    let sample = owned.sample();
    commit(sample, 0..20, 0..0, &mut rng);
    assert!(sample.is_live() && !sample.reserve(1000));
    commit(sample, 20..500, 0..5, &mut rng);
    assert!(sample.is_starved() && sample.view().is_none() && !sample.contains(tid(7)));
    assert_eq!(owned.arena().used_bytes(), 0);
    assert!(sample.cut(1000, || Some(())).is_none());

    let (cut, ()) = sample.cut(10, || Some(())).unwrap();
    assert!(sample.install(cut, (5..15).map(|row| Some(tid(row))).collect(), 495, true, &mut rng));
    assert!(!sample.is_starved());
    assert_eq!((sample.rows(), sample.view().unwrap().rows.len()), (Some(495), 10));
}

#[test]
fn commits_during_a_first_draw_are_counted_and_sampled() {
    let mut rng = random::seeded(4);
    let owned = Owned::new(100, &mut rng);
    let sample = owned.sample();
    sample.discard();
    commit(sample, 0..2, 0..0, &mut rng);
    let (cut, ()) = sample.cut(100, || Some(())).unwrap();
    assert_eq!((cut.rows, sample.rows()), (None, None));
    commit(sample, 2..5, 0..1, &mut rng);
    assert!(sample.install(cut, vec![None, Some(tid(1))], 2, true, &mut rng));
    assert_eq!(sample.rows(), Some(4));
    assert!((0..6).all(|row| sample.contains(tid(row)) == (1..5).contains(&row)));
}

#[test]
fn only_the_latest_redraw_is_installed() {
    let mut rng = random::seeded(5);
    let owned = Owned::new(10, &mut rng);
    let sample = owned.sample();
    let [first, second] = [(); 2].map(|()| sample.cut(10, || Some(())).unwrap().0);
    sample.abandon(first);
    assert!(!sample.install(first, Vec::new(), 0, true, &mut rng));
    assert!(sample.install(second, Vec::new(), 0, true, &mut rng));

    let (overtaken, ()) = sample.cut(10, || Some(())).unwrap();
    assert!(sample.replace(&Contents::empty(10), &mut rng));
    assert!(!sample.install(overtaken, vec![Some(tid(0))], 1, true, &mut rng));
    assert_eq!((sample.rows(), owned.arena().used_bytes()), (Some(0), 0));
}

#[test]
fn a_prepared_transaction_that_a_redraw_overlapped_joins_the_new_sample() {
    let mut rng = random::seeded(6);
    for installed in [false, true] {
        let owned = Owned::new(10, &mut rng);
        let sample = owned.sample();
        let (writes, staged) = stage(sample, 0..3, 0..0, &mut rng);
        let (cut, ()) = sample.cut(10, || Some(())).unwrap();
        if installed {
            assert!(sample.install(cut, Vec::new(), 0, true, &mut rng));
            assert_eq!(sample.resolve(&staged.park(&writes), true, &mut rng), Resolved::Unsettled);
        } else {
            assert_eq!(sample.resolve(&staged.park(&writes), true, &mut rng), Resolved::Done);
            assert!(sample.install(cut, Vec::new(), 0, true, &mut rng));
        }
        assert_eq!(sample.rows(), Some(3));
        assert!((0..3).all(|row| sample.contains(tid(row))));
    }
}

#[test]
fn a_commit_to_a_closed_sample_leaves_no_trace() {
    let mut rng = random::seeded(7);
    let owned = Owned::new(10, &mut rng);
    let sample = owned.sample();
    let (writes, mut staged) = stage(sample, 0..3, 0..0, &mut rng);
    sample.close();
    sample.confirm(&writes, &mut staged, 0, |_| unreachable!(), &mut rng);
    assert!(!sample.is_open() && !sample.contains(tid(0)) && !sample.replace(&Contents::empty(10), &mut rng));
    assert_eq!((sample.rows(), owned.arena().used_bytes()), (None, 0));
}
