//! Numbers that stand for values, for counting the distinct ones.

use super::Value;
use super::data_type::{Type, is_builtin};
use super::function::is_compiled;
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

    /// `None` for NULL.
    #[inline]
    pub fn of(&self, value: Value) -> Option<u64> {
        let datum = value.datum_as(self.kind.oid);
        (!value.is_null()).then(|| match self.method {
            Numbering::Integer => {
                let unused = 64 - 8 * self.kind.length as u32;
                ((datum.value() as i64) << unused >> unused) as u64
            }
            // SAFETY: the function takes a value of this type and a seed, and keeps nothing in the current memory context.
            Numbering::Function(function) => unsafe {
                super::memory::scratch(|| {
                    let hash = pg_sys::FunctionCall2Coll(function, self.kind.collation, datum, 0.into()).value() as u64;
                    // That of a numeric leaves out the sign.
                    let numeric = u32::from((*function).fn_oid) == pg_sys::F_HASH_NUMERIC_EXTENDED;
                    if numeric && is_negative(datum) { !hash } else { hash }
                })
            },
            Numbering::Bytes => value.with_image(|image| rustc_hash::FxBuildHasher.hash_one(image)),
        })
    }
}

/// # Safety
/// The datum is a numeric.
unsafe fn is_negative(number: pg_sys::Datum) -> bool {
    // SAFETY: as the caller promises. From numeric.c: the first word has the sign, in the short form or the long.
    let header = unsafe { pg_sys::pg_detoast_datum(number.cast_mut_ptr()).cast::<u16>().add(2).read() };
    header & 0xe000 == 0xa000 || header & 0xc000 == 0x4000
}
