//! What a value's text depends on beside the value: the definitions of its type, and the session's settings.
//!
//! postgres_fdw has one server print each value and another parse it, possibly as another type.

use super::data_type::{Type, is_builtin};
use super::{entry, text};
use pgrx::pg_sys::{self, Datum, Oid};
use std::ffi::CStr;
use std::hash::{Hash, Hasher};

/// A type with its domains taken off. The OID of a built-in type is the same on every server.
#[derive(Clone, Copy, PartialEq)]
pub struct BaseType {
    pub oid: Oid,
    pub modifier: i32,
}

impl BaseType {
    pub fn of(kind: Type) -> BaseType {
        let mut modifier = kind.modifier;
        // SAFETY: a catalog look-up by value.
        let oid = unsafe { pg_sys::getBaseTypeAndTypmod(kind.oid, &mut modifier) };
        BaseType { oid, modifier }
    }

    /// Whether a value of the other server's type keeps its meaning when its text is parsed as this type.
    pub fn preserves(self, remote: BaseType) -> bool {
        const ALIKE: [&[Oid]; 2] =
            [&[pg_sys::INT2OID, pg_sys::INT4OID, pg_sys::INT8OID], &[pg_sys::TEXTOID, pg_sys::VARCHAROID]];
        let same = self.oid == remote.oid && is_builtin(self.oid);
        let alike = ALIKE.iter().any(|types| types.contains(&self.oid) && types.contains(&remote.oid));
        (same || alike) && !self.may_round(remote)
    }

    pub fn is_enum(self) -> bool {
        // SAFETY: a catalog look-up by value.
        unsafe { pg_sys::type_is_enum(self.oid) }
    }

    /// Whether it has a precision or length that the other server's type lacks.
    pub fn may_round(self, remote: BaseType) -> bool {
        self.modifier >= 0 && self != remote
    }

    /// Whether [`input_settings`] may decide what the other server's text is parsed as.
    pub fn input_depends_on_settings(self, remote: BaseType) -> bool {
        use pg_sys::{DATEOID, INTERVALOID, MONEYOID, TIMESTAMPOID, TIMESTAMPTZOID, TIMETZOID};
        // In postgres_fdw's output styles, a type's own text is unambiguous.
        if self.oid == remote.oid && is_builtin(self.oid) {
            return false;
        }
        let mut depends = false;
        for_each_part(self.oid, &mut |part| {
            depends |= [DATEOID, INTERVALOID, MONEYOID, TIMESTAMPOID, TIMESTAMPTZOID, TIMETZOID].contains(&part);
        });
        depends
    }
}

/// Whether postgres_fdw, by default, has the other server evaluate conditions on a column of this type.
pub fn is_shippable(kind: Type) -> bool {
    is_builtin(kind.oid)
}

/// Whether values of the type are equal only if their bytes are, as far as its collation goes.
pub fn is_deterministic(kind: Type) -> bool {
    // SAFETY: a catalog look-up by value.
    kind.collation == Oid::INVALID || unsafe { pg_sys::get_collation_isdeterministic(kind.collation) }
}

/// `None` if there is no such setting.
pub(super) fn setting(name: &CStr) -> Option<String> {
    // SAFETY: takes a C string, and returns one or null.
    unsafe { text::from_server(pg_sys::GetConfigOption(name.as_ptr(), true, false)) }
}

/// The session's values of the settings that dates, times and money are parsed by.
pub fn input_settings() -> impl Hash {
    [c"TimeZone", c"DateStyle", c"IntervalStyle", c"timezone_abbreviations", c"lc_monetary"].map(setting)
}

/// Changes when the same stored value gets another text, or the same text another value: with an enum's labels and a
/// composite type's fields, at any depth.
pub fn definition(kind: Type) -> u64 {
    let mut hasher = rustc_hash::FxHasher::default();
    if !is_builtin(kind.oid) {
        for_each_part(kind.oid, &mut |part| (part, enum_labels(part)).hash(&mut hasher));
    }
    hasher.finish()
}

/// Visits a type and all that it is made of: a domain's base, an array's element, a range's bound, a row's fields.
fn for_each_part(oid: Oid, visit: &mut dyn FnMut(Oid)) {
    entry::check_stack_depth();
    visit(oid);
    // SAFETY: catalog look-ups by value, each for a type of the kind that it expects. The descriptor is a copy.
    let parts = unsafe {
        match pg_sys::get_typtype(oid) as u8 {
            pg_sys::TYPTYPE_DOMAIN => vec![pg_sys::getBaseType(oid)],
            pg_sys::TYPTYPE_RANGE => vec![pg_sys::get_range_subtype(oid)],
            pg_sys::TYPTYPE_MULTIRANGE => vec![pg_sys::get_multirange_range(oid)],
            pg_sys::TYPTYPE_COMPOSITE => {
                let fields = super::version::attributes(pg_sys::lookup_rowtype_tupdesc_copy(oid, -1));
                fields.iter().map(|field| field.atttypid).collect()
            }
            _ => vec![pg_sys::get_element_type(oid)],
        }
    };
    // A dropped field has no type, and a scalar no element.
    for part in parts.into_iter().filter(|&part| part != Oid::INVALID) {
        for_each_part(part, visit);
    }
}

/// A hash of the labels with their OIDs, whatever their order. It is 0 for a type that is no enum.
fn enum_labels(oid: Oid) -> u64 {
    let cache = pg_sys::SysCacheIdentifier::ENUMTYPOIDNAME as i32;
    let mut sum = 0u64;
    // SAFETY: the list has that many rows of pg_enum, which are read before it is released.
    unsafe {
        let list = pg_sys::SearchSysCacheList(cache, 1, oid.into(), Datum::null(), Datum::null());
        for &member in (*list).members.as_slice((*list).n_members as usize) {
            let label = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_enum>(&raw mut (*member).tuple);
            let mut hasher = std::hash::DefaultHasher::new();
            (label.oid, CStr::from_ptr(label.enumlabel.data.as_ptr())).hash(&mut hasher);
            sum = sum.wrapping_add(hasher.finish());
        }
        pg_sys::ReleaseCatCacheList(list);
    }
    sum
}
