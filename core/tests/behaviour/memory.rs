//! What a transaction allocates is bounded by the sample's size, and its common paths allocate nothing.

use allocation_counter::measure;
use livesample_core::random::{self, Random};
use livesample_core::sample::{Contents, Staged};
use livesample_core::threads::Owned;
use livesample_core::{Tid, Writes};

const CAPACITY: usize = 4096;

fn tid(row: u32) -> Tid {
    Tid::new(row, 1).unwrap()
}

fn peak_bytes(transaction: impl FnOnce(&mut Writes, &mut Random)) -> u64 {
    measure(|| transaction(&mut Writes::new(CAPACITY), &mut random::seeded(1))).bytes_max
}

#[test]
fn twenty_million_inserts_take_a_megabyte() {
    let bytes = peak_bytes(|writes, rng| (0..20_000_000).for_each(|row| writes.insert(tid(row), rng)));
    assert!((4 * CAPACITY as u64..1 << 20).contains(&bytes), "{bytes} bytes");
}

#[test]
fn rewriting_its_own_rows_in_a_savepoint_each_does_not_add_up() {
    let bytes = peak_bytes(|writes, rng| {
        (0..10_000).for_each(|row| writes.insert(tid(row), rng));
        writes.savepoint(2);
        for row in 0..500_000 {
            writes.savepoint(3);
            writes.update(tid(row), tid(row + 10_000), true, |_| unreachable!());
            writes.insert(tid(1 << 30 | row), rng);
            writes.release(3);
        }
    });
    assert!(bytes < 3 << 20, "{bytes} bytes");
}

#[test]
fn ten_thousand_open_savepoints_take_a_few_megabytes() {
    let bytes = peak_bytes(|writes, rng| {
        for depth in 2..10_002 {
            writes.savepoint(depth);
            (0..200).for_each(|row| writes.insert(tid(depth * 200 + row), rng));
        }
    });
    assert!(bytes < 6 << 20, "{bytes} bytes");
}

#[test]
fn skipped_inserts_and_missed_probes_allocate_nothing() {
    let mut rng = random::seeded(2);
    let owned = Owned::new(CAPACITY, &mut rng);
    let rows = 1 << 40;
    let sample = owned.sample();
    let tids = (0..CAPACITY as u32).map(tid).collect();
    let contents = Contents { tids, population: rows, rows, ..Contents::empty(CAPACITY) };
    assert!(sample.replace(&contents, &mut rng));
    let mut writes = Writes::new(CAPACITY);
    let mut staged = Staged::default();
    let mut transaction = |row| {
        writes.delete(tid(row), false, |tid| sample.contains(tid));
        writes.update(tid(row + 1), tid(row + 2), false, |tid| sample.contains(tid));
        (3..5).for_each(|more| writes.insert(tid(row + more), &mut rng));
        staged.describe(&writes, 1);
        sample.stage(&writes, &mut staged, 0, |_| unreachable!(), &mut rng);
        sample.confirm(&writes, &mut staged, 0, |_| unreachable!(), &mut rng);
        writes.reset(CAPACITY);
    };
    transaction(5000);
    assert_eq!(measure(|| (10_000..100_000).step_by(5).for_each(transaction)).count_total, 0);
    assert_eq!(sample.rows(), Some(rows + 18_001));
}
