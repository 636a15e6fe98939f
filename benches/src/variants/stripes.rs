//! What the extension ships: local state and stripes (thesis 4.4), with commits that can be undone.

use super::{Sampler, Writer};
use livesample_core::sample::{Owner, Staged};
use livesample_core::threads::{Owned, ThreadLock};
use livesample_core::{Random, Sample, Tid, Writes};

pub struct Stripes {
    owned: Owned,
    capacity: usize,
}

impl Sampler for Stripes {
    fn new(capacity: usize, rng: &mut Random) -> Self {
        Stripes { owned: Owned::new(capacity, rng), capacity }
    }

    fn writer(&self, thread: usize, rng: Random) -> impl Writer {
        let sample = self.owned.sample();
        let writes = Writes::new(self.capacity);
        Transaction { sample, writes, staged: Staged::default(), thread, rng }
    }

    fn tids(&self) -> Vec<Tid> {
        self.owned.sample().contents().expect("enough memory").tids
    }
}

struct Transaction<'a> {
    sample: Sample<'a, ThreadLock>,
    writes: Writes,
    staged: Staged,
    thread: usize,
    rng: Random,
}

impl Writer for Transaction<'_> {
    #[inline]
    fn insert(&mut self, tid: Tid) {
        self.writes.insert(tid, &mut self.rng);
    }

    #[inline]
    fn delete(&mut self, tid: Tid) {
        self.writes.delete(tid, false, |tid| self.sample.contains(tid));
    }

    fn commit(&mut self) {
        self.staged.describe(&self.writes, self.thread as Owner + 1);
        self.sample.stage(&self.writes, &mut self.staged, self.thread, |_| true, &mut self.rng);
        self.sample.confirm(&self.writes, &mut self.staged, self.thread, |_| true, &mut self.rng);
        self.writes.reset(self.writes.capacity());
    }
}
