//! Ways to keep a sample under threads, and to tell that a TID is not in it.

mod counters;
mod cuckoo;
mod skip_source;
mod stripes;

pub use counters::{GlobalCounters, LocalState};
pub use cuckoo::CuckooFilter;
pub use skip_source::SkipSource;
pub use stripes::Stripes;

use livesample_core::{Random, Tid};

/// A sample that threads share.
pub trait Sampler: Sync {
    /// Whether it can follow deletes.
    const DELETES: bool = true;

    fn new(capacity: usize, rng: &mut Random) -> Self;
    /// Threads are numbered from 0.
    fn writer(&self, thread: usize, rng: Random) -> impl Writer;
    fn tids(&self) -> Vec<Tid>;
}

/// One thread's transactions, one after the other.
pub trait Writer {
    fn insert(&mut self, tid: Tid);
    /// Deletes a committed row.
    fn delete(&mut self, tid: Tid);
    fn commit(&mut self);
}

/// The address of a table's row of this number.
pub fn tid(row: u32) -> Tid {
    const ROWS_PER_PAGE: u32 = 128;
    Tid::new(row / ROWS_PER_PAGE, (row % ROWS_PER_PAGE) as u16 + 1).expect("an offset above 0")
}
