//! The extension's one piece of shared memory, and the LWLocks in it.

use super::Local;
use super::entry::enter;
use crate::unguarded::{LWLockAcquire, LWLockRelease};
use livesample_core::{ReadWriteLock, Word};
use pgrx::pg_sys::{self, LWLockMode};
use std::cell::UnsafeCell;
use std::ffi::{CStr, c_int};

const NAME: &CStr = c"pg_livesample";

/// What the extension does as its shared memory comes and goes.
#[derive(Clone, Copy)]
pub struct Lifecycle {
    pub bytes: fn() -> usize,
    /// Called at start and again after a crash, before any other process exists. They inherit the mapping.
    pub create: fn(Region),
    /// Called at a clean shutdown, after all other processes have gone.
    pub save: fn(),
}

static LIFECYCLE: Local<Option<Lifecycle>> = Local::new(None);
static NEXT_REQUEST: Local<pg_sys::shmem_request_hook_type> = Local::new(None);
static NEXT_STARTUP: Local<pg_sys::shmem_startup_hook_type> = Local::new(None);
static TRANCHE: Local<c_int> = Local::new(0);

pub fn install(lifecycle: Lifecycle) {
    LIFECYCLE.set(Some(lifecycle));
    // SAFETY: hooks are set while the library is preloaded, by the only thread.
    unsafe {
        NEXT_REQUEST.set((&raw mut pg_sys::shmem_request_hook).replace(Some(request)));
        NEXT_STARTUP.set((&raw mut pg_sys::shmem_startup_hook).replace(Some(startup)));
    }
}

unsafe extern "C-unwind" fn request() {
    if let Some(next) = NEXT_REQUEST.get() {
        // SAFETY: called as the server would have.
        unsafe { next() }
    }
    // SAFETY: this is the hook in which space may be requested.
    enter(|| Ok(LIFECYCLE.get().map(|lifecycle| unsafe { pg_sys::RequestAddinShmemSpace((lifecycle.bytes)()) })));
}

unsafe extern "C-unwind" fn startup() {
    if let Some(next) = NEXT_STARTUP.get() {
        // SAFETY: called as the server would have.
        unsafe { next() }
    }
    let Some(lifecycle) = LIFECYCLE.get() else { return };
    enter(|| {
        let bytes = (lifecycle.bytes)();
        // SAFETY: the space was requested above, and no other process exists yet.
        let start = unsafe {
            TRANCHE.set(pg_sys::LWLockNewTrancheId());
            pg_sys::LWLockRegisterTranche(TRANCHE.get(), NAME.as_ptr());
            pg_sys::on_shmem_exit(Some(shutdown), 0.into());
            pg_sys::ShmemInitStruct(NAME.as_ptr(), bytes, &mut false).cast::<u8>()
        };
        (lifecycle.create)(Region { next: start, end: start.wrapping_add(bytes) });
        Ok(())
    })
}

unsafe extern "C-unwind" fn shutdown(code: c_int, _: pg_sys::Datum) {
    if code == 0 {
        enter(|| Ok(LIFECYCLE.get().map(|lifecycle| (lifecycle.save)())));
    }
}

/// Shared memory that has not been given a use yet.
pub struct Region {
    next: *mut u8,
    end: *mut u8,
}

impl Region {
    /// Memory of this process alone, which it keeps. Its pages cost nothing until they are used.
    pub fn private(bytes: usize) -> Region {
        let memory = vec![0u8; bytes].leak().as_mut_ptr_range();
        Region { next: memory.start, end: memory.end }
    }

    /// `T` must hold no pointer into a process's own memory.
    pub fn array<T: Sync>(&mut self, len: usize, mut init: impl FnMut() -> T) -> &'static [T] {
        let start = self.next.wrapping_add(self.next.align_offset(align_of::<T>())).cast::<T>();
        self.next = start.wrapping_add(len).cast();
        assert!(self.next <= self.end, "more shared memory is used than was requested");
        // SAFETY: the memory is aligned, within the region and handed out once, and it lasts as long as any backend.
        unsafe {
            (0..len).for_each(|at| start.add(at).write(init()));
            std::slice::from_raw_parts(start, len)
        }
    }

    pub fn one<T: Sync>(&mut self, value: T) -> &'static T {
        let mut value = Some(value);
        &self.array(1, || value.take().expect("one value is asked for"))[0]
    }

    /// The rest, as zeroed words. A new mapping is zero already, so its pages cost nothing until they are used.
    pub fn words(mut self) -> &'static [Word] {
        self.array(0, Word::default);
        // SAFETY: as above; and any bits are a valid word.
        unsafe { std::slice::from_raw_parts(self.next.cast(), (self.end as usize - self.next as usize) / 8) }
    }
}

/// Holding one keeps the process from being cancelled.
pub struct LwLock(UnsafeCell<pg_sys::LWLock>);

// SAFETY: the server's lock is made to be shared.
unsafe impl Sync for LwLock {}

struct Held<'a>(&'a LwLock);

impl LwLock {
    #[inline]
    fn acquire(&self, mode: LWLockMode::Type) -> Held<'_> {
        // SAFETY: the lock was initialized in `new`, and holds no pointer to itself.
        unsafe { LWLockAcquire(self.0.get(), mode) };
        Held(self)
    }
}

impl ReadWriteLock for LwLock {
    fn new() -> Self {
        let lock = LwLock(UnsafeCell::default());
        // SAFETY: no one else has the lock yet.
        unsafe { pg_sys::LWLockInitialize(lock.0.get(), TRANCHE.get()) };
        lock
    }

    #[inline]
    fn shared(&self) -> impl Sized {
        self.acquire(LWLockMode::LW_SHARED)
    }

    #[inline]
    fn exclusive(&self) -> impl Sized {
        self.acquire(LWLockMode::LW_EXCLUSIVE)
    }
}

impl Drop for Held<'_> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: we hold the lock. A server error has zeroed the hold-off count, and leaves the lock to the abort.
        unsafe {
            if pg_sys::InterruptHoldoffCount > 0 {
                LWLockRelease(self.0.0.get());
            }
        }
    }
}

/// Plain data in shared memory, behind a lock.
pub struct Locked<T> {
    lock: LwLock,
    value: UnsafeCell<T>,
}

// SAFETY: the value is only reached under the exclusive lock.
unsafe impl<T: Copy> Sync for Locked<T> {}

impl<T: Copy> Locked<T> {
    pub fn new(value: T) -> Self {
        Locked { lock: LwLock::new(), value: UnsafeCell::new(value) }
    }

    pub fn with<R>(&self, body: impl FnOnce(&mut T) -> R) -> R {
        let _held = self.lock.exclusive();
        // SAFETY: the lock is held, and as it is not reentrant there is no second reference.
        body(unsafe { &mut *self.value.get() })
    }
}
