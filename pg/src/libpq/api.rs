//! libpq's functions, looked up at run time in postgres_fdw's library.

use crate::foreign::Options;
use crate::{Local, text};
use pgrx::pg_sys;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr::null_mut;

pub type Raw = *mut c_void;

#[repr(C)]
pub struct ConnectionOption {
    keyword: *const c_char,
    variable: *const c_char,
    compiled: *const c_char,
    value: *const c_char,
    label: *const c_char,
    display: *const c_char,
    size: c_int,
}

macro_rules! functions {
    ($($name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        #[allow(non_snake_case)]
        pub struct Library {
            $(pub $name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
        }

        impl Library {
            /// # Safety
            /// `handle` is a loaded library that is linked with libpq.
            unsafe fn find(handle: Raw) -> Option<Library> {
                // SAFETY: each function has the signature that libpq-fe.h gives it.
                Some(Library { $($name: unsafe {
                    let found = pg_sys::lookup_external_function(handle, concat!(stringify!($name), "\0").as_ptr().cast());
                    std::mem::transmute::<Raw, Option<unsafe extern "C" fn($($argument),*) $(-> $result)?>>(found)?
                },)* })
            }
        }
    };
}

functions! {
    PQconndefaults() -> *mut ConnectionOption;
    PQconninfo(Raw) -> *mut ConnectionOption;
    PQconninfoFree(*mut ConnectionOption);
    PQconnectStartParams(*const *const c_char, *const *const c_char, c_int) -> Raw;
    PQconnectPoll(Raw) -> c_int;
    PQhost(Raw) -> *const c_char;
    PQport(Raw) -> *const c_char;
    PQconnectionNeedsPassword(Raw) -> c_int;
    PQconnectionUsedPassword(Raw) -> c_int;
    PQsetErrorVerbosity(Raw, c_int) -> c_int;
    PQsetNoticeProcessor(Raw, extern "C" fn(Raw, *const c_char), Raw) -> Raw;
    PQsetnonblocking(Raw, c_int) -> c_int;
    PQstatus(Raw) -> c_int;
    PQsocket(Raw) -> c_int;
    PQerrorMessage(Raw) -> *const c_char;
    PQsendQuery(Raw, *const c_char) -> c_int;
    PQsetSingleRowMode(Raw) -> c_int;
    PQflush(Raw) -> c_int;
    PQconsumeInput(Raw) -> c_int;
    PQisBusy(Raw) -> c_int;
    PQgetResult(Raw) -> Raw;
    PQresultStatus(Raw) -> c_int;
    PQresultErrorField(Raw, c_int) -> *const c_char;
    PQnfields(Raw) -> c_int;
    PQgetisnull(Raw, c_int, c_int) -> c_int;
    PQgetvalue(Raw, c_int, c_int) -> *const c_char;
    PQclear(Raw);
    PQfinish(Raw);
}

// From libpq-fe.h.
pub const CONNECTION_BAD: c_int = 1;
pub const POLLING_FAILED: c_int = 0;
pub const POLLING_WRITING: c_int = 2;
pub const POLLING_OK: c_int = 3;
pub const COMMAND_OK: c_int = 1;
pub const TUPLES_OK: c_int = 2;
pub const SINGLE_TUPLE: c_int = 9;
pub const ERRORS_VERBOSE: c_int = 2;

pub fn library() -> Option<&'static Library> {
    static LIBRARY: Local<Option<&'static Library>> = Local::new(None);
    if LIBRARY.get().is_none() {
        let mut handle = null_mut();
        // SAFETY: the server raises an error unless it has loaded the library, which it never unloads.
        let found = unsafe {
            pg_sys::load_external_function(
                c"$libdir/postgres_fdw".as_ptr(),
                c"postgres_fdw_handler".as_ptr(),
                true,
                &mut handle,
            );
            Library::find(handle)
        };
        LIBRARY.set(found.map(|library| &*Box::leak(Box::new(library))));
    }
    LIBRARY.get()
}

impl Library {
    /// Frees a list of options, and returns those that postgres_fdw accepts, which are all but those for debugging. An
    /// option without a value has an empty one. `None` if libpq had no memory for the list.
    ///
    /// # Safety
    /// `list` is what `PQconndefaults` or `PQconninfo` returned.
    pub unsafe fn take_options(&self, list: *mut ConnectionOption) -> Option<Options> {
        if list.is_null() {
            return None;
        }
        let mut options = Options::new();
        // SAFETY: the list ends in an option without a keyword, and its strings are copied before it is freed.
        unsafe {
            let mut next = list;
            while let Some(keyword) = text::from_server((*next).keyword) {
                if !CStr::from_ptr((*next).display).to_bytes().contains(&b'D') {
                    options.push((keyword, text::from_server((*next).value).unwrap_or_default()));
                }
                next = next.add(1);
            }
            (self.PQconninfoFree)(list);
        }
        Some(options)
    }
}
