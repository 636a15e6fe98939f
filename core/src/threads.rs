//! A home for samples on one process's heap, for programs that share them between threads.

use crate::arena::Arena;
use crate::sample::{Contents, Header};
use crate::{Latch, Random, Sample, Word};

#[cfg(not(feature = "shuttle"))]
use parking_lot::RwLock;
#[cfg(feature = "shuttle")]
use shuttle::sync::RwLock;

/// The latch between threads.
pub struct ThreadLatch(RwLock<()>);

impl Latch for ThreadLatch {
    fn new() -> Self {
        ThreadLatch(RwLock::new(()))
    }

    fn shared(&self) -> impl Sized {
        self.0.read()
    }

    fn exclusive(&self) -> impl Sized {
        self.0.write()
    }
}

/// One sample of an empty table, with the memory that it lives in.
pub struct Owned {
    header: Header<ThreadLatch>,
    memory: Vec<Word>,
    latch: ThreadLatch,
}

impl Owned {
    const ID: u64 = 1;

    pub fn new(capacity: usize, rng: &mut Random) -> Owned {
        // Room for the slots twice over, as they are copied when they grow, and for a redraw beside them.
        Owned::with_memory(capacity, capacity * 24 + 1024, rng)
    }

    pub fn with_memory(capacity: usize, words: usize, rng: &mut Random) -> Owned {
        let memory = std::iter::repeat_with(Word::default).take(words).collect();
        let owned = Owned { header: Header::default(), memory, latch: ThreadLatch::new() };
        owned.sample().open();
        owned.sample().replace(&Contents::empty(capacity), rng);
        owned
    }

    pub fn arena(&self) -> Arena<'_, ThreadLatch> {
        Arena::new(&self.memory, &self.latch)
    }

    pub fn sample(&self) -> Sample<'_, ThreadLatch> {
        Sample::new(&self.header, self.arena(), Self::ID)
    }
}
