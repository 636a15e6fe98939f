//! A home for samples on one process's heap, for programs that share them between threads.

use crate::arena::Arena;
use crate::sample::{Contents, Header};
use crate::{Random, ReadWriteLock, Sample, Word};

#[cfg(not(feature = "shuttle"))]
use parking_lot::RwLock;
#[cfg(feature = "shuttle")]
use shuttle::sync::RwLock;

/// The lock between threads.
pub struct ThreadLock(RwLock<()>);

impl ReadWriteLock for ThreadLock {
    fn new() -> Self {
        ThreadLock(RwLock::new(()))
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
    header: Header<ThreadLock>,
    memory: Vec<Word>,
    lock: ThreadLock,
}

impl Owned {
    const ID: u64 = 1;

    pub fn new(capacity: usize, rng: &mut Random) -> Owned {
        // Room for the slots twice over, as they are copied when they grow, and for a redraw beside them.
        Owned::with_memory(capacity, capacity * 24 + 1024, rng)
    }

    pub fn with_memory(capacity: usize, words: usize, rng: &mut Random) -> Owned {
        let memory = std::iter::repeat_with(Word::default).take(words).collect();
        let owned = Owned { header: Header::default(), memory, lock: ThreadLock::new() };
        owned.sample().open();
        owned.sample().replace(&Contents::empty(capacity), rng);
        owned
    }

    pub fn arena(&self) -> Arena<'_, ThreadLock> {
        Arena::new(&self.memory, &self.lock)
    }

    pub fn sample(&self) -> Sample<'_, ThreadLock> {
        Sample::new(&self.header, self.arena(), Self::ID)
    }
}
