//! Replacing the sample with one drawn from the table, while writers go on and the old one stays in use.
//!
//! 1. [`Sample::cut`] fixes a snapshot that holds exactly the commits confirmed so far. Later commits add their inserts
//!    to a second reservoir, the arrivals.
//! 2. The drawer samples the table under that snapshot.
//! 3. [`Sample::install`] merges the two. Its rows are *unsettled*: a writer may have changed one before it was there to
//!    be found.
//! 4. The drawer, and any writer whose probes are older than the [epoch](Sample::epoch), looks the
//!    [unsettled](Sample::unsettled) rows up in the table and [reports](Sample::report) what became of them.
//!    Before it calls [`Sample::settled`] the drawer twice waits for those who are committing and looks again: first for
//!    the writers that staged in the old sample, then for those that changed the rows which these added late.

use super::slots::SlotState;
use super::stripes::DOUBTFUL;
use super::{Contents, Sample, SampledRow};
use crate::arena::{Arena, Block};
use crate::random::{self, Random, Stratum};
use crate::{ReadWriteLock, Tid, Word};
use rand::Rng;

/// A uniform sample of the rows inserted since the cut, with 0 for one that its own transaction deleted.
#[derive(Default)]
pub struct Arrivals {
    pub block: Word,
    capacity: Word,
    inserted: Word,
}

impl Arrivals {
    pub fn free<L: ReadWriteLock>(&self, arena: Arena<L>) {
        arena.free(Block::load(&self.block));
        Block::default().store(&self.block);
    }

    fn len(&self) -> usize {
        self.inserted.get().min(self.capacity.get()) as usize
    }
}

/// A redraw in progress.
#[derive(Clone, Copy)]
pub struct Cut {
    token: u64,
    row_sum: i64,
    /// The rows in the snapshot, if that is known exactly.
    pub rows: Option<u64>,
}

/// What the table says of a sampled row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It is the latest version, and no one is changing it.
    Live,
    /// It is the latest version, but an open transaction has changed it.
    Contested,
    /// Committed updates lead to this version.
    Moved(Tid),
    Gone,
}

impl<L: ReadWriteLock> Sample<'_, L> {
    /// Begins a redraw of `capacity` rows, in place of any other. `snapshot` runs while no commit can be confirmed, and
    /// must give `None` if one is visible but not yet confirmed. Also `None` if the sample is closed or memory is short.
    pub fn cut<S>(&self, capacity: usize, snapshot: impl FnOnce() -> Option<S>) -> Option<(Cut, S)> {
        let header = self.header;
        let _all = self.lock_all();
        if !self.is_open() {
            return None;
        }
        let snapshot = snapshot()?;
        header.redraw.set(0);
        header.arrivals.free(self.arena);
        let Some(block) = self.arena.allocate(capacity) else {
            header.starved.set((!self.is_live()).into());
            return None;
        };
        block.store(&header.arrivals.block);
        header.arrivals.capacity.set(capacity as u64);
        header.arrivals.inserted.set(0);
        let token = header.slots.version.add(1);
        header.redraw.set(token);
        let rows = self.rows().filter(|_| header.exact.get() != 0);
        Some((Cut { token, row_sum: self.row_sum(), rows }, snapshot))
    }

    /// `newcomers` is a transaction's reservoir of its `count` inserts. Needs a stripe's lock.
    pub(super) fn note_arrivals(&self, newcomers: &[Option<Tid>], count: u64, rng: &mut Random) {
        let arrivals = &self.header.arrivals;
        let _guard = self.header.lock.exclusive();
        let words = self.arena.slice(Block::load(&arrivals.block));
        let mut len = arrivals.len();
        let capacity = arrivals.capacity.get() as usize;
        // The writer's reservoir is as large as ours unless the sample has just been resized. Then holes make up for it.
        let stratum = |population: u64| Stratum { population, sampled: capacity };
        let shares = random::shares(&[arrivals.inserted.get(), count].map(stratum), capacity, rng);
        while len > shares[0] {
            words[rng.random_range(0..len)].set(words[len - 1].get());
            len -= 1;
        }
        for (rank, word) in words[len..][..shares[1]].iter().enumerate() {
            word.set(newcomers.get(rank).copied().flatten().map_or(0, Tid::bits));
        }
        arrivals.inserted.add(count as i64);
    }

    /// Ends a redraw that cannot be finished.
    pub fn abandon(&self, cut: Cut) {
        let _all = self.lock_all();
        if self.is_open() && self.header.redraw.get() == cut.token {
            self.header.redraw.set(0);
            self.header.arrivals.free(self.arena);
        }
    }

    /// Puts in place a uniform sample of the snapshot's `rows` rows, in which `None` is a row known to be gone by now.
    /// False if another redraw has begun, or memory ran out. Otherwise [`Sample::settled`] must follow.
    pub fn install(&self, cut: Cut, drawn: Vec<Option<Tid>>, rows: u64, exact: bool, rng: &mut Random) -> bool {
        let header = self.header;
        let arrivals = &self.header.arrivals;
        let _all = self.lock_all();
        if !self.is_open() || header.redraw.get() != cut.token {
            return false;
        }
        let words = &self.arena.slice(Block::load(&arrivals.block))[..arrivals.len()];
        let arrived = words.iter().map(|word| Tid::from_bits(word.get())).collect();
        let capacity = arrivals.capacity.get() as usize;
        let inserted = arrivals.inserted.get();
        let merged = random::merge(vec![(drawn, rows), (arrived, inserted)], capacity, rng);
        let contents = Contents {
            capacity,
            tids: merged.into_iter().flatten().collect(),
            population: rows + inserted,
            rows: rows.saturating_add_signed(self.row_sum() - cut.row_sum),
            exact,
        };
        let installed = self.fill(&contents, true, rng);
        if installed {
            header.epoch.add(1);
        }
        installed
    }

    /// The drawer will move no more rows.
    pub fn settled(&self) {
        let _guard = self.header.lock.exclusive();
        self.close_epoch();
    }

    /// To be noted before a transaction's first probe.
    #[inline]
    pub fn epoch(&self) -> u64 {
        self.header.epoch.get()
    }

    /// Whether probes made since `epoch` may have missed rows that are sampled now.
    #[inline]
    pub fn has_drawn_since(&self, epoch: u64) -> bool {
        self.epoch() != epoch || epoch % 2 == 1
    }

    /// Whether a redraw is between [`Sample::install`] and [`Sample::settled`].
    pub fn is_settling(&self) -> bool {
        self.epoch() % 2 == 1
    }

    pub fn unsettled(&self) -> Vec<SampledRow> {
        self.rows_where(|state| state.has(SlotState::UNSETTLED)).unwrap_or_default()
    }

    /// Applies what the table says of a row. False if the row has left its slot meanwhile, or a commit is changing it.
    pub fn report(&self, row: &SampledRow, fate: Fate) -> bool {
        let stripe = &self.header.stripes[DOUBTFUL];
        let _stripe = (fate == Fate::Gone).then(|| stripe.lock.exclusive());
        let _guard = self.header.lock.exclusive();
        let slots = self.slots();
        let Some(slot) = slots.find_row(row).filter(|&slot| self.is_open() && slots.state(slot).owner() == 0) else {
            return false;
        };
        match fate {
            Fate::Live => slots.set_state(slot, slots.state(slot).with(SlotState::UNSETTLED, false)),
            Fate::Contested => {}
            Fate::Moved(tid) => {
                slots.set_committed(slot, Some(tid));
                slots.set_state(slot, slots.state(slot).with(SlotState::UNSETTLED, true));
                self.header.epoch.add(2);
            }
            Fate::Gone => {
                slots.remove(slot);
                stripe.admit_hole();
            }
        }
        true
    }
}
