//! The server's memory contexts.
//!
//! Code outside this crate always runs in a context that lasts until it returns to the server. A wrapper that leaves garbage
//! collects it by itself, with [`scratch`].

use super::Local;
use pgrx::pg_sys;
use std::marker::PhantomData;

/// Says that the current memory context lasts for `'m`, which is then how long a tree made in it may be used.
#[derive(Clone, Copy)]
pub struct Memory<'m>(pub(super) PhantomData<&'m ()>);

/// A memory context that lasts until this is dropped, whatever happens to the transaction.
pub(super) struct Context(pg_sys::MemoryContext);

impl Context {
    pub fn new() -> Context {
        // SAFETY: this context always exists.
        Context(unsafe { new_context(pg_sys::TopMemoryContext) })
    }

    /// Makes it the current context for `body`.
    ///
    /// # Safety
    /// Nothing that `body` allocates is used once this has been dropped.
    #[inline]
    pub unsafe fn run<R>(&self, body: impl FnOnce() -> R) -> R {
        struct Restore(pg_sys::MemoryContext);
        impl Drop for Restore {
            #[inline]
            fn drop(&mut self) {
                // SAFETY: it was current when `run` began.
                unsafe { pg_sys::MemoryContextSwitchTo(self.0) };
            }
        }
        // SAFETY: the context is this one's own.
        let _outer = Restore(unsafe { pg_sys::MemoryContextSwitchTo(self.0) });
        body()
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: it is not current, and has no other owner. After an error the abort may still use what is in it.
        unsafe {
            if std::thread::panicking() && !pg_sys::CurTransactionContext.is_null() {
                pg_sys::MemoryContextSetParent(self.0, pg_sys::CurTransactionContext);
            } else {
                pg_sys::MemoryContextDelete(self.0);
            }
        }
    }
}

/// Runs `body` in an empty memory context, and empties that again.
///
/// # Safety
/// Nothing that `body` allocates there is used afterwards.
#[inline]
pub(super) unsafe fn scratch<R>(body: impl FnOnce() -> R) -> R {
    /// Kept for the next call, which may be for the next row.
    static SPARE: Local<Option<Context>> = Local::new(None);
    let context = SPARE.with(Option::take).unwrap_or_else(Context::new);
    // SAFETY: as the caller promises.
    unsafe {
        let result = context.run(body);
        if !(*context.0).isReset {
            pg_sys::MemoryContextReset(context.0);
        }
        drop(SPARE.with(|spare| spare.replace(context)));
        result
    }
}

/// Moves a node or other C struct into the current memory context.
pub(super) fn palloc<T>(value: T) -> *mut T {
    // SAFETY: the allocation has the value's size, and the server's structs need no more than its alignment.
    unsafe {
        let pointer = pg_sys::palloc(size_of::<T>()).cast::<T>();
        pointer.write(value);
        pointer
    }
}

/// # Safety
/// `parent` is a memory context.
pub(super) unsafe fn new_context(parent: pg_sys::MemoryContext) -> pg_sys::MemoryContext {
    let sizes = [pg_sys::ALLOCSET_DEFAULT_MINSIZE, pg_sys::ALLOCSET_DEFAULT_INITSIZE, pg_sys::ALLOCSET_DEFAULT_MAXSIZE];
    let [least, first, most] = sizes.map(|size| size as usize);
    // SAFETY: as the caller promises; the name is static.
    unsafe { pg_sys::AllocSetContextCreateInternal(parent, c"pg_livesample".as_ptr(), least, first, most) }
}
