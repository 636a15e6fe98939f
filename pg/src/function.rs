//! What the catalogs say of a function.

use super::data_type::is_builtin;
use super::text;
use pgrx::pg_sys::{self, Oid};

#[derive(Clone, Copy, PartialEq)]
pub enum Volatility {
    Immutable,
    Stable,
    Volatile,
}

/// The OIDs of the languages "internal" and "c", and of "sql".
const COMPILED: [u32; 2] = [12, 13];
const SQL: u32 = 14;

pub struct Function {
    pub is_compiled: bool,
    pub volatility: Volatility,
    pub returns_set: bool,
}

impl Function {
    pub fn of(function: Oid) -> Option<Function> {
        with_row(function, |row| Function {
            // A few built-in functions are written in SQL, and only call other built-in ones.
            is_compiled: is_builtin(function) || COMPILED.contains(&row.prolang.into()),
            volatility: match row.provolatile as u8 {
                b'i' => Volatility::Immutable,
                b's' => Volatility::Stable,
                _ => Volatility::Volatile,
            },
            returns_set: row.proretset,
        })
    }
}

/// Whether it is the server's own or written in C, so that only a superuser can have defined it.
pub fn is_compiled(function: Oid) -> bool {
    is_builtin(function) || Function::of(function).is_some_and(|function| function.is_compiled)
}

/// Whether it is written in PL/pgSQL or the like.
pub fn is_procedural(function: Oid) -> bool {
    !is_compiled(function) && with_row(function, |row| u32::from(row.prolang) != SQL) == Some(true)
}

pub fn name(function: Oid) -> Option<String> {
    // SAFETY: a name ends in a NUL.
    with_row(function, |row| unsafe { text::from_server(row.proname.data.as_ptr()) })?
}

/// The types of its result and of its arguments.
pub fn signature(function: Oid) -> Vec<Oid> {
    // SAFETY: the vector has an element for each argument.
    let types = |row: &pg_sys::FormData_pg_proc| unsafe {
        [&[row.prorettype], row.proargtypes.values.as_slice(row.pronargs as usize)].concat()
    };
    with_row(function, types).unwrap_or_default()
}

fn with_row<R>(function: Oid, read: impl FnOnce(&pg_sys::FormData_pg_proc) -> R) -> Option<R> {
    // SAFETY: a catalog look-up by value, whose row is released after its last use.
    unsafe {
        let row = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::PROCOID as i32, function.into());
        if row.is_null() {
            return None;
        }
        let result = read(&*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(row));
        pg_sys::ReleaseSysCache(row);
        Some(result)
    }
}
