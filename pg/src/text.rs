//! Text in the database's encoding, whichever that is.
//!
//! Names and SQL only pass through the extension, so they are never transcoded: each byte is held as the `char` of the
//! same number. That is lossless in every server encoding, SQL_ASCII included, as long as our own literals are ASCII.

use pgrx::pg_sys;
use std::ffi::{CStr, c_char};

pub fn from_bytes(bytes: &[u8]) -> String {
    bytes.iter().map(|&byte| char::from(byte)).collect()
}

pub(super) fn to_bytes(text: &str) -> Vec<u8> {
    text.chars().map(|char| u8::try_from(char).unwrap_or(b'?')).collect()
}

/// # Safety
/// `text` is null or a C string.
pub(super) unsafe fn from_server(text: *const c_char) -> Option<String> {
    // SAFETY: as the caller promises.
    (!text.is_null()).then(|| from_bytes(unsafe { CStr::from_ptr(text) }.to_bytes()))
}

/// A C string in the current memory context.
pub(super) fn to_server(text: &str) -> *mut c_char {
    let mut bytes = to_bytes(text);
    bytes.push(0);
    // SAFETY: the bytes end in a NUL.
    unsafe { pg_sys::pstrdup(bytes.as_ptr().cast()) }
}

/// A `text` in the current memory context.
pub(super) fn to_text(text: &str) -> *mut pg_sys::text {
    // SAFETY: takes a C string.
    unsafe { pg_sys::cstring_to_text(to_server(text)) }
}

/// A value of this type that is not NULL, as a literal of SQL.
pub fn literal(value: super::Value, kind: super::data_type::Type) -> String {
    let mut function = pg_sys::Oid::INVALID;
    // SAFETY: the value is checked for being of the type whose function writes it. The others take and return C strings.
    unsafe {
        assert!(!value.is_null(), "an output function is strict");
        pg_sys::getTypeOutputInfo(kind.oid, &mut function, &mut false);
        let text = pg_sys::OidOutputFunctionCall(function, value.datum_as(kind.oid));
        from_server(pg_sys::quote_literal_cstr(text)).unwrap_or_default()
    }
}

/// An identifier as SQL needs it written.
pub fn quote(identifier: &str) -> String {
    // SAFETY: takes and returns a C string.
    unsafe { from_server(pg_sys::quote_identifier(to_server(identifier))) }.unwrap_or_default()
}
