//! The sampled rows' addresses, packed densely in memory that grows with them.
//!
//! A slot has up to two TIDs, both indexed: the committed version, and the one that a committing transaction has staged.
//! So whichever of them the next writer finds visible, its probe hits. Between the end of that transaction and its
//! confirmation one of the two is dead, and the table may already have given its TID to another row.

use super::Owner;
use crate::arena::{Arena, Block};
use crate::index::{Hash, HashIndex};
use crate::{ReadWriteLock, Tid, Word};

/// A committed, sampled row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SampledRow {
    pub tid: Tid,
    /// Tells this row from any other that has had the same TID.
    pub stamp: u64,
    /// The hash of its values, once someone has read them.
    pub hash: Option<u64>,
    /// The row of the compressed copy that this slot was compressed into.
    pub origin: Option<u32>,
    /// Whether that row has this one's values.
    pub compressed: bool,
}

/// A slot's flags, origin and owner, which share a word.
#[derive(Clone, Copy, Default)]
pub struct SlotState(u64);

impl SlotState {
    /// The staged change is a delete.
    pub const DOOMED: u64 = 1;
    /// The row joined by a draw, and a writer may have changed it without finding it sampled.
    pub const UNSETTLED: u64 = 2;
    pub const HASHED: u64 = 4;
    pub const COMPRESSED: u64 = 8;
    const ORIGIN: u64 = 0xffff_ff00;

    pub fn has(self, flags: u64) -> bool {
        self.0 & flags != 0
    }

    pub fn with(self, flags: u64, on: bool) -> SlotState {
        SlotState(if on { self.0 | flags } else { self.0 & !flags })
    }

    /// The transaction that has staged a change here, or 0.
    pub fn owner(self) -> Owner {
        (self.0 >> 32) as Owner
    }

    pub fn owned_by(self, owner: Owner) -> SlotState {
        SlotState(self.0 & u64::from(u32::MAX) | u64::from(owner) << 32)
    }

    pub fn origin(self) -> Option<u32> {
        ((self.0 & Self::ORIGIN) as u32 >> 8).checked_sub(1)
    }

    pub fn with_origin(self, origin: Option<u32>) -> SlotState {
        SlotState(self.0 & !Self::ORIGIN | origin.map_or(0, |row| u64::from(row + 1) << 8))
    }
}

/// The slots' part of a header.
#[derive(Default)]
#[repr(C)]
pub struct SlotWords {
    /// Where the buckets are, for probes without the lock: start, log2 of their number, and a count of moves.
    locator: Word,
    pub block: Word,
    room: Word,
    pub len: Word,
    pub version: Word,
    /// The version at which the committed rows last changed.
    pub rows_version: Word,
}

/// The words that a slot has beside the index, and the position of each.
const FIELDS: usize = 3;
const STATE: usize = 0;
const STAMP: usize = 1;
const HASH: usize = 2;

fn buckets(room: usize) -> usize {
    if room == 0 { 0 } else { room.next_power_of_two() }
}

fn index_words(room: usize) -> usize {
    HashIndex::words(buckets(room), 2 * room)
}

fn words(room: usize) -> usize {
    index_words(room) + room * FIELDS
}

/// The memory that so many sampled rows take, without their values.
pub fn bytes_for(rows: usize) -> usize {
    words(rows) * size_of::<Word>()
}

impl SlotWords {
    /// The slots may move meanwhile, and their old memory be reused. It is still the arena's, so reading it does no
    /// harm, and the answer only counts if the locator has not changed.
    #[inline]
    pub fn may_contain(&self, arena: &[Word], tid: Tid) -> bool {
        let locator = self.locator.get();
        let hash = Hash::of(tid.bits());
        let bucket = (locator >> 24) as usize + hash.bucket(1 << (locator & 63));
        arena.get(bucket).is_some_and(|bucket| hash.may_be_in(bucket)) || self.locator.get() != locator
    }

    pub fn open<'a, L: ReadWriteLock>(&'a self, arena: Arena<'a, L>) -> Slots<'a> {
        self.over(arena.slice(Block::load(&self.block)), self.room.get() as usize)
    }

    fn over<'a>(&'a self, words: &'a [Word], room: usize) -> Slots<'a> {
        let (index, fields) = words.split_at(index_words(room));
        Slots { header: self, index: HashIndex::new(index, buckets(room), 2 * room), fields: &fields[..room * FIELDS] }
    }

    /// Moves the slots to memory for `room` of them. False, with nothing changed, if there is none.
    pub fn resize<L: ReadWriteLock>(&self, arena: Arena<L>, room: usize) -> bool {
        let Some(block) = arena.allocate(words(room)) else { return false };
        arena.slice(block).iter().for_each(|word| word.set(0));
        let old = self.open(arena);
        let new = self.over(arena.slice(block), room);
        for slot in 0..old.len() {
            for node in [2 * slot, 2 * slot + 1] {
                new.index.assign(node, old.index.key(node));
            }
            new.copy_fields(slot, &old, slot);
        }
        // With no slots, point probes past the arena's end.
        let start = if room == 0 { arena.words.len() } else { block.start() };
        let moves = (self.locator.get() + 64) & 0xff_ffc0;
        self.locator.set((start as u64) << 24 | moves | u64::from(room.next_power_of_two().ilog2()));
        arena.free(Block::load(&self.block));
        block.store(&self.block);
        self.room.set(room as u64);
        true
    }

    /// Returns the new version.
    fn note_change(&self) -> u64 {
        let version = self.version.add(1);
        self.rows_version.set(version);
        version
    }

    /// Empties the slots and leaves room for `rows`. False if there is no memory for that.
    pub fn clear<L: ReadWriteLock>(&self, arena: Arena<L>, rows: usize) -> bool {
        self.len.set(0);
        self.note_change();
        if rows > 0 && (rows..=2 * rows).contains(&(self.room.get() as usize)) {
            arena.slice(Block::load(&self.block)).iter().for_each(|word| word.set(0));
            return true;
        }
        self.resize(arena, 0) && self.resize(arena, rows)
    }
}

/// The slots, for as long as the sample's lock is held and they are not resized.
pub struct Slots<'a> {
    header: &'a SlotWords,
    /// Node `2 * slot` is the committed version and the next one the staged.
    index: HashIndex<'a>,
    fields: &'a [Word],
}

/// Where a TID was found.
#[derive(Clone, Copy)]
pub struct FoundSlot {
    pub slot: usize,
    pub staged: bool,
}

impl Slots<'_> {
    pub fn len(&self) -> usize {
        self.header.len.get() as usize
    }

    pub fn room(&self) -> usize {
        self.fields.len() / FIELDS
    }

    /// The place of `tid` that is `wanted`, of which there may be several.
    pub fn find(&self, tid: Tid, wanted: impl Fn(FoundSlot) -> bool) -> Option<FoundSlot> {
        if self.room() == 0 {
            return None;
        }
        self.index
            .find(tid.bits())
            .map(|node| FoundSlot { slot: node / 2, staged: node % 2 == 1 })
            .find(|&at| wanted(at))
    }

    /// The slot that still holds this very row.
    pub fn find_row(&self, row: &SampledRow) -> Option<usize> {
        Some(self.find(row.tid, |at| !at.staged && self.field(at.slot, STAMP).get() == row.stamp)?.slot)
    }

    pub fn committed(&self, slot: usize) -> Option<Tid> {
        Tid::from_bits(self.index.key(2 * slot))
    }

    pub fn staged(&self, slot: usize) -> Option<Tid> {
        Tid::from_bits(self.index.key(2 * slot + 1))
    }

    pub fn state(&self, slot: usize) -> SlotState {
        SlotState(self.field(slot, STATE).get())
    }

    pub fn set_state(&self, slot: usize, state: SlotState) {
        self.field(slot, STATE).set(state.0);
    }

    pub fn set_hash(&self, slot: usize, hash: u64) {
        self.field(slot, HASH).set(hash);
    }

    pub fn row(&self, slot: usize) -> Option<SampledRow> {
        let state = self.state(slot);
        Some(SampledRow {
            tid: self.committed(slot)?,
            stamp: self.field(slot, STAMP).get(),
            hash: state.has(SlotState::HASHED).then(|| self.field(slot, HASH).get()),
            origin: state.origin(),
            compressed: state.has(SlotState::COMPRESSED),
        })
    }

    /// Adds an empty slot, for which there must be room.
    pub fn push(&self) -> usize {
        let slot = self.header.len.add(1) as usize - 1;
        self.set_state(slot, SlotState::default());
        slot
    }

    pub fn push_committed(&self, tid: Tid, unsettled: bool) {
        let slot = self.push();
        self.set_state(slot, SlotState::default().with(SlotState::UNSETTLED, unsettled));
        self.set_committed(slot, Some(tid));
    }

    pub fn set_committed(&self, slot: usize, tid: Option<Tid>) {
        self.index.assign(2 * slot, tid.map_or(0, Tid::bits));
        self.restamp(slot);
    }

    /// Stages a new version of the slot's row, or its end, over whatever was staged there.
    pub fn stage(&self, slot: usize, owner: Owner, tid: Option<Tid>) {
        self.index.assign(2 * slot + 1, tid.map_or(0, Tid::bits));
        let state = self.state(slot).with(SlotState::UNSETTLED, false).with(SlotState::DOOMED, tid.is_none());
        self.set_state(slot, state.owned_by(owner));
    }

    /// Makes the staged version the committed one.
    pub fn promote(&self, slot: usize) {
        self.index.transfer(2 * slot + 1, 2 * slot);
        self.set_state(slot, self.state(slot).owned_by(0));
        self.restamp(slot);
    }

    pub fn unstage(&self, slot: usize) {
        self.index.assign(2 * slot + 1, 0);
        self.set_state(slot, self.state(slot).with(SlotState::DOOMED, false).owned_by(0));
    }

    /// Removes a slot by moving the last into its place.
    pub fn remove(&self, slot: usize) {
        let last = self.header.len.add(-1) as usize;
        for side in 0..2 {
            if slot == last {
                self.index.assign(2 * slot + side, 0);
            } else {
                self.index.transfer(2 * last + side, 2 * slot + side);
            }
        }
        self.copy_fields(slot, self, last);
        self.header.note_change();
    }

    fn restamp(&self, slot: usize) {
        self.set_state(slot, self.state(slot).with(SlotState::HASHED | SlotState::COMPRESSED, false));
        self.field(slot, STAMP).set(self.header.note_change());
    }

    fn field(&self, slot: usize, field: usize) -> &Word {
        &self.fields[slot * FIELDS + field]
    }

    fn copy_fields(&self, slot: usize, from: &Slots, from_slot: usize) {
        (0..FIELDS).for_each(|field| self.field(slot, field).set(from.field(from_slot, field).get()));
    }
}
