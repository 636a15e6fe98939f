//! Publishing a transaction's writes: stage them before the commit is visible, then confirm or cancel them.
//!
//! Staging first is what closes the commit race. Were a row added only after its commit, another transaction could
//! delete it in between, find nothing to remove, and leave a ghost.

use super::Sample;
use super::slots::{FoundSlot, SlotState, Slots};
use super::stripes::{self, DOUBTFUL, Holes};
use crate::random::{self, Random};
use crate::tuning::sampling::{MAX_KEPT_ROWS, MIN_SLOTS, STRIPES};
use crate::writes::Pairing;
use crate::{ReadWriteLock, Tid, Writes};
use rand::Rng;
use serde::{Deserialize, Serialize};
use std::cell::LazyCell;

/// Names a committing transaction. Not 0, and not shared with any other that is still to be confirmed or cancelled.
pub type Owner = u32;

/// What a transaction has staged, apart from its rows.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Totals {
    owner: Owner,
    /// The generation that it was staged in, or 0 if there was no sample.
    generation: u64,
    inserted: u64,
    deleted: u64,
    /// The inserts that took the place of the transaction's own deletes, which leaves no hole either way.
    paired: u64,
    /// Whether its deletes may include sampled rows that it does not know of.
    doubtful: bool,
}

/// What is needed to finish a prepared transaction, whose [`Writes`] are gone by then.
#[derive(Serialize, Deserialize)]
pub struct ParkedWrites {
    totals: Totals,
    /// Its reservoir of inserted rows, for a sample that is drawn while it is prepared.
    inserted: Vec<Option<Tid>>,
    changes_rows: bool,
}

/// What is left to do after [`Sample::resolve`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Resolved {
    Done,
    /// The sample was drawn while the transaction was prepared, so the rows that it adds are unsettled.
    Unsettled,
    /// So are those that it changed, and their drawer has left: the versions that lead on from them may be pruned.
    Unguarded,
}

/// A transaction's claim on a sample. It can be used again for the next transaction.
#[derive(Default)]
pub struct Staged {
    totals: Totals,
    /// A TID of each slot that it has staged a change in.
    keys: Vec<Tid>,
}

impl Staged {
    /// Forgets the last transaction, and gives back the memory that a large one took.
    pub fn clear(&mut self) {
        self.totals = Totals::default();
        self.keys.clear();
        self.keys.shrink_to(MAX_KEPT_ROWS);
    }

    /// Describes `writes` as staged nowhere, which is all there is to do for a table without a sample.
    pub fn describe(&mut self, writes: &Writes, owner: Owner) {
        let counts = writes.counts();
        let paired = counts.pairing().inserts;
        self.totals = Totals { owner, inserted: counts.inserted, deleted: counts.deleted, paired, ..Totals::default() };
        self.keys.clear();
    }

    pub fn park(&self, writes: &Writes) -> ParkedWrites {
        let counts = writes.counts();
        ParkedWrites {
            totals: self.totals,
            inserted: writes.inserted(),
            changes_rows: counts.updated + counts.deleted > 0,
        }
    }
}

/// Hands out the transaction's inserted rows in random order, sorting them only if one is wanted.
struct Newcomers<'s, F> {
    rows: LazyCell<Vec<Option<Tid>>, F>,
    used: usize,
    staged: &'s mut Staged,
    /// Sampled places that went to rows which the transaction has deleted again.
    holes: u64,
}

impl<F: FnOnce() -> Vec<Option<Tid>>> Newcomers<'_, F> {
    fn next(&mut self) -> Option<Tid> {
        self.used += 1;
        self.rows.get(self.used - 1).copied().flatten()
    }

    /// Stages the next row in a slot that holds nothing else.
    fn fill(&mut self, slots: &Slots, slot: usize) {
        // A deleted one still needs a key, for the slot to be found again. No row has a TID this high.
        let nowhere = Tid::from_bits(1 << 63 | u64::from(self.staged.totals.owner) << 24 | self.holes);
        let tid = self.next();
        self.holes += u64::from(tid.is_none());
        slots.stage(slot, self.staged.totals.owner, tid.or(nowhere));
        slots.set_state(slot, slots.state(slot).with(SlotState::DOOMED, tid.is_none()).with_origin(None));
        self.staged.keys.extend(tid.or(nowhere));
    }
}

impl<L: ReadWriteLock> Sample<'_, L> {
    /// Stages `writes`, which `staged` [describes](Staged::describe). `stripe` is any number that differs between
    /// concurrent writers.
    ///
    /// `has_committed` tells the outcome of another owner that has ended but is yet to be confirmed or cancelled. It is
    /// seldom asked, and under the sample's lock.
    pub fn stage(
        &self,
        writes: &Writes,
        staged: &mut Staged,
        stripe: usize,
        has_committed: impl Fn(Owner) -> bool,
        rng: &mut Random,
    ) {
        let generation = self.header.generation.get();
        if !self.is_live() {
            return;
        }
        staged.totals.generation = generation;
        if writes.counts().epoch.is_some_and(|epoch| self.has_drawn_since(epoch)) {
            staged.totals.doubtful = true;
            staged.totals.paired = 0;
        }
        let mut newcomers = Newcomers { rows: LazyCell::new(|| writes.inserted()), used: 0, staged, holes: 0 };
        self.stage_inserts(&mut newcomers, stripe, rng);
        if writes.changes().next().is_some() {
            self.stage_changes(writes, &mut newcomers, has_committed, rng);
        }
    }

    /// Stages the inserts that are not paired with the transaction's own deletes.
    fn stage_inserts(
        &self,
        newcomers: &mut Newcomers<impl FnOnce() -> Vec<Option<Tid>>>,
        stripe: usize,
        rng: &mut Random,
    ) {
        let Totals { generation, inserted, paired, .. } = newcomers.staged.totals;
        if inserted > paired {
            match self.pair_with_stripes(inserted - paired, newcomers, stripe, rng) {
                Some(0) => {}
                Some(left) => self.run_reservoir(left, newcomers, rng),
                None => self.starve_in(generation),
            }
        }
    }

    /// Pairs inserts with the holes of the writer's own stripe, then steals the others' (thesis 4.4.3). Stealing whenever
    /// there is need, not just now and then, is what refills the sample where one connection only deletes. Returns how
    /// many are left over, or `None` if memory ran out.
    fn pair_with_stripes(
        &self,
        mut inserts: u64,
        newcomers: &mut Newcomers<impl FnOnce() -> Vec<Option<Tid>>>,
        home: usize,
        rng: &mut Random,
    ) -> Option<u64> {
        for number in (home..home + STRIPES).map(|number| number % STRIPES) {
            let stripe = &self.header.stripes[number];
            if inserts == 0 {
                break;
            } else if !stripe.has_holes() || number == DOUBTFUL && self.is_settling() {
                continue;
            }
            let _stripe = stripe.lock.exclusive();
            if !self.is_current(newcomers.staged) {
                return Some(0);
            }
            let taken = stripe.take_holes(inserts, rng);
            inserts -= taken.total();
            if taken.sampled > 0 {
                let _guard = self.header.lock.exclusive();
                let slots = self.slots_with_room(taken.sampled as usize)?;
                (0..taken.sampled).for_each(|_| newcomers.fill(&slots, slots.push()));
            }
        }
        Some(inserts)
    }

    /// Algorithm L against the shared threshold (thesis 3.5). Most transactions skip all their rows and lock nothing.
    fn run_reservoir(
        &self,
        mut inserts: u64,
        newcomers: &mut Newcomers<impl FnOnce() -> Vec<Option<Tid>>>,
        rng: &mut Random,
    ) {
        let shared = || f64::from_bits(self.header.threshold.get());
        let mut threshold = shared();
        // The chance of any admission is below `inserts * threshold`, so the logarithms can mostly be spared.
        let chance = random::unit(rng);
        if chance > inserts as f64 * threshold {
            return;
        }
        // The inversion of `random::skip`, with `1 - chance` as its uniform variate.
        let mut skip = ((-chance).ln_1p() / (-threshold).ln_1p()) as u64;
        if skip >= inserts {
            return;
        }
        let _all = self.lock_all();
        if !self.is_current(newcomers.staged) {
            return;
        }
        let capacity = self.capacity();
        let owner = newcomers.staged.totals.owner;
        while skip < inserts {
            inserts -= skip + 1;
            // Others may have lowered the threshold since the skip was drawn.
            if threshold * rng.random::<f64>() < shared() {
                let slots = self.slots();
                let victim = rng.random_range(0..capacity);
                if victim >= slots.len() {
                    stripes::evict_hole(&self.header.stripes, (victim - slots.len()) as u64);
                    let Some(slots) = self.slots_with_room(1) else { return self.starve() };
                    newcomers.fill(&slots, slots.push());
                } else if slots.state(victim).owner() != owner {
                    // A victim that is one of ours can stay: it is as random as the row that would replace it.
                    slots.set_committed(victim, None);
                    newcomers.fill(&slots, victim);
                }
                self.header.threshold.set(random::next_threshold(shared(), capacity, rng).to_bits());
            }
            threshold = shared();
            skip = random::skip(threshold, rng);
        }
    }

    /// Stages updates and deletes of sampled rows, and gives the deleted ones' slots to the inserts paired with them.
    fn stage_changes(
        &self,
        writes: &Writes,
        newcomers: &mut Newcomers<impl FnOnce() -> Vec<Option<Tid>>>,
        has_committed: impl Fn(Owner) -> bool,
        rng: &mut Random,
    ) {
        let _guard = self.header.lock.exclusive();
        if !self.is_current(newcomers.staged) {
            return;
        }
        let slots = self.slots();
        let Totals { owner, paired, .. } = newcomers.staged.totals;
        let mut pairing = Pairing { inserts: paired, deletes: writes.counts().deleted_committed };
        // Of a slot that another is about to finish, only one version lives. The TID of the other may be reused by now.
        let lives = |at: FoundSlot| match slots.state(at.slot).owner() {
            0 => true,
            other => other != owner && at.staged == has_committed(other),
        };
        for change in writes.changes() {
            let Some(found) = slots.find(change.old, lives) else { continue };
            if found.staged {
                slots.promote(found.slot);
            }
            let new =
                if change.deleted_committed() && pairing.pairs(rng) { newcomers.next() } else { change.new_tid() };
            slots.stage(found.slot, owner, new);
            newcomers.staged.keys.push(new.unwrap_or(change.old));
        }
    }

    /// To be called once the commit is visible, and before the transaction's locks are released. The arguments are
    /// those of [`Sample::stage`].
    pub fn confirm(
        &self,
        writes: &Writes,
        staged: &mut Staged,
        stripe: usize,
        has_committed: impl Fn(Owner) -> bool,
        rng: &mut Random,
    ) {
        let mut late = false;
        let count = writes.counts().inserted;
        while !self.finish(staged, true, stripe, late, |sample| sample.note_arrivals(&writes.inserted(), count, rng)) {
            // The sample was redrawn after staging. Its drawer waits for us, then settles what we add.
            staged.keys.clear();
            self.stage(writes, staged, stripe, &has_committed, rng);
            late = true;
        }
    }

    /// To be called when a staged transaction fails after all. Rows that it evicted stay out; its own become holes.
    pub fn cancel(&self, staged: &Staged, stripe: usize) {
        self.finish(staged, false, stripe, false, |_| {});
    }

    /// Confirms or cancels a prepared transaction. A drawer should wait a while for this, as for [`Sample::confirm`].
    pub fn resolve(&self, parked: &ParkedWrites, committed: bool, rng: &mut Random) -> Resolved {
        let ParkedWrites { totals, inserted, changes_rows } = parked;
        let keys = {
            let _guard = self.header.lock.shared();
            let slots = self.slots();
            let owned = (0..slots.len()).filter(|&slot| slots.state(slot).owner() == totals.owner);
            owned.filter_map(|slot| slots.staged(slot).or(slots.committed(slot))).collect()
        };
        let mut staged = Staged { totals: *totals, keys };
        let mut late = false;
        while !self.finish(&staged, committed, 0, late, |sample| sample.note_arrivals(inserted, totals.inserted, rng)) {
            // Its updates and deletes need no staging: the new sample's rows stay unsettled while someone changes them.
            let generation = self.header.generation.get();
            staged = Staged { totals: Totals { generation, doubtful: true, paired: 0, ..*totals }, keys: Vec::new() };
            let rows = LazyCell::new(|| inserted.clone());
            self.stage_inserts(&mut Newcomers { rows, used: 0, staged: &mut staged, holes: 0 }, 0, rng);
            late = true;
        }
        if !committed || !self.is_live() || self.header.generation.get() == totals.generation {
            Resolved::Done
        } else if *changes_rows && !self.is_settling() {
            Resolved::Unguarded
        } else {
            Resolved::Unsettled
        }
    }

    /// False, with nothing done, if a commit must first be staged in the current generation.
    fn finish(&self, staged: &Staged, committed: bool, stripe: usize, late: bool, arrive: impl FnOnce(&Self)) -> bool {
        let Totals { owner, inserted, deleted, paired, doubtful, .. } = staged.totals;
        if inserted == 0 && deleted == 0 && staged.keys.is_empty() {
            return true;
        }
        let stripe = &self.header.stripes[if doubtful { DOUBTFUL } else { stripe % STRIPES }];
        let _stripe = stripe.lock.exclusive();
        let current = self.is_current(staged);
        if committed && self.is_open() {
            if self.is_live() && !current {
                return false;
            }
            stripe.rows.add(inserted as i64 - deleted as i64);
            if inserted > 0 && self.header.redraw.get() != 0 {
                arrive(self);
            }
        }
        if current {
            let sampled =
                if staged.keys.is_empty() { 0 } else { self.finish_slots(&staged.keys, owner, committed, late) };
            let vacated = if committed { deleted } else { inserted };
            let holes = vacated - paired;
            stripe.set_holes(stripe.holes() + Holes { sampled, unsampled: holes.saturating_sub(sampled) });
        }
        true
    }

    /// Returns how many slots were freed.
    fn finish_slots(&self, keys: &[Tid], owner: Owner, committed: bool, late: bool) -> u64 {
        let _guard = self.header.lock.exclusive();
        let slots = self.slots();
        let before = slots.len();
        let owned = |at: FoundSlot| slots.state(at.slot).owner() == owner;
        for FoundSlot { slot, .. } in keys.iter().filter_map(|&key| slots.find(key, owned)) {
            let state = slots.state(slot);
            if committed && !state.has(SlotState::DOOMED) {
                slots.set_state(slot, state.with(SlotState::UNSETTLED, late));
                slots.promote(slot);
            } else if committed || slots.committed(slot).is_none() {
                slots.remove(slot);
            } else {
                slots.unstage(slot);
            }
        }
        (before - slots.len()) as u64
    }

    /// Needs any lock.
    fn is_current(&self, staged: &Staged) -> bool {
        self.is_live() && self.header.generation.get() == staged.totals.generation
    }

    /// Needs the sample's lock.
    fn slots_with_room(&self, more: usize) -> Option<Slots<'_>> {
        let needed = self.slots().len() + more;
        let room = needed.next_power_of_two().max(MIN_SLOTS).min(self.capacity());
        if self.slots().room() < needed && !self.header.slots.resize(self.arena, room) {
            return None;
        }
        Some(self.slots())
    }

    #[cold]
    fn starve_in(&self, generation: u64) {
        let _all = self.lock_all();
        if self.is_open() && self.header.generation.get() == generation {
            self.starve();
        }
    }
}
