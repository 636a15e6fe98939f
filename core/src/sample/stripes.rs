//! The counters that every inserting or deleting transaction writes, split so that writers share no cache line
//! (thesis 4.4).

use crate::random::{self, Random};
use crate::{ReadWriteLock, Word};

/// The stripe for the holes of rows that may yet prove to have been sampled by a redraw. Until that is settled no insert
/// is paired with them, as it would inherit their wrong odds.
pub const DOUBTFUL: usize = 0;

/// Deleted rows that no insert has replaced yet: the thesis's counters c1 and c2.
#[derive(Clone, Copy, Default)]
pub struct Holes {
    pub sampled: u64,
    pub unsampled: u64,
}

impl Holes {
    pub fn total(self) -> u64 {
        self.sampled + self.unsampled
    }
}

impl std::ops::Add for Holes {
    type Output = Holes;

    fn add(self, other: Holes) -> Holes {
        Holes { sampled: self.sampled + other.sampled, unsampled: self.unsampled + other.unsampled }
    }
}

#[repr(C, align(64))]
pub struct Stripe<L> {
    pub lock: L,
    /// One word, so that a thief can read without the lock whether there is anything to steal. Were it the sum of two,
    /// a torn reading would tell something of what is sampled.
    holes: Word,
    sampled_holes: Word,
    /// This stripe's term of the row count, which may be negative.
    pub rows: Word,
}

impl<L: ReadWriteLock> Stripe<L> {
    pub fn new() -> Self {
        Stripe { lock: L::new(), holes: Word::default(), sampled_holes: Word::default(), rows: Word::default() }
    }

    pub fn has_holes(&self) -> bool {
        self.holes.get() != 0
    }

    pub fn holes(&self) -> Holes {
        let sampled = self.sampled_holes.get();
        Holes { sampled, unsampled: self.holes.get().saturating_sub(sampled) }
    }

    pub fn set_holes(&self, holes: Holes) {
        self.holes.set(holes.total());
        self.sampled_holes.set(holes.sampled);
    }

    /// Takes a random hole for each of up to `inserts` rows.
    pub fn take_holes(&self, inserts: u64, rng: &mut Random) -> Holes {
        let holes = self.holes();
        let paired = inserts.min(holes.total());
        let sampled = random::hypergeometric(holes.total(), holes.sampled, paired, rng);
        let unsampled = paired - sampled;
        self.set_holes(Holes { sampled: holes.sampled - sampled, unsampled: holes.unsampled - unsampled });
        Holes { sampled, unsampled }
    }

    /// Turns an unsampled hole into a sampled one, when a deleted row proves to have been in the sample.
    pub fn admit_hole(&self) {
        let Holes { sampled, unsampled } = self.holes();
        self.set_holes(Holes { sampled: sampled + 1, unsampled: unsampled.saturating_sub(1) });
    }
}

/// Turns the sampled hole of this rank, counted across the stripes, into an unsampled one. Needs all their locks.
pub fn evict_hole<L: ReadWriteLock>(stripes: &[Stripe<L>], mut rank: u64) {
    for stripe in stripes {
        let Holes { sampled, unsampled } = stripe.holes();
        if rank < sampled {
            return stripe.set_holes(Holes { sampled: sampled - 1, unsampled: unsampled + 1 });
        }
        rank -= sampled;
    }
}
