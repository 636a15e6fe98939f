//! Statics that each process has its own copy of, without the cost of thread-local storage in a shared library.

use std::cell::RefCell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub struct Local<T>(RefCell<T>);

// SAFETY: the value is only reached through `cell`, which lets one thread in.
unsafe impl<T> Sync for Local<T> {}

/// The thread that first used a [`Local`], or 0. A forked process's thread has its parent's number.
static THREAD: AtomicUsize = AtomicUsize::new(0);

impl<T> Local<T> {
    pub const fn new(value: T) -> Self {
        Local(RefCell::new(value))
    }

    #[inline(always)]
    fn cell(&self) -> &RefCell<T> {
        #[cold]
        fn claim(thread: usize) {
            assert!(THREAD.compare_exchange(0, thread, Relaxed, Relaxed).is_ok(), "a backend has one thread");
        }
        // SAFETY: it has no preconditions.
        let thread = unsafe { libc::pthread_self() } as usize;
        if THREAD.load(Relaxed) != thread {
            claim(thread);
        }
        &self.0
    }

    /// `body` must not call anything that can reach a hook of ours, or end the process: either could borrow again.
    #[inline(always)]
    pub fn with<R>(&self, body: impl FnOnce(&mut T) -> R) -> R {
        body(&mut self.cell().borrow_mut())
    }
}

impl<T: Copy> Local<T> {
    #[inline]
    pub fn get(&self) -> T {
        *self.cell().borrow()
    }

    #[inline]
    pub fn set(&self, value: T) {
        *self.cell().borrow_mut() = value;
    }
}
