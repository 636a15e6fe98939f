//! Values of any type.

use super::data_type::{Layout, Type};
use super::version;
use pgrx::pg_sys::{self, Datum, Oid};
use rustc_hash::FxBuildHasher;
use std::hash::BuildHasher;
use std::marker::PhantomData;

/// A datum and its type, or NULL. Its memory lasts for `'a`.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    datum: Datum,
    layout: Layout,
    memory: PhantomData<&'a [u8]>,
}

/// Values longer than this are left in the table, as ANALYZE leaves them out of its statistics.
pub const WIDEST: usize = 1024;

/// A value as plain bytes: neither compressed nor stored out of line.
#[derive(Clone, Copy, Hash)]
pub enum Image<'a> {
    Null,
    Word(u64),
    Bytes(&'a [u8]),
    /// The start of a value that is too long to keep.
    Wide {
        start: &'a [u8],
        size: usize,
    },
}

impl<'a> Value<'a> {
    pub const NULL: Value<'static> = Value { datum: Datum::null(), layout: Layout::NONE, memory: PhantomData };

    /// # Safety
    /// Unless it is NULL, the datum is of that type, and what it points to lasts for `'a`.
    #[inline]
    pub(super) unsafe fn new(layout: Layout, datum: Datum, is_null: bool) -> Self {
        if is_null { Value::NULL } else { Value { datum, layout, memory: PhantomData } }
    }

    #[inline]
    pub fn is_null(self) -> bool {
        self.layout.oid == Oid::INVALID
    }

    /// The datum, for code that takes this type. It is an internal error if the value is of another, and is not NULL.
    #[inline]
    pub(super) fn datum_as(self, expected: Oid) -> Datum {
        if self.layout.oid != expected && !self.is_null() {
            self.layout.assert_coercible(expected);
        }
        self.datum
    }

    /// The datum and its own type.
    #[inline]
    pub(super) fn parts(self) -> (Datum, Layout) {
        (self.datum, self.layout)
    }

    /// The bits of a value that is passed by value. `None` for NULL.
    #[inline]
    pub(super) fn word(self) -> Option<u64> {
        (!self.is_null()).then_some(self.datum.value() as u64)
    }

    /// For a `float8`.
    #[inline]
    pub fn as_float(self) -> Option<f64> {
        self.word().map(f64::from_bits)
    }

    /// For a boolean.
    #[inline]
    pub fn is_true(self) -> bool {
        self.datum.value() as u8 != 0
    }

    /// A copy in the current memory context, for code that takes this type.
    pub(super) fn copy_as(self, expected: Oid) -> Datum {
        // SAFETY: the layout says how long the value is. That of NULL is by value.
        unsafe { version::datumCopy(self.datum_as(expected), self.layout.by_value, self.layout.length.into()) }
    }

    /// One that is stored out of line stays there.
    pub fn copy(self) -> OwnedValue {
        let layout = self.layout;
        if layout.by_value {
            return OwnedValue { layout, word: self.datum, bytes: Vec::new() };
        }
        // SAFETY: the layout says how long the value is. The server's copy flattens an expanded value.
        unsafe {
            let flat = self.copy_as(layout.oid);
            let size = version::datumGetSize(flat, false, layout.length.into());
            let bytes = bytemuck::pod_collect_to_vec(std::slice::from_raw_parts(flat.cast_mut_ptr::<u8>(), size));
            pg_sys::pfree(flat.cast_mut_ptr());
            OwnedValue { layout, word: Datum::null(), bytes }
        }
    }

    /// Whether the two are stored as the same bytes. One that is compressed or out of line is compared as it is, so this is
    /// quick however large it is.
    pub fn is_identical(self, other: Value) -> bool {
        let Layout { oid, length, by_value } = self.layout;
        // SAFETY: both are of the same type, which says how long they are.
        oid == other.layout.oid && unsafe { version::datumIsEqual(self.datum, other.datum, by_value, length.into()) }
    }

    /// Appends bytes that only values equal to this one, of its type, can have. Equal values may have other bytes.
    #[inline]
    pub fn append_bytes(self, bytes: &mut Vec<u8>) {
        let start = self.datum.cast_mut_ptr::<pg_sys::varlena>();
        bytes.push(self.is_null().into());
        // SAFETY: a value of variable length has a header that says how long it is.
        unsafe {
            if self.layout.length == -1 && !pgrx::varatt_is_1b_e(start) {
                return bytes.extend(std::slice::from_raw_parts(start.cast::<u8>(), pgrx::varsize_any(start)));
            }
        }
        self.with_whole_image(|image| match image {
            Image::Word(word) => bytes.extend(word.to_ne_bytes()),
            Image::Bytes(image) => bytes.extend(image),
            Image::Null | Image::Wide { .. } => {}
        });
    }

    /// A hash of its image, which is the same for integers of any width.
    pub fn fingerprint(self) -> u64 {
        self.with_image(|image| FxBuildHasher.hash_one(image))
    }

    /// Shows `body` the value's image. No code of the type's own is run.
    pub fn with_image<R>(self, body: impl FnOnce(Image) -> R) -> R {
        self.with_image_up_to(WIDEST, body)
    }

    /// The same, but never [`Image::Wide`].
    pub fn with_whole_image<R>(self, body: impl FnOnce(Image) -> R) -> R {
        self.with_image_up_to(usize::MAX, body)
    }

    fn with_image_up_to<R>(self, widest: usize, body: impl FnOnce(Image) -> R) -> R {
        if self.is_null() {
            return body(Image::Null);
        } else if self.layout.by_value {
            return body(Image::Word(self.datum.value() as u64));
        }
        let start = self.datum.cast_mut_ptr::<u8>();
        // SAFETY: the layout says how long the value is. A detoasted copy is freed after its last use.
        unsafe {
            let bytes = |start: *const u8, size| std::slice::from_raw_parts(start, size);
            match self.layout.length {
                -1 => {}
                -2 => return body(Image::Bytes(std::ffi::CStr::from_ptr(start.cast()).to_bytes_with_nul())),
                length => return body(Image::Bytes(bytes(start, length as usize))),
            }
            let size = pg_sys::toast_raw_datum_size(self.datum);
            let plain = match size > widest {
                true => pg_sys::detoast_attr_slice(start.cast(), 0, widest as i32),
                false => pg_sys::detoast_attr(start.cast()),
            };
            let image = bytes(plain.cast(), pgrx::varsize(plain));
            let result = body(if size > widest { Image::Wide { start: image, size } } else { Image::Bytes(image) });
            if plain.cast() != start {
                pg_sys::pfree(plain.cast());
            }
            result
        }
    }
}

/// A value in memory of its own, which no memory context takes away.
#[derive(Clone)]
pub struct OwnedValue {
    layout: Layout,
    word: Datum,
    /// In words, for their alignment. Empty if the type is passed by value.
    bytes: Vec<u64>,
}

impl OwnedValue {
    pub const NULL: OwnedValue = OwnedValue { layout: Layout::NONE, word: Datum::null(), bytes: Vec::new() };

    /// A `float8`.
    pub fn float(number: f64) -> OwnedValue {
        OwnedValue { layout: Layout::word(pg_sys::FLOAT8OID, 8), word: number.to_bits().into(), bytes: Vec::new() }
    }

    pub fn boolean(truth: bool) -> OwnedValue {
        OwnedValue { layout: Layout::BOOLEAN, word: truth.into(), bytes: Vec::new() }
    }

    /// Copies what `make` returns, and frees all that it has allocated.
    ///
    /// # Safety
    /// `make` returns a datum of this type or `None` for NULL, and keeps nothing that it allocates.
    pub(super) unsafe fn made(kind: Type, make: impl FnOnce() -> Option<Datum>) -> OwnedValue {
        // SAFETY: as the caller promises.
        unsafe {
            super::memory::scratch(|| make().map_or(Value::NULL, |it| Value::new(kind.layout(), it, false)).copy())
        }
    }

    #[inline]
    pub fn get(&self) -> Value<'_> {
        let datum = if self.layout.by_value { self.word } else { self.bytes.as_ptr().into() };
        Value { datum, layout: self.layout, memory: PhantomData }
    }
}

pub trait AsValue {
    fn as_value(&self) -> Value<'_>;
}

impl AsValue for Value<'_> {
    #[inline]
    fn as_value(&self) -> Value<'_> {
        *self
    }
}

impl AsValue for OwnedValue {
    #[inline]
    fn as_value(&self) -> Value<'_> {
        self.get()
    }
}
