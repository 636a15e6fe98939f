//! Reading and writing the fields of the planner's structs.
//!
//! Handles are `Copy`, and the server changes what they point to in any call. So no reference into such a struct is ever
//! made: a field is read from a copy, which the compiler reduces to that field, and is written through the pointer.

/// A struct's fields as they were at one moment.
pub(super) struct Fields<T>(T);

impl<T: Copy> Fields<T> {
    /// # Safety
    /// The pointer is to a `T`.
    #[inline(always)]
    pub unsafe fn of(pointer: *const T) -> Self {
        // SAFETY: as the caller promises.
        Fields(unsafe { *pointer })
    }
}

impl<T> std::ops::Deref for Fields<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        &self.0
    }
}

/// Writes fields of the struct behind a handle: a `Root`, `Rel`, `Path`, `Clause` or `IndexInfo`.
macro_rules! set {
    ($handle:expr, $($field:ident = $value:expr),+) => {{
        $(#[allow(clippy::redundant_locals)] let $field = $value;)+
        let pointer = $handle.0;
        // SAFETY: a handle's struct lasts as long as the handle, and there is no reference into it.
        unsafe { $((*pointer).$field = $field;)+ }
    }};
}

pub(super) use set;
