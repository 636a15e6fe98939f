//! Numbers that stand for values, for counting the distinct ones.

use super::function::is_compiled;
use super::heap::Row;
use super::relation::Attribute;
use super::value::{Type, is_builtin};
use super::{Value, version};
use pgrx::pg_sys::{self, Oid};
use std::hash::BuildHasher;

#[derive(Clone, Copy)]
enum Numbering {
    /// An integer or a timestamp stands for itself, whatever its width.
    Integer,
    /// The type's own hash function, which knows which of its values are equal.
    Function(*mut pg_sys::FmgrInfo),
    Bytes,
}

/// Runs no code that a user could have written, so it may be used inside anyone's writes and by the worker.
#[derive(Clone, Copy)]
pub struct Fingerprinter {
    kind: Type,
    method: Numbering,
}

impl Fingerprinter {
    pub fn new(kind: Type) -> Fingerprinter {
        // SAFETY: a catalog look-up by value.
        let base = if is_builtin(kind.oid) { kind.oid } else { unsafe { pg_sys::getBaseType(kind.oid) } };
        if matches!(
            base,
            pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID | pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID
        ) {
            return Fingerprinter { kind, method: Numbering::Integer };
        }
        // SAFETY: entries of the type cache are never freed.
        let entry = unsafe { &mut *pg_sys::lookup_type_cache(base, pg_sys::TYPECACHE_HASH_EXTENDED_PROC_FINFO as i32) };
        // A container's function calls that of its contents.
        let scalar = matches!(entry.typtype as u8, pg_sys::TYPTYPE_BASE | pg_sys::TYPTYPE_ENUM)
            && (entry.typelem == Oid::INVALID || entry.typlen > 0);
        let usable = scalar && entry.hash_extended_proc != Oid::INVALID && is_compiled(entry.hash_extended_proc);
        let method =
            if usable { Numbering::Function(&raw mut entry.hash_extended_proc_finfo) } else { Numbering::Bytes };
        Fingerprinter { kind, method }
    }

    /// Whether values of the two types that a hash join takes for equal get the same number.
    pub fn agrees_with(&self, other: &Fingerprinter) -> bool {
        match (self.method, other.method) {
            (Numbering::Integer, Numbering::Integer) => true,
            // SAFETY: entries of the type cache are never freed.
            (Numbering::Function(own), Numbering::Function(other)) => unsafe { (*own).fn_oid == (*other).fn_oid },
            _ => false,
        }
    }

    /// Names how values are numbered, if another server that gives the same name numbers them alike.
    pub fn portable(&self) -> Option<i64> {
        match self.method {
            Numbering::Integer => Some(0),
            // SAFETY: entries of the type cache are never freed, and the encoding is the backend's own state.
            Numbering::Function(function) => unsafe {
                let function = (*function).fn_oid;
                let is_text = self.kind.collation != Oid::INVALID;
                let encoding = if is_text { pg_sys::GetDatabaseEncoding() } else { 0 };
                let name = i64::from(u32::from(function)) << 16 | i64::from(encoding) << 1;
                // An enum is hashed by its labels' OIDs.
                (is_builtin(function) && u32::from(function) != pg_sys::F_HASHENUMEXTENDED)
                    .then_some(name | i64::from(cfg!(target_endian = "big")))
            },
            Numbering::Bytes => None,
        }
    }

    /// `None` for NULL. It may leave garbage in the current memory context.
    #[inline]
    pub fn of(&self, value: Value) -> Option<u64> {
        (!value.null).then(|| match self.method {
            Numbering::Integer => {
                let unused = 64 - 8 * self.kind.length as u32;
                ((value.datum.value() as i64) << unused >> unused) as u64
            }
            // SAFETY: the function takes a value of this type and a seed.
            Numbering::Function(function) => unsafe {
                let hash =
                    pg_sys::FunctionCall2Coll(function, self.kind.collation, value.datum, 0.into()).value() as u64;
                // That of a numeric leaves out the sign.
                let numeric = u32::from((*function).fn_oid) == pg_sys::F_HASH_NUMERIC_EXTENDED;
                if numeric && is_negative(value) { !hash } else { hash }
            },
            Numbering::Bytes => self.kind.with_image(value, |image| rustc_hash::FxBuildHasher.hash_one(image)),
        })
    }
}

/// Whether two versions of a row store the same bytes for one of their table's columns. A value that is compressed or out
/// of line is compared as it is stored, so this is quick however large it is.
pub fn is_unchanged(old: &Row, new: &Row, column: Attribute) -> bool {
    let [old, new] = [old, new].map(|row| row.value(column.number));
    if old.null || new.null {
        return old.null && new.null;
    }
    // SAFETY: both are values of the column, whose type says how long they are.
    unsafe { version::datumIsEqual(old.datum, new.datum, column.kind.by_value, column.kind.length.into()) }
}

/// # Safety
/// The value is a numeric.
unsafe fn is_negative(number: Value) -> bool {
    // SAFETY: as the caller promises. From numeric.c: the first word has the sign, in the short form or the long.
    let header = unsafe { pg_sys::pg_detoast_datum(number.datum.cast_mut_ptr()).cast::<u16>().add(2).read() };
    header & 0xe000 == 0xa000 || header & 0xc000 == 0x4000
}
