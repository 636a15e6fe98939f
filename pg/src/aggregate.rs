//! The states of aggregates, which SQL knows as `internal`.

use super::array::Array;
use super::call::{Argument, Bytes, Call, IntoDatum};

use super::{Value, memory};
use pgrx::pg_sys::{self, Datum, Oid};
use std::any::TypeId;
use std::ffi::c_void;

/// A `T` that is dropped with the memory context that it was made in.
pub struct State<T>(*mut Tagged<T>);

/// SQL has one type for the states of all aggregates, so each says what it is.
#[repr(C)]
struct Tagged<T> {
    tag: TypeId,
    value: T,
}

impl<T: 'static> State<T> {
    pub fn new(value: T) -> Self {
        unsafe extern "C-unwind" fn drop_state<T>(state: *mut c_void) {
            // SAFETY: the server calls this once, with the state below, before it frees the memory.
            unsafe { state.cast::<Tagged<T>>().drop_in_place() }
        }
        const { assert!(align_of::<Tagged<T>>() <= 8) };
        let state = memory::palloc(Tagged { tag: TypeId::of::<T>(), value });
        let callback =
            pg_sys::MemoryContextCallback { func: Some(drop_state::<T>), arg: state.cast(), ..Default::default() };
        // SAFETY: the callback is in the context that it is registered with.
        unsafe { pg_sys::MemoryContextRegisterResetCallback(pg_sys::CurrentMemoryContext, memory::palloc(callback)) };
        State(state)
    }

    #[inline]
    pub fn get(&mut self) -> &mut T {
        // SAFETY: the server keeps a state for as long as it passes it, and to one function at a time.
        unsafe { &mut (*self.0).value }
    }
}

impl<T: 'static> Argument for State<T> {
    const TYPES: &[Oid] = &[pg_sys::INTERNALOID];

    unsafe fn from_datum(datum: Datum) -> Self {
        // SAFETY: only a superuser can have an aggregate pass a state, and each of ours starts with its tag.
        let tag = unsafe { *datum.cast_mut_ptr::<TypeId>() };
        assert!(tag == TypeId::of::<T>(), "the state is another aggregate's");
        State(datum.cast_mut_ptr())
    }
}

/// A copy of a value for a [`State`] to hold. It is in the server's memory, which a hash aggregate counts to decide when
/// to spill, and so it goes with the memory context that it was made in: that must be the state's.
pub struct Kept(Value<'static>);

impl Kept {
    pub fn new(value: Value) -> Kept {
        let (_, layout) = value.parts();
        // SAFETY: the copy is only lent out for as long as `self`.
        Kept(unsafe { Value::new(layout, value.copy_as(layout.oid), value.is_null()) })
    }

    pub fn get(&self) -> Value<'_> {
        self.0
    }

    /// Frees it ahead of its memory context.
    pub fn free(self) {
        let (datum, layout) = self.0.parts();
        if !layout.by_value {
            // SAFETY: a copy is one allocation, and nothing borrows it any more.
            unsafe { pg_sys::pfree(datum.cast_mut_ptr()) }
        }
    }
}

impl<T> IntoDatum for State<T> {
    fn into_datum(self) -> Option<Datum> {
        Some(self.0.into())
    }
}

impl Call<'_> {
    /// Runs `body` in the memory that lasts as long as the group being aggregated.
    pub fn in_group_memory<R>(&self, body: impl FnOnce() -> R) -> R {
        // SAFETY: the context is only replaced if this is an aggregate's call, and is current only in between.
        unsafe {
            let mut context = pg_sys::CurrentMemoryContext;
            let grouped = pg_sys::AggCheckCallContext(self.0, &mut context) != 0;
            assert!(grouped, "only an aggregate can pass a state");
            let outer = pg_sys::MemoryContextSwitchTo(context);
            let result = body();
            pg_sys::MemoryContextSwitchTo(outer);
            result
        }
    }

    /// Sets aside so many bytes of the group's memory, for what its state holds outside the server's allocator. A hash
    /// aggregate counts only the server's memory to decide when to spill.
    pub fn charge_group(&self, bytes: usize) {
        // SAFETY: the memory is never read, and goes with the group.
        self.in_group_memory(|| unsafe { pg_sys::palloc(bytes) });
    }
}

/// A state on its way from a parallel worker, as a `bytea`.
pub struct Serialized {
    pub values: Array,
    pub numbers: Vec<f64>,
}

impl IntoDatum for Serialized {
    fn into_datum(self) -> Option<Datum> {
        // SAFETY: an array starts with its length.
        let array = unsafe { std::slice::from_raw_parts(self.values.0.cast(), pgrx::varsize(self.values.0.cast())) };
        Bytes([array, bytemuck::cast_slice(&self.numbers)].concat()).into_datum()
    }
}

impl Argument for Serialized {
    const TYPES: &[Oid] = &[pg_sys::BYTEAOID];

    unsafe fn from_datum(datum: Datum) -> Self {
        // SAFETY: the datum was made above. The copy aligns the array that it starts with.
        unsafe {
            let bytes = pgrx::varlena_to_byte_slice(pg_sys::pg_detoast_datum_packed(datum.cast_mut_ptr()));
            let copy = pg_sys::palloc(bytes.len());
            copy.cast::<u8>().copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            let numbers = bytemuck::pod_collect_to_vec(&bytes[pgrx::varsize(copy.cast())..]);
            Serialized { values: Array(copy.cast()), numbers }
        }
    }
}
