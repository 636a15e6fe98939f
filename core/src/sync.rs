//! The two things that shared state is made of: words and locks.

#[cfg(feature = "shuttle")]
use shuttle::sync::atomic::AtomicU64;
#[cfg(not(feature = "shuttle"))]
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering;

/// Eight shared bytes. Anyone may read a word; its writers are ordered by a lock, so none of them needs a locked
/// instruction.
#[derive(Default)]
#[repr(transparent)]
pub struct Word(AtomicU64);

impl Word {
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Acquire)
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Ordering::Release);
    }

    /// Adds, wrapping, and returns the sum. Not atomic: the caller holds the word's lock.
    #[inline]
    pub fn add(&self, amount: i64) -> u64 {
        let sum = self.get().wrapping_add_signed(amount);
        self.set(sum);
        sum
    }
}

/// A readers-writer lock that is held for microseconds and is not reentrant.
pub trait ReadWriteLock {
    fn new() -> Self;
    fn shared(&self) -> impl Sized;
    fn exclusive(&self) -> impl Sized;
}
