//! A backend's own memory.

use pgrx::pg_sys;
use std::cell::RefCell;

/// A static that each process has its own copy of, without the cost of thread-local storage in a shared library.
pub struct Local<T>(RefCell<T>);

// SAFETY: a backend has one thread, and the extension starts none.
unsafe impl<T> Sync for Local<T> {}

impl<T> Local<T> {
    pub const fn new(value: T) -> Self {
        Local(RefCell::new(value))
    }

    /// `body` must not call anything that can reach a hook of ours, or end the process: either could borrow again.
    #[inline(always)]
    pub fn with<R>(&self, body: impl FnOnce(&mut T) -> R) -> R {
        body(&mut self.0.borrow_mut())
    }
}

impl<T: Copy> Local<T> {
    #[inline]
    pub fn get(&self) -> T {
        *self.0.borrow()
    }

    #[inline]
    pub fn set(&self, value: T) {
        *self.0.borrow_mut() = value;
    }
}

/// Runs `body` in a memory context of its own and frees that, so the result must hold nothing that the server allocated.
pub fn scratch<R: 'static>(body: impl FnOnce() -> R) -> R {
    // SAFETY: the context is current only in between. After an error its parent frees it.
    unsafe {
        let context = new_context(pg_sys::CurrentMemoryContext);
        let outer = pg_sys::MemoryContextSwitchTo(context);
        let result = body();
        pg_sys::MemoryContextSwitchTo(outer);
        pg_sys::MemoryContextDelete(context);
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
