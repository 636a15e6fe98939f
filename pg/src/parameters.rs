//! The values of a user's `$1`, `$2` and so on, which are given as texts.

use super::{Oid, text};
use crate::error::{Code, Error, Result};
use pgrx::pg_sys::{self, Datum, Node, RawStmt};
use std::ffi::{c_char, c_void};
use std::ptr::null_mut;

pub(super) fn read(value: Option<&str>, kind: Oid) -> Option<Datum> {
    let mut function = Oid::INVALID;
    let mut argument = Oid::INVALID;
    // SAFETY: the type's own input function gets a C string, or null so that a domain can refuse that.
    let datum = unsafe {
        pg_sys::getTypeInputInfo(kind, &mut function, &mut argument);
        pg_sys::OidInputFunctionCall(function, value.map_or(null_mut(), text::to_server), argument, -1)
    };
    value.map(|_| datum)
}

pub(super) fn require_count(needed: usize, given: usize) -> Result<()> {
    if needed == given {
        return Ok(());
    }
    let message = format!("wrong number of parameters: the statement takes {needed}, and {given} were given");
    Err(Error::new(Code::ERRCODE_SYNTAX_ERROR, message, "Give one value for each of $1, $2 and so on."))
}

/// Analyzes a statement with a constant in the place of each parameter, of the type that the server infers for that.
///
/// # Safety
/// `statement` was parsed from `source`, and may be scribbled on.
pub(super) unsafe fn analyze(
    statement: *mut RawStmt,
    source: *const c_char,
    values: &[Option<String>],
) -> Result<*mut pg_sys::Query> {
    unsafe extern "C-unwind" fn set_up(state: *mut pg_sys::ParseState, constants: *mut c_void) {
        // SAFETY: the state is the one that is about to be used.
        unsafe {
            (*state).p_paramref_hook = Some(constant_for);
            (*state).p_ref_hook_state = constants;
        }
    }
    unsafe extern "C-unwind" fn constant_for(state: *mut pg_sys::ParseState, used: *mut pg_sys::ParamRef) -> *mut Node {
        // SAFETY: the state has the constants below. For null the server reports that there is no such parameter.
        super::entry::enter(|| unsafe {
            let constants = &*(*state).p_ref_hook_state.cast::<Vec<*mut pg_sys::Const>>();
            let constant = constants.get(((*used).number as usize).wrapping_sub(1));
            Ok(constant.map_or(null_mut(), |constant| pg_sys::copyObjectImpl(constant.cast()).cast()))
        })
    }
    // SAFETY: the first analysis works on a copy, and may enlarge the array of types, which is the server's.
    unsafe {
        let (mut types, mut count) = (pg_sys::palloc(0).cast::<Oid>(), 0);
        if !values.is_empty() {
            let copy = pg_sys::copyObjectImpl(statement.cast()).cast();
            pg_sys::parse_analyze_varparams(copy, source, &mut types, &mut count, null_mut());
            require_count(count as usize, values.len())?;
        }
        let constant = |(&kind, value): (&Oid, &Option<String>)| {
            // Nothing tells the type of one that is not used, or is only tested for NULL.
            let kind = if [Oid::INVALID, pg_sys::UNKNOWNOID].contains(&kind) { pg_sys::TEXTOID } else { kind };
            let (constant, value) =
                (pg_sys::makeNullConst(kind, -1, pg_sys::get_typcollation(kind)), read(value.as_deref(), kind));
            ((*constant).constisnull, (*constant).constvalue) = (value.is_none(), value.unwrap_or(Datum::null()));
            constant
        };
        let mut constants: Vec<_> =
            std::slice::from_raw_parts(types, count as usize).iter().zip(values).map(constant).collect();
        Ok(pg_sys::parse_analyze_withcb(statement, source, Some(set_up), (&raw mut constants).cast(), null_mut()))
    }
}
