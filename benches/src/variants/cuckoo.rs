//! A concurrent cuckoo filter: 16-bit fingerprints, four to a bucket of one word, with deletion and lock-free probes.

use livesample_core::random::{self, Random};
use livesample_core::{Tid, Word};
use parking_lot::Mutex;
use rand::Rng;

const LANES: u64 = 0x0001_0001_0001_0001;
const MAX_KICKS: usize = 500;

pub struct CuckooFilter {
    buckets: Vec<Word>,
    /// Odd while a fingerprint is on its way to its other bucket, or for good once one has found no room.
    kicks: Word,
    /// Writers take turns, as they do for the sample's slots.
    writer: Mutex<Random>,
}

impl CuckooFilter {
    /// At most half full with `capacity` TIDs.
    pub fn new(capacity: usize) -> CuckooFilter {
        let buckets = std::iter::repeat_with(Word::default).take(capacity.div_ceil(2).next_power_of_two()).collect();
        CuckooFilter { buckets, kicks: Word::default(), writer: Mutex::new(random::seeded(0)) }
    }

    /// False only if the TID is absent.
    #[inline]
    pub fn may_contain(&self, tid: Tid) -> bool {
        let kicks = self.kicks.get();
        let (bucket, fingerprint) = self.locate(tid);
        let matches = |bucket: usize| {
            let differences = self.buckets[bucket].get() ^ (fingerprint * LANES);
            differences.wrapping_sub(LANES) & !differences & LANES << 15
        };
        matches(bucket) | matches(self.other(bucket, fingerprint)) != 0 || self.kicks.get() != kicks & !1
    }

    pub fn insert(&self, tid: Tid) {
        let mut rng = self.writer.lock();
        let (mut bucket, mut fingerprint) = self.locate(tid);
        if self.replace(bucket, 0, fingerprint) || self.replace(self.other(bucket, fingerprint), 0, fingerprint) {
            return;
        }
        let kicks = self.kicks.get();
        self.kicks.set(kicks | 1);
        for _ in 0..MAX_KICKS {
            let victim = self.buckets[bucket].get() >> (16 * rng.random_range(0..4)) & 0xffff;
            self.replace(bucket, victim, fingerprint);
            bucket = self.other(bucket, victim);
            fingerprint = victim;
            if self.replace(bucket, 0, fingerprint) {
                return self.kicks.set(kicks + 2);
            }
        }
    }

    /// The TID must have been inserted.
    pub fn remove(&self, tid: Tid) {
        let _writer = self.writer.lock();
        let (bucket, fingerprint) = self.locate(tid);
        if !self.replace(bucket, fingerprint, 0) {
            self.replace(self.other(bucket, fingerprint), fingerprint, 0);
        }
    }

    fn replace(&self, bucket: usize, old: u64, new: u64) -> bool {
        let word = self.buckets[bucket].get();
        let Some(shift) = [0, 16, 32, 48].into_iter().find(|shift| word >> shift & 0xffff == old) else { return false };
        self.buckets[bucket].set(word ^ (old ^ new) << shift);
        true
    }

    #[inline]
    fn locate(&self, tid: Tid) -> (usize, u64) {
        let hash = tid.bits().wrapping_mul(0x9e37_79b9_7f4a_7c15);
        ((hash >> 24) as usize & (self.buckets.len() - 1), (hash >> 48).max(1))
    }

    #[inline]
    fn other(&self, bucket: usize, fingerprint: u64) -> usize {
        (bucket ^ ((fingerprint * 0x5bd1_e995) >> 16) as usize) & (self.buckets.len() - 1)
    }
}
