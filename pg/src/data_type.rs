//! Data types: how their values are stored, read from text, and ordered.

use super::memory::Context;
use super::{Local, OwnedValue, Value};
use livesample_core::packed::PackedValue;
use pgrx::pg_sys::{self, Oid};
use std::cmp::Ordering;

/// A type and how its values are stored. It is one word, as each [`Value`] carries it.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    pub oid: Oid,
    pub length: i16,
    pub by_value: bool,
}

impl Layout {
    /// That of NULL, and so of a dropped column's values.
    pub const NONE: Layout = Layout::word(Oid::INVALID, 8);
    pub const BOOLEAN: Layout = Layout::word(pg_sys::BOOLOID, 1);

    pub const fn word(oid: Oid, length: i16) -> Layout {
        Layout { oid, length, by_value: true }
    }

    pub fn of(oid: Oid) -> Layout {
        let mut layout = Layout::word(oid, 0);
        // SAFETY: a catalog look-up by value.
        unsafe { pg_sys::get_typlenbyval(oid, &mut layout.length, &mut layout.by_value) };
        layout
    }

    #[inline]
    pub fn of_column(column: &pg_sys::FormData_pg_attribute) -> Layout {
        let layout = Layout { oid: column.atttypid, length: column.attlen, by_value: column.attbyval };
        if column.attisdropped { Layout::NONE } else { layout }
    }

    /// Panics unless its values may be given to code that takes the other type.
    #[inline(never)]
    pub fn assert_coercible(self, to: Oid) {
        /// The pairs that passed last, as the same one comes for each row.
        static PASSED: Local<[(Oid, Oid); 16]> = Local::new([(Oid::INVALID, Oid::INVALID); 16]);
        let from = self.oid;
        let place = (u32::from(from).wrapping_mul(5) ^ u32::from(to)) as usize % 16;
        if PASSED.with(|passed| passed[place] == (from, to)) {
            return;
        }
        // SAFETY: catalog look-ups by value. A row or an array says itself which type it is of.
        let is_coercible = unsafe {
            let element = |array| match pg_sys::get_base_element_type(array) {
                Oid::INVALID => Oid::INVALID,
                element => pg_sys::getBaseType(element),
            };
            pg_sys::IsBinaryCoercible(from, to)
                || self.by_value && pg_sys::get_typbyval(to) && pg_sys::get_typlen(to) == self.length
                || element(from) != Oid::INVALID && element(from) == element(to)
                || pg_sys::type_is_rowtype(from) && pg_sys::type_is_rowtype(to)
                || [(from, to), (to, from)].into_iter().any(|(from, to)| {
                    let explicit = pg_sys::CoercionContext::COERCION_EXPLICIT;
                    pg_sys::find_coercion_pathway(to, from, explicit, &mut Oid::default())
                        == pg_sys::CoercionPathType::COERCION_PATH_RELABELTYPE
                })
        };
        assert!(is_coercible, "a value of type {from} is taken for one of type {to}");
        PASSED.with(|passed| passed[place] = (from, to));
    }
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

    #[inline]
    pub(super) fn layout(&self) -> Layout {
        Layout { oid: self.oid, length: self.length, by_value: self.by_value }
    }

    /// As SQL writes it.
    pub fn name(&self) -> String {
        // SAFETY: a catalog look-up by value.
        unsafe { super::text::from_server(pg_sys::format_type_be(self.oid)) }.unwrap_or_default()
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
        Some(Order::by(self.builtin_order()?.lt_opr, self.oid, self.collation))
    }
}

/// Reads values of one type from their text. That may raise an error, and for a domain may run a user's code.
pub struct Input {
    function: pg_sys::FmgrInfo,
    parameter: Oid,
    kind: Type,
    /// What the function caches.
    _memory: Context,
}

impl Input {
    pub fn new(kind: Type) -> Input {
        let mut function = pg_sys::FmgrInfo::default();
        let [mut oid, mut parameter] = [Oid::INVALID; 2];
        let memory = Context::new();
        // SAFETY: catalog look-ups by value. The function's description is kept with its memory.
        unsafe {
            pg_sys::getTypeInputInfo(kind.oid, &mut oid, &mut parameter);
            memory.run(|| pg_sys::fmgr_info(oid, &mut function));
        }
        Input { function, parameter, kind, _memory: memory }
    }

    /// The text is valid in the database's encoding.
    pub fn read(&mut self, text: Option<&str>) -> OwnedValue {
        super::entry::check_for_interrupts();
        // SAFETY: the function is the type's own, and takes a C string or null.
        unsafe {
            OwnedValue::made(self.kind, || {
                let source = text.map_or(std::ptr::null_mut(), super::text::to_server);
                let datum = pg_sys::InputFunctionCall(&mut self.function, source, self.parameter, self.kind.modifier);
                text.and(Some(datum))
            })
        }
    }
}

pub(super) fn is_builtin(object: Oid) -> bool {
    u32::from(object) < pg_sys::FirstGenbkiObjectId
}

/// Compares values of one type. NULL comes last.
pub struct Order {
    support: pg_sys::SortSupport,
    type_oid: Oid,
    _memory: Context,
}

impl Order {
    /// The operator is for this type.
    pub(super) fn by(less_than: Oid, type_oid: Oid, collation: Oid) -> Order {
        let memory = Context::new();
        // SAFETY: the struct is zeroed but for the fields that the server asks for, and is kept with its memory.
        let support = unsafe {
            memory.run(|| {
                let support = super::memory::palloc(pg_sys::SortSupportData {
                    ssup_cxt: pg_sys::CurrentMemoryContext,
                    ssup_collation: collation,
                    ..Default::default()
                });
                pg_sys::PrepareSortSupportFromOrderingOp(less_than, support);
                support
            })
        };
        Order { support, type_oid, _memory: memory }
    }

    pub fn compare(&self, left: Value, right: Value) -> Ordering {
        if left.is_null() || right.is_null() {
            return left.is_null().cmp(&right.is_null());
        }
        let [left, right] = [left, right].map(|value| value.datum_as(self.type_oid));
        // SAFETY: the comparator was set up in `by`, for the values' type.
        unsafe {
            let Some(comparator) = (*self.support).comparator else { return Ordering::Equal };
            pg_sys::ffi::pg_guard_ffi_boundary(|| comparator(left, right, self.support)).cmp(&0)
        }
    }
}
