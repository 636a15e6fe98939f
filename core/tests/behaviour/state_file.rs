//! The state file is read back whole, or refused.

use livesample_core::random::{self, Random};
use livesample_core::sample::{Contents, Staged};
use livesample_core::state_file::{SavedTable, Shutdown, StateFile, StateFileError};
use livesample_core::threads::Owned;
use livesample_core::{Tid, Writes};
use rand::Rng;

const HEADER: usize = 12;

fn state() -> StateFile {
    let table = |relation: u32, sampled: u32, rows| {
        let tids = (0..sampled).map(|row| Tid::new(row * 1000, 1 + row as u16).unwrap()).collect();
        let contents = Contents { capacity: 8, tids, population: rows + 20, rows, exact: true };
        SavedTable {
            database: 5,
            relation,
            filenode: 7,
            contents,
            sketches: Default::default(),
            drawn_at: -1,
            refills: 1,
            rebuilds: 2,
            recompressions: 3,
        }
    };
    StateFile {
        shutdown: Shutdown { system: u64::MAX, checkpoint: 42 },
        tables: vec![table(1, 6, 1 << 33), table(2, 0, 0)],
    }
}

fn mutate(bytes: &mut Vec<u8>, rng: &mut Random) {
    let at = rng.random_range(0..bytes.len());
    match rng.random_range(0..8) {
        0..3 => bytes[at] ^= 1 << rng.random_range(0..8),
        3 => bytes[at] = rng.random(),
        4 => bytes.insert(at, rng.random()),
        5 if at > 0 => drop(bytes.drain(at..=at)),
        // Makes a number, or a length, huge.
        6 => drop(bytes.splice(at..at, vec![0xff; rng.random_range(1..10)])),
        _ => bytes.truncate(at + 1),
    }
}

fn repair_checksum(bytes: &mut [u8]) {
    if let Some((header, body)) = bytes.split_at_mut_checked(HEADER) {
        header[8..].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
    }
}

#[test]
fn it_is_read_back() {
    assert_eq!(StateFile::from_bytes(&state().to_bytes().unwrap()), Ok(state()));
}

/// An upgrade keeps the samples only while this holds. Add a file for each new format, and change none.
#[test]
fn a_file_of_the_first_format_is_read() {
    assert_eq!(StateFile::from_bytes(include_bytes!("format-1.state")), Ok(state()));
}

#[test]
fn each_kind_of_bad_file_is_named() {
    let changed = |change: fn(&mut Vec<u8>)| {
        let mut bytes = state().to_bytes().unwrap();
        change(&mut bytes);
        StateFile::from_bytes(&bytes).unwrap_err()
    };
    assert_eq!(changed(Vec::clear), StateFileError::Foreign);
    assert_eq!(changed(|bytes| bytes[4] = 99), StateFileError::Version(99));
    assert_eq!(changed(|bytes| bytes[20] ^= 1), StateFileError::Checksum);
    let unsound: [fn(&mut Contents); 4] = [
        |contents| contents.capacity = 0,
        |contents| contents.capacity = 5,
        |contents| contents.rows = u64::MAX,
        |contents| contents.tids[0] = contents.tids[1],
    ];
    for spoil in unsound {
        let mut state = state();
        spoil(&mut state.tables[0].contents);
        assert_eq!(StateFile::from_bytes(&state.to_bytes().unwrap()), Err(StateFileError::Malformed));
    }
}

#[test]
fn any_damage_is_refused() {
    let original = state().to_bytes().unwrap();
    let mut rng = random::seeded(1);
    for _ in 0..20_000 {
        let mut bytes = original.clone();
        mutate(&mut bytes, &mut rng);
        assert_eq!(StateFile::from_bytes(&bytes).is_ok(), bytes == original);
    }
}

#[test]
fn what_passes_with_a_repaired_checksum_is_a_usable_sample() {
    let original = state().to_bytes().unwrap();
    let mut rng = random::seeded(2);
    let owned = Owned::new(64, &mut rng);
    let mut accepted = 0;
    let sample = owned.sample();
    for _ in 0..50_000 {
        let mut bytes = original.clone();
        (0..rng.random_range(1..4)).for_each(|_| mutate(&mut bytes, &mut rng));
        repair_checksum(&mut bytes);
        for SavedTable { contents, .. } in StateFile::from_bytes(&bytes).map_or(Vec::new(), |state| state.tables) {
            accepted += 1;
            assert!(sample.replace(&contents, &mut rng));
            assert!(contents.tids.iter().all(|&tid| sample.contains(tid)));
            let mut writes = Writes::new(contents.capacity);
            let mut staged = Staged::default();
            (1..30).for_each(|offset| writes.insert(Tid::new(u32::MAX, offset).unwrap(), &mut rng));
            staged.describe(&writes, 1);
            sample.stage(&writes, &mut staged, 0, |_| unreachable!(), &mut rng);
            sample.confirm(&writes, &mut staged, 0, |_| unreachable!(), &mut rng);
            let summary = sample.summary().unwrap();
            assert_eq!(summary.rows, contents.rows + 29);
            assert_eq!(summary.sampled + summary.deleted_sampled as usize, contents.capacity);
        }
    }
    assert!(accepted > 1000, "only {accepted} tables got past the parser");
}
