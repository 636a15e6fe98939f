//! The SCRAM keys that a session logged in with, which PostgreSQL 18 keeps for `use_scram_passthrough`.

/// In base64, as libpq takes them.
#[derive(Clone, Hash, PartialEq, Eq)]
pub struct ScramKeys {
    pub client: String,
    pub server: String,
}

#[cfg(not(feature = "pg18"))]
pub fn scram_keys() -> Option<ScramKeys> {
    None
}

/// `None` in a background worker, and after any other kind of authentication.
#[cfg(feature = "pg18")]
pub fn scram_keys() -> Option<ScramKeys> {
    use std::ffi::{c_char, c_int, c_void};

    #[repr(C)]
    struct SockAddr {
        storage: [usize; 128 / size_of::<usize>()],
        length: u32,
    }

    /// The start of `Port` in `libpq-be.h`, which pgrx leaves opaque.
    #[repr(C)]
    struct Port {
        sock: c_int,
        noblock: bool,
        proto: u32,
        addresses: [SockAddr; 2],
        remote_names: [*const c_char; 2],
        remote_name_status: [c_int; 2],
        remote_port: *const c_char,
        local_host: [c_char; 64],
        /// From `database_name` to `hba`.
        startup: [*const c_void; 6],
        keepalives: [c_int; 8],
        client_key: [u8; 32],
        server_key: [u8; 32],
        has_scram_keys: bool,
    }

    unsafe extern "C" {
        fn pg_b64_encode(source: *const u8, length: c_int, target: *mut u8, room: c_int) -> c_int;
    }

    let encode = |key: &[u8; 32]| {
        let mut text = [0; 44];
        // SAFETY: both lengths are those of the arrays, and the function raises no error.
        unsafe { pg_b64_encode(key.as_ptr(), key.len() as c_int, text.as_mut_ptr(), text.len() as c_int) };
        String::from_utf8_lossy(&text).into_owned()
    };
    // SAFETY: the pointer is null or the session's `Port`, which is never freed and starts with these fields.
    let port = unsafe { pgrx::pg_sys::MyProcPort.cast::<Port>().as_ref() }?;
    port.has_scram_keys.then(|| ScramKeys { client: encode(&port.client_key), server: encode(&port.server_key) })
}
