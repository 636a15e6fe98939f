//! Values of any type, and the bytes that stand for them in a compressed sample.

use livesample_core::packed::PackedValue;
use pgrx::pg_sys::{self, Datum, Oid};
use std::cmp::Ordering;
use std::marker::PhantomData;

/// A datum or NULL, whose memory lasts for `'a`. Its type is known from where it came.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    pub(super) datum: Datum,
    pub(super) null: bool,
    memory: PhantomData<&'a [u8]>,
}

impl<'a> Value<'a> {
    pub const NULL: Value<'static> = Value { datum: Datum::null(), null: true, memory: PhantomData };

    /// # Safety
    /// What `datum` points to, if anything, lasts for `'a`.
    #[inline]
    pub(super) unsafe fn new(datum: Datum, null: bool) -> Self {
        Value { datum, null, memory: PhantomData }
    }

    #[inline]
    pub fn from_packed(value: PackedValue<'a>) -> Self {
        let datum = match value {
            PackedValue::Word(word) => Datum::from(word),
            PackedValue::Bytes(bytes) => Datum::from(bytes.as_ptr()),
        };
        Value { datum, null: false, memory: PhantomData }
    }

    #[inline]
    pub fn is_null(self) -> bool {
        self.null
    }

    /// For a `float8`.
    #[inline]
    pub fn as_float(self) -> Option<f64> {
        (!self.null).then(|| f64::from_bits(self.datum.value() as u64))
    }

    /// For a boolean.
    #[inline]
    pub fn is_true(self) -> bool {
        !self.null && self.datum.value() as u8 != 0
    }
}

/// A value in memory of its own, which no memory context takes away.
#[derive(Clone)]
pub struct OwnedValue(Content);

#[derive(Clone)]
enum Content {
    Null,
    Word(Datum),
    /// In words, for their alignment.
    Bytes(Vec<u64>),
}

impl OwnedValue {
    pub const NULL: OwnedValue = OwnedValue(Content::Null);

    /// A `float8`.
    pub fn float(number: f64) -> OwnedValue {
        OwnedValue(Content::Word(number.to_bits().into()))
    }

    pub fn boolean(truth: bool) -> OwnedValue {
        OwnedValue(Content::Word(truth.into()))
    }

    pub fn get(&self) -> Value<'_> {
        let datum = match &self.0 {
            Content::Null => return Value::NULL,
            Content::Word(word) => *word,
            Content::Bytes(words) => words.as_ptr().into(),
        };
        Value { datum, null: false, memory: PhantomData }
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

/// Values longer than this are left in the table, as ANALYZE leaves them out of its statistics.
const WIDEST: usize = 1024;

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

#[derive(Clone, Copy, Hash, PartialEq)]
pub struct Type {
    pub oid: Oid,
    pub modifier: i32,
    pub collation: Oid,
    pub(super) length: i16,
    pub(super) by_value: bool,
}

impl Type {
    pub(super) fn of_column(column: &pg_sys::FormData_pg_attribute) -> Type {
        let oid = column.atttypid;
        let modifier = column.atttypmod;
        let collation = column.attcollation;
        Type { oid, modifier, collation, length: column.attlen, by_value: column.attbyval }
    }

    pub fn is_boolean(&self) -> bool {
        self.oid == pg_sys::BOOLOID
    }

    pub fn has_variable_length(&self) -> bool {
        self.length < 0
    }

    /// The bytes that a value takes in a row, where a short one has a header of one byte and not four.
    pub fn stored_width(&self, value: PackedValue) -> usize {
        match value {
            PackedValue::Word(_) => self.length as usize,
            PackedValue::Bytes(bytes) if self.length == -1 && bytes.len() < 130 => bytes.len() - 3,
            PackedValue::Bytes(bytes) => bytes.len(),
        }
    }

    /// With the collation that the type has by default.
    pub fn by_oid(oid: Oid) -> Type {
        // SAFETY: entries of the type cache are never freed.
        let entry = unsafe { &*pg_sys::lookup_type_cache(oid, 0) };
        Type { oid, modifier: -1, collation: entry.typcollation, length: entry.typlen, by_value: entry.typbyval }
    }

    /// A copy of a value of this type. One that is stored out of line stays there.
    pub fn copy(&self, value: Value) -> OwnedValue {
        if value.null {
            return OwnedValue(Content::Null);
        } else if self.by_value {
            return OwnedValue(Content::Word(value.datum));
        }
        // SAFETY: the value is of this type, which says how long it is. The server's copy flattens an expanded value.
        unsafe {
            let flat = super::version::datumCopy(value.datum, false, self.length.into());
            let size = super::version::datumGetSize(flat, false, self.length.into());
            let words = bytemuck::pod_collect_to_vec(std::slice::from_raw_parts(flat.cast_mut_ptr::<u8>(), size));
            pg_sys::pfree(flat.cast_mut_ptr());
            OwnedValue(Content::Bytes(words))
        }
    }

    /// As SQL writes it.
    pub fn name(&self) -> String {
        // SAFETY: a catalog look-up by value.
        unsafe { super::text::from_server(pg_sys::format_type_be(self.oid)) }.unwrap_or_default()
    }

    /// Appends bytes that only values equal to this one, of this type, can have. Equal values may have other bytes.
    #[inline]
    pub fn append_bytes(&self, value: Value, bytes: &mut Vec<u8>) {
        let start = value.datum.cast_mut_ptr::<pg_sys::varlena>();
        bytes.push(value.null.into());
        // SAFETY: the value is of this type, so one of variable length has a header that says how long it is.
        unsafe {
            if !value.null && self.length == -1 && !pgrx::varatt_is_1b_e(start) {
                return bytes.extend(std::slice::from_raw_parts(start.cast::<u8>(), pgrx::varsize_any(start)));
            }
        }
        self.with_whole_image(value, |image| match image {
            Image::Word(word) => bytes.extend(word.to_ne_bytes()),
            Image::Bytes(image) => bytes.extend(image),
            Image::Null | Image::Wide { .. } => {}
        });
    }

    /// Shows `body` the image of a value of this type. No code of the type's own is run.
    pub fn with_image<R>(&self, value: Value, body: impl FnOnce(Image) -> R) -> R {
        self.with_image_up_to(WIDEST, value, body)
    }

    /// The same, but never [`Image::Wide`].
    pub fn with_whole_image<R>(&self, value: Value, body: impl FnOnce(Image) -> R) -> R {
        self.with_image_up_to(usize::MAX, value, body)
    }

    fn with_image_up_to<R>(&self, widest: usize, value: Value, body: impl FnOnce(Image) -> R) -> R {
        if value.null {
            return body(Image::Null);
        } else if self.by_value {
            return body(Image::Word(value.datum.value() as u64));
        }
        let start = value.datum.cast_mut_ptr::<u8>();
        // SAFETY: the value is of this type, which says how long it is. A detoasted copy is freed after its last use.
        unsafe {
            let bytes = |start: *const u8, size| std::slice::from_raw_parts(start, size);
            match self.length {
                -1 => {}
                -2 => return body(Image::Bytes(std::ffi::CStr::from_ptr(start.cast()).to_bytes_with_nul())),
                length => return body(Image::Bytes(bytes(start, length as usize))),
            }
            let size = pg_sys::toast_raw_datum_size(value.datum);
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

    /// The default B-tree family of a built-in scalar type. Comparing those runs no user's code, and cannot fail.
    pub(super) fn builtin_order(&self) -> Option<&pg_sys::TypeCacheEntry> {
        let flags = pg_sys::TYPECACHE_LT_OPR | pg_sys::TYPECACHE_BTREE_OPFAMILY;
        // SAFETY: entries of the type cache are never freed.
        let entry = unsafe { &*pg_sys::lookup_type_cache(pg_sys::getBaseType(self.oid), flags as i32) };
        let scalar = entry.typtype as u8 == pg_sys::TYPTYPE_BASE && entry.typelem == Oid::INVALID;
        let ordered = entry.lt_opr != Oid::INVALID && is_builtin(entry.lt_opr) && is_builtin(entry.type_id);
        // SAFETY: a catalog look-up by value.
        let collated = self.collation != Oid::INVALID || unsafe { !pg_sys::type_is_collatable(entry.type_id) };
        (scalar && ordered && collated && entry.type_id != pg_sys::JSONBOID).then_some(entry)
    }

    /// The order that a compressed sample keeps this type's values in, if any.
    pub fn order(&self) -> Option<Order> {
        Some(Order::by(self.builtin_order()?.lt_opr, self.collation))
    }
}

/// Reads values of one type from their text. That may raise an error, and for a domain may run a user's code.
pub struct Input {
    function: pg_sys::FmgrInfo,
    parameter: Oid,
    kind: Type,
}

impl Input {
    pub fn new(kind: Type) -> Input {
        let mut input = Input { function: Default::default(), parameter: Oid::INVALID, kind };
        let mut function = Oid::INVALID;
        // SAFETY: catalog look-ups by value.
        unsafe {
            pg_sys::getTypeInputInfo(kind.oid, &mut function, &mut input.parameter);
            pg_sys::fmgr_info(function, &mut input.function);
        }
        input
    }

    /// The text is valid in the database's encoding.
    pub fn read(&mut self, text: Option<&str>) -> OwnedValue {
        super::entry::check_for_interrupts();
        let source = text.map_or(std::ptr::null_mut(), super::text::to_server);
        // SAFETY: the function is the type's own, and takes a C string or null.
        unsafe {
            let datum = pg_sys::InputFunctionCall(&mut self.function, source, self.parameter, self.kind.modifier);
            self.kind.copy(Value::new(datum, text.is_none()))
        }
    }
}

pub(super) fn is_builtin(object: Oid) -> bool {
    u32::from(object) < pg_sys::FirstGenbkiObjectId
}

/// Compares values of one type that are not NULL.
pub struct Order(pg_sys::SortSupport);

impl Order {
    pub(super) fn by(less_than: Oid, collation: Oid) -> Order {
        // SAFETY: the struct is zeroed but for the fields that the server asks for.
        unsafe {
            let ssup_cxt = pg_sys::CurrentMemoryContext;
            let ssup_collation = collation;
            let support =
                super::memory::palloc(pg_sys::SortSupportData { ssup_cxt, ssup_collation, ..Default::default() });
            pg_sys::PrepareSortSupportFromOrderingOp(less_than, support);
            Order(support)
        }
    }

    pub fn compare(&self, left: Value, right: Value) -> Ordering {
        // SAFETY: the comparator was set up in `by`, for the values' type.
        unsafe {
            let Some(comparator) = (*self.0).comparator else { return Ordering::Equal };
            pg_sys::ffi::pg_guard_ffi_boundary(|| comparator(left.datum, right.datum, self.0)).cmp(&0)
        }
    }
}
