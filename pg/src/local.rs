//! Statics that each process has its own copy of, without the cost of thread-local storage in a shared library.

use std::cell::RefCell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub struct Local<T>(RefCell<T>);

// SAFETY: the value is only reached through `cell`, which lets one thread in.
unsafe impl<T> Sync for Local<T> {}

/// The thread that first used a [`Local`], or 0. A forked process's thread has its parent's number.
static THREAD: AtomicUsize = AtomicUsize::new(0);

/// Differs between threads. Every statement asks dozens of times, so the call of the C library is spared where it can be.
#[inline(always)]
fn thread() -> usize {
    let pointer: usize;
    // SAFETY: reads the thread pointer, which the platform's ABI puts there.
    unsafe {
        cfg_select! {
            all(target_os = "linux", target_arch = "x86_64") => {
                std::arch::asm!("mov {}, fs:0", out(reg) pointer, options(pure, nomem, nostack, preserves_flags))
            }
            _ => pointer = libc::pthread_self() as usize,
        }
    }
    pointer
}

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
        let thread = thread();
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

    /// Gives it this value while `body` runs, and the old one back afterwards, after an error too.
    #[inline]
    pub fn during<R>(&self, value: T, body: impl FnOnce() -> R) -> R {
        struct Restore<'a, T: Copy>(&'a Local<T>, T);
        impl<T: Copy> Drop for Restore<'_, T> {
            #[inline]
            fn drop(&mut self) {
                self.0.set(self.1);
            }
        }
        let _restore = Restore(self, self.cell().replace(value));
        body()
    }
}
