//! The shared sample of one table.
//!
//! # Why it is uniform
//!
//! A deleted row leaves a *hole*. The sample is always a uniform `capacity`-subset of the rows and holes together, so
//! its rows are a uniform sample of the table. An insert either takes the place of a hole, and is sampled if the hole
//! was (random pairing, thesis 2.2), or enlarges the set by reservoir sampling, where it may evict a row or a hole alike.
//! Which of the two it does never depends on what is sampled, so holes may wait in any stripe for any time. A new sample
//! is `capacity` sampled holes (thesis 4.4.4).
//!
//! # Locking
//!
//! - A stripe's lock guards its holes and its share of the row count.
//! - The sample's lock guards the slots, their index, the blobs and a redraw's arrivals.
//! - `id`, `generation`, `capacity`, the threshold and the start and end of a redraw change only under *all* of these,
//!   so any one is enough to read them.
//! - The order is: stripes ascending, the sample, the arena. One stripe may be held without the others.
//! - [`Sample::contains`] takes no lock when it misses, and the figures of [`Sample::summary`] take none at all.

mod blob;
mod compressed;
mod publish;
mod redraw;
mod slots;
mod stripes;
mod view;

use crate::arena::{Arena, Block};
use crate::random::{self, Random};
use crate::sketch::{self, Sketches};
use crate::tuning::sampling::STRIPES;
use crate::{ReadWriteLock, Tid, Word};
use blob::Blob;
pub use blob::Remote;
pub use compressed::Annotation;
pub use publish::{Owner, ParkedWrites, Resolved, Staged};
pub use redraw::{Cut, Fate};
use serde::{Deserialize, Serialize};
pub use slots::SampledRow;
pub use slots::bytes_for;
use slots::{SlotWords, Slots};
use stripes::{DOUBTFUL, Holes, Stripe};
pub use view::View;

/// The most rows that a sample can hold.
pub const MAX_CAPACITY: usize = 1_000_000;
/// About what a sampled row takes, without its values.
pub const BYTES_PER_ROW: usize = 64;

/// A sample's fixed part. It holds no pointer, and can be used for one table after another.
#[repr(C)]
pub struct Header<L> {
    stripes: [Stripe<L>; STRIPES],
    // Read by every writer and seldom written.
    /// Whose sample this is, or 0.
    id: Word,
    /// 0 while there is no sample.
    capacity: Word,
    /// Counts the times that the contents were replaced or dropped.
    generation: Word,
    /// Grows when rows have joined other than by a commit, and is odd while more may.
    epoch: Word,
    /// The greatest priority in the sample, as the bits of an `f64` (thesis 3.4).
    threshold: Word,
    exact: Word,
    /// Names the redraw in progress, or is 0.
    redraw: Word,
    slots: SlotWords,
    // Written with each change to the slots.
    lock: L,
    arrivals: redraw::Arrivals,
    compressed: Blob,
    /// By [`Remote`].
    remote: [Blob; 3],
    /// Set when the sample was dropped for want of memory.
    starved: Word,
    sketches: sketch::SketchHeader<L>,
}

impl<L: ReadWriteLock> Default for Header<L> {
    fn default() -> Self {
        Header {
            stripes: std::array::from_fn(|_| Stripe::new()),
            id: Word::default(),
            capacity: Word::default(),
            generation: Word::default(),
            epoch: Word::default(),
            threshold: Word::default(),
            exact: Word::default(),
            redraw: Word::default(),
            slots: SlotWords::default(),
            lock: L::new(),
            arrivals: Default::default(),
            compressed: Default::default(),
            remote: Default::default(),
            starved: Word::default(),
            sketches: Default::default(),
        }
    }
}

/// All that is needed to set a sample up.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Contents {
    pub capacity: usize,
    pub tids: Vec<Tid>,
    /// The rows and holes that these were drawn from.
    pub population: u64,
    pub rows: u64,
    /// Whether `rows` was counted, not estimated.
    pub exact: bool,
}

impl Contents {
    pub fn empty(capacity: usize) -> Contents {
        Contents { capacity, tids: Vec::new(), population: 0, rows: 0, exact: true }
    }
}

/// A sample's figures, each current but not all of one instant.
#[derive(Clone, Copy, Debug, Default)]
pub struct Summary {
    pub capacity: usize,
    pub sampled: usize,
    pub rows: u64,
    pub exact: bool,
    /// The pairing counters: holes in the sample and outside it.
    pub deleted_sampled: u64,
    pub deleted_unsampled: u64,
    pub bytes: usize,
}

/// A handle on a [`Header`]. Once the header has passed to another table, the handle finds no sample there and changes
/// nothing.
pub struct Sample<'a, L> {
    header: &'a Header<L>,
    arena: Arena<'a, L>,
    id: u64,
}

impl<L> Clone for Sample<'_, L> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<L> Copy for Sample<'_, L> {}

impl<'a, L: ReadWriteLock> Sample<'a, L> {
    /// `id` is not 0, and is used for no other table.
    pub fn new(header: &'a Header<L>, arena: Arena<'a, L>, id: u64) -> Self {
        Sample { header, arena, id }
    }

    /// Claims an unused header. There is no sample until one is drawn or put in place.
    pub fn open(&self) {
        let _all = self.lock_all();
        self.header.id.set(self.id);
    }

    /// Frees the memory and the header.
    pub fn close(&self) {
        let _all = self.lock_all();
        if self.is_open() {
            self.clear();
            self.sketches().replace(Sketches::default());
            self.header.remote.iter().for_each(|blob| blob.free(self.arena));
            self.header.id.set(0);
        }
    }

    /// Drops a sample that can no longer be trusted.
    pub fn discard(&self) {
        let _all = self.lock_all();
        if self.is_open() {
            self.clear();
        }
    }

    /// Sets aside the memory for `rows` sampled rows. False if there is not enough.
    pub fn reserve(&self, rows: usize) -> bool {
        let _guard = self.header.lock.exclusive();
        let reserved = self.is_open() && (self.slots().room() >= rows || self.header.slots.resize(self.arena, rows));
        if self.is_open() && !self.is_live() {
            self.header.starved.set((!reserved).into());
        }
        reserved
    }

    /// Puts other contents in place, while no one is writing to the table. False if memory ran out.
    pub fn replace(&self, contents: &Contents, rng: &mut Random) -> bool {
        let _all = self.lock_all();
        self.is_open() && self.fill(contents, false, rng)
    }

    /// What [`Sample::replace`] needs to bring this sample back, if no transaction is in the middle of committing.
    pub fn contents(&self) -> Option<Contents> {
        let View { rows, .. } = self.view()?;
        let Summary { capacity, rows: count, exact, deleted_sampled, deleted_unsampled, .. } = self.summary()?;
        let tids = rows.iter().map(|row| row.tid).collect();
        Some(Contents { capacity, tids, population: count + deleted_sampled + deleted_unsampled, rows: count, exact })
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        self.header.id.get() == self.id
    }

    #[inline]
    pub fn is_live(&self) -> bool {
        self.is_open() && self.header.capacity.get() != 0
    }

    /// The table's sketches. Whatever discards the sample spoils them too.
    #[inline]
    pub fn sketches(&self) -> sketch::StoredSketches<'a, L> {
        sketch::StoredSketches { header: &self.header.sketches, arena: self.arena, owner: &self.header.id, id: self.id }
    }

    pub fn is_starved(&self) -> bool {
        self.is_open() && self.header.starved.get() != 0
    }

    /// Whether this version of a row is sampled, or will be once the transaction that wrote it is confirmed.
    #[inline]
    pub fn contains(&self, tid: Tid) -> bool {
        self.may_contain(tid) && self.contains_locked(tid)
    }

    /// The same without any lock, but true of about one in a hundred other rows too.
    #[inline]
    pub fn may_contain(&self, tid: Tid) -> bool {
        self.header.slots.may_contain(self.arena.words, tid)
    }

    #[inline(never)]
    fn contains_locked(&self, tid: Tid) -> bool {
        let _guard = self.header.lock.shared();
        self.is_open() && self.slots().find(tid, |_| true).is_some()
    }

    /// The table's committed rows, if there is a sample.
    pub fn rows(&self) -> Option<u64> {
        self.is_live().then(|| self.row_sum().max(0) as u64)
    }

    /// Changes whenever a slot or the compressed copy does.
    pub fn version(&self) -> u64 {
        self.header.slots.version.get()
    }

    /// Changes with the sampled rows alone, and not when they are only compressed.
    pub fn rows_version(&self) -> u64 {
        self.header.slots.rows_version.get()
    }

    pub fn summary(&self) -> Option<Summary> {
        let holes = self.header.stripes.iter().map(Stripe::holes).fold(Holes::default(), |sum, holes| sum + holes);
        let blocks = [
            &self.header.slots.block,
            &self.header.compressed.block,
            &self.header.arrivals.block,
            &self.header.sketches.block,
        ];
        Some(Summary {
            rows: self.rows()?,
            capacity: self.capacity(),
            sampled: self.header.slots.len.get() as usize,
            exact: self.header.exact.get() != 0,
            deleted_sampled: holes.sampled,
            deleted_unsampled: holes.unsampled,
            bytes: size_of::<Header<L>>() + blocks.iter().map(|word| Block::load(word).bytes()).sum::<usize>(),
        })
    }

    fn capacity(&self) -> usize {
        self.header.capacity.get() as usize
    }

    fn row_sum(&self) -> i64 {
        self.header.stripes.iter().map(|stripe| stripe.rows.get() as i64).sum()
    }

    /// Needs the sample's lock.
    fn slots(&self) -> Slots<'a> {
        self.header.slots.open(self.arena)
    }

    fn lock_all(&self) -> impl Sized + use<'a, L> {
        let stripes = self.header.stripes.each_ref().map(|stripe| stripe.lock.exclusive());
        (self.header.lock.exclusive(), stripes)
    }

    /// Needs all locks.
    fn clear(&self) {
        self.header.slots.clear(self.arena, 0);
        self.start_generation(0);
        self.sketches().spoil();
    }

    /// Needs all locks.
    fn start_generation(&self, capacity: usize) {
        let header = self.header;
        header.capacity.set(capacity as u64);
        header.generation.add(1);
        self.close_epoch();
        header.starved.set(0);
        header.redraw.set(0);
        header.arrivals.free(self.arena);
        header.compressed.free(self.arena);
    }

    /// Moves on to the next even epoch, in which no rows join but by a commit. Needs the sample's lock.
    fn close_epoch(&self) {
        self.header.epoch.set((self.header.epoch.get() + 1).next_multiple_of(2));
    }

    /// Needs all locks.
    fn fill(&self, contents: &Contents, unsettled: bool, rng: &mut Random) -> bool {
        let header = self.header;
        self.start_generation(contents.capacity);
        if !header.slots.clear(self.arena, contents.tids.len()) {
            self.starve();
            return false;
        }
        let slots = self.slots();
        for &tid in &contents.tids {
            slots.push_committed(tid, unsettled);
        }
        let capacity = contents.capacity as u64;
        let sampled = contents.tids.len() as u64;
        let population = contents.population.max(capacity);
        for stripe in &header.stripes {
            stripe.set_holes(Holes::default());
            stripe.rows.set(0);
        }
        // Writers steal holes, so they need not be spread. Those that only pad a small table are beyond doubt.
        let padding = capacity.saturating_sub(contents.population.max(sampled));
        header.stripes[DOUBTFUL + 1].set_holes(Holes { sampled: padding, unsampled: 0 });
        header.stripes[DOUBTFUL].set_holes(Holes {
            sampled: capacity - sampled - padding,
            unsampled: population.saturating_sub(contents.rows + capacity - sampled),
        });
        header.stripes[DOUBTFUL].rows.set(contents.rows);
        header.threshold.set(random::threshold(capacity, population, rng).to_bits());
        header.exact.set(contents.exact.into());
        true
    }

    /// Needs all locks.
    fn starve(&self) {
        self.clear();
        self.header.starved.set(1);
    }
}
