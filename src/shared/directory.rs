//! Which sample is whose.
//!
//! An entry is added and removed by someone who holds a lock on its table. A [`Handle`] may outlive its entry: it then
//! finds no sample.

use crate::pg::relation::Kind;
use crate::pg::server::{self, Timestamp};
use crate::pg::shmem::{LwLock, Region};
use crate::pg::{Oid, Relation, acl};
use crate::settings;
use livesample_core::index::HashIndex;
use livesample_core::policy::staleness::Load;
use livesample_core::quota::{Account, EXEMPT, Quotas};
use livesample_core::sample::Header;
use livesample_core::{ReadWriteLock, Sample, Word};

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Key {
    pub database: u32,
    pub relation: u32,
}

impl Key {
    /// A table of this database.
    #[inline]
    pub fn of(relation: Oid) -> Key {
        Key { database: server::database().into(), relation: relation.into() }
    }

    #[inline]
    fn bits(self) -> u64 {
        u64::from(self.database) << 32 | u64::from(self.relation)
    }
}

/// A word of an [`Entry`] that holds a `T`. Whoever writes last wins: none of them decides what is sampled.
#[derive(Default)]
pub struct Field<T>(Word, std::marker::PhantomData<T>);

impl<T: bytemuck::Pod> Field<T> {
    pub fn get(&self) -> T {
        bytemuck::cast(self.0.get())
    }

    pub fn set(&self, value: T) {
        self.0.set(bytemuck::cast(value));
    }
}

/// Declares [`Entry`], so that resetting it cannot miss a field.
macro_rules! entry {
    ($($(#[$doc:meta])* $name:ident: $type:ty,)*) => {
        /// What is known of a sample beside its contents. Times are 0 for never.
        #[derive(Default)]
        pub struct Entry {
            $($(#[$doc])* pub $name: $type,)*
        }

        impl Entry {
            fn reset(&self) {
                $(self.$name.set(Default::default());)*
            }
        }
    };
}

entry! {
    /// The capacity that the table is registered with.
    size: Word,
    /// The file that the sample's TIDs point into.
    filenode: Word,
    /// Only its own session can read a temporary table, so no worker serves it.
    temporary: Word,
    /// A foreign table has no slots, and only the poller serves it. Its row count is the one that was last polled.
    shard: Word,
    shard_rows: Word,
    refills: Word,
    rebuilds: Word,
    recompressions: Word,
    drawn_at: Field<Timestamp>,
    compressed_at: Field<Timestamp>,
    /// The drift when it was last measured, and the sample's version at that time.
    drift: Field<f64>,
    measured_version: Word,
    /// Set when the worker should have a look.
    poked: Word,
    /// Set by a reader for whom the compressed copy may have been too far off.
    wants_copy: Word,
    /// Counts the requests, not yet met, to draw anew though the sample is usable.
    wants_redraw: Word,
    /// Whether the last draw met such a request.
    drawn_on_request: Word,
    /// The worker leaves the table alone until then, so that no table takes much of its time.
    redraw_after: Field<Timestamp>,
    compress_after: Field<Timestamp>,
    sketch_after: Field<Timestamp>,
    /// Set while the table is read into its sketches, and so after that has ended in an error.
    sketching: Word,
    /// The arena's free bytes when a draw last failed for want of more.
    free_when_starved: Word,
    /// The process that is redrawing, and the share of the pages that it has read.
    drawer: Word,
    progress: Field<f64>,
    /// On a standby, a hash of what the table looked like when it was drawn; else 0.
    standby_look: Word,
    /// When a check last looked at it, the row that the next goes on with, and when all rows had last been looked up.
    checked_at: Field<Timestamp>,
    verified_rows: Word,
    verified_at: Field<Timestamp>,
    /// The sample's version and rows when the oldest plan that rests on it was made, or 0 if there is none.
    planned_version: Word,
    planned_sampled: Word,
    /// For a shard, the drift since plans were last invalidated.
    unplanned_drift: Field<f64>,
    /// The row count when plans were last invalidated, that time, and the least time until they next are.
    planned_rows: Word,
    invalidated_at: Field<Timestamp>,
    invalidation_pause: Field<Timestamp>,
    /// About when the table was last written, and since when only small transactions have done so, without a pause.
    written_at: Field<Timestamp>,
    steady_since: Field<Timestamp>,
}

#[derive(Default)]
struct DirectorySlot {
    header: Header<LwLock>,
    id: Word,
    entry: Entry,
}

#[derive(Clone, Copy)]
pub struct Handle {
    pub key: Key,
    /// Differs from that of every other sample there has been.
    pub id: u64,
    pub sample: Sample<'static, LwLock>,
    pub entry: &'static Entry,
}

impl Handle {
    pub fn is_shard(&self) -> bool {
        self.entry.shard.get() != 0
    }

    /// Whether it falls to the workers to draw, compress and verify its sample.
    pub fn is_served(&self) -> bool {
        self.entry.temporary.get() == 0 && !self.is_shard()
    }

    /// The table's committed rows, if they are known.
    pub fn rows(&self) -> Option<u64> {
        if self.is_shard() { Some(self.entry.shard_rows.get()) } else { self.sample.rows() }
    }

    #[inline]
    pub fn load(&self) -> Load {
        Load { written_at: self.entry.written_at.get(), steady_since: self.entry.steady_since.get() }
    }

    /// Records that the sample has just been drawn, from this file.
    pub fn note_draw(&self, filenode: u32) {
        self.entry.filenode.set(filenode.into());
        self.entry.drawn_at.set(server::now());
        self.entry.compressed_at.set(0);
        self.entry.compress_after.set(0);
        self.entry.standby_look.set(0);
    }

    /// Whether there is a sample, and it is of the rows that `relation` has now.
    pub fn is_live_for(&self, relation: &Relation) -> bool {
        self.sample.is_live() && self.entry.filenode.get() == u64::from(relation.filenode())
    }
}

struct Control {
    /// Guards the index, `last_id` and the slots' `id`.
    lock: LwLock,
    last_id: Word,
}

pub struct Directory {
    control: &'static Control,
    index: HashIndex<'static>,
    slots: &'static [DirectorySlot],
    /// An account for each slot.
    pub quotas: Quotas<'static>,
}

impl Directory {
    /// There is an entry for each so many bytes of `livesample.max_memory`: those of a sample of about 250 rows.
    const BYTES_PER_ENTRY: usize = 16 * 1024;

    fn entries() -> usize {
        (settings::max_memory() / Self::BYTES_PER_ENTRY).min(1 << 20)
    }

    fn buckets() -> usize {
        Self::entries().next_power_of_two()
    }

    pub fn bytes() -> usize {
        Self::entries() * (size_of::<DirectorySlot>() + size_of::<Account>())
            + HashIndex::words(Self::buckets(), Self::entries()) * size_of::<Word>()
    }

    pub fn new(region: &mut Region) -> Directory {
        let buckets = Self::buckets();
        let entries = Self::entries();
        Directory {
            control: region.one(Control { lock: LwLock::new(), last_id: Word::default() }),
            index: HashIndex::new(region.array(HashIndex::words(buckets, entries), Word::default), buckets, entries),
            slots: region.array(entries, DirectorySlot::default),
            quotas: Quotas { accounts: region.array(entries, Account::default), share: settings::max_owner_share },
        }
    }

    /// Takes no lock. False only if the table has no entry.
    #[inline]
    pub fn may_have(&self, key: Key) -> bool {
        self.index.may_contain(key.bits())
    }

    /// Takes no lock for a table that has no entry.
    #[inline]
    pub fn find(&self, key: Key) -> Option<Handle> {
        if self.may_have(key) { self.find_locked(key) } else { None }
    }

    fn find_locked(&self, key: Key) -> Option<Handle> {
        let _guard = self.control.lock.shared();
        self.index.find(key.bits()).next().map(|number| self.handle(number))
    }

    /// The table's entry, made if need be, and whether it was. `None` if all are taken that its owner may have.
    pub fn ensure(&self, relation: &Relation, size: usize) -> Option<(Handle, bool)> {
        self.ensure_with(Key::of(relation.oid()), size, payer(relation), |entry| {
            entry.temporary.set(relation.is_temporary().into());
            entry.shard.set((relation.kind() == Kind::Foreign).into());
        })
    }

    /// An entry for a table of the state file. Its owner is unknown until a worker has visited it.
    pub fn restore(&self, key: Key, size: usize) -> Option<Handle> {
        self.ensure_with(key, size, EXEMPT, |_| {}).map(|(handle, _)| handle)
    }

    fn ensure_with(&self, key: Key, size: usize, payer: u32, describe: impl FnOnce(&Entry)) -> Option<(Handle, bool)> {
        let _guard = self.control.lock.exclusive();
        if let Some(number) = self.index.find(key.bits()).next() {
            self.quotas.accounts[number].assign(payer);
            return Some((self.handle(number), false));
        } else if !self.quotas.admits(payer) {
            return None;
        }
        let number = (0..self.slots.len()).find(|&number| self.index.key(number) == 0)?;
        let DirectorySlot { id, entry, .. } = &self.slots[number];
        id.set(self.control.last_id.add(1));
        entry.reset();
        entry.size.set(size as u64);
        describe(entry);
        self.quotas.accounts[number].assign(payer);
        self.index.assign(number, key.bits());
        let handle = self.handle(number);
        handle.sample.open();
        Some((handle, true))
    }

    pub fn remove(&self, key: Key) {
        if self.may_have(key) {
            let _guard = self.control.lock.exclusive();
            if let Some(number) = self.index.find(key.bits()).next() {
                self.handle(number).sample.close();
                self.quotas.accounts[number].assign(EXEMPT);
                self.index.assign(number, 0);
            }
        }
    }

    pub fn is_full(&self) -> bool {
        (0..self.slots.len()).all(|number| self.index.key(number) != 0)
    }

    pub fn free_entries(&self) -> usize {
        (0..self.slots.len()).filter(|&number| self.index.key(number) == 0).count()
    }

    /// Whether a table of this owner would get an entry.
    pub fn has_room_for(&self, relation: &Relation) -> bool {
        !self.is_full() && self.quotas.admits(payer(relation))
    }

    /// Counts the table's sample against the quota of its present owner.
    pub fn charge_owner(&self, relation: &Relation) {
        let payer = payer(relation);
        let _guard = self.control.lock.shared();
        if let Some(number) = self.index.find(Key::of(relation.oid()).bits()).next() {
            self.quotas.accounts[number].assign(payer);
        }
    }

    pub fn all(&self) -> Vec<Handle> {
        let _guard = self.control.lock.shared();
        (0..self.slots.len()).filter(|&number| self.index.key(number) != 0).map(|number| self.handle(number)).collect()
    }

    pub fn in_database(&self, database: u32) -> Vec<Handle> {
        self.all().into_iter().filter(|handle| handle.key.database == database).collect()
    }

    fn handle(&self, number: usize) -> Handle {
        let slot = &self.slots[number];
        let bits = self.index.key(number);
        let key = Key { database: (bits >> 32) as u32, relation: bits as u32 };
        let id = slot.id.get();
        let shared = super::get();
        let arena = shared.arena.charged_to(&shared.directory.quotas, &self.quotas.accounts[number]);
        Handle { key, id, sample: Sample::new(&slot.header, arena, id), entry: &slot.entry }
    }
}

fn payer(relation: &Relation) -> u32 {
    if acl::is_superuser(relation.owner()) { EXEMPT } else { relation.owner().into() }
}

/// The entry of a table of this database.
#[inline]
pub fn find(relation: Oid) -> Option<Handle> {
    super::get().directory.find(Key::of(relation))
}
