//! Connections to other servers that never block, through the libpq that postgres_fdw is linked with.
//!
//! postgres_fdw's own connections cannot be borrowed: it hides them from 16 on, and waits for each answer in turn. Its
//! library is only loaded once a shard is asked, so a server without it needs no libpq. Nothing here needs a transaction.

use super::{Local, entry, server, text, version};
use pgrx::pg_sys;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::ptr::{null, null_mut};

type Raw = *mut c_void;

#[repr(C)]
struct ConnectionOption {
    keyword: *const c_char,
    strings: [*const c_char; 4],
    display: *const c_char,
    size: c_int,
}

macro_rules! functions {
    ($($name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        #[allow(non_snake_case)]
        struct Library {
            $($name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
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
    PQconninfoFree(*mut ConnectionOption);
    PQconnectStartParams(*const *const c_char, *const *const c_char, c_int) -> Raw;
    PQconnectPoll(Raw) -> c_int;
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
const CONNECTION_BAD: c_int = 1;
const POLLING_FAILED: c_int = 0;
const POLLING_WRITING: c_int = 2;
const POLLING_OK: c_int = 3;
const COMMAND_OK: c_int = 1;
const TUPLES_OK: c_int = 2;
const SINGLE_TUPLE: c_int = 9;
const ERRORS_VERBOSE: c_int = 2;

fn library() -> Option<&'static Library> {
    static LIBRARY: Local<Option<&'static Library>> = Local::new(None);
    if LIBRARY.get().is_none() {
        let (file, function, mut handle) = (c"$libdir/postgres_fdw", c"postgres_fdw_handler", null_mut());
        // SAFETY: the server raises an error unless it has loaded the library, which it never unloads.
        let found = unsafe {
            pg_sys::load_external_function(file.as_ptr(), function.as_ptr(), true, &mut handle);
            Library::find(handle)
        };
        LIBRARY.set(found.map(|library| &*Box::leak(Box::new(library))));
    }
    LIBRARY.get()
}

/// An error of the other server's, or of the connection.
#[derive(Clone)]
pub struct Failure {
    /// Its SQLSTATE, of class 08 if the server gave none.
    pub state: String,
    pub message: String,
}

impl Failure {
    fn of_connection(message: &str) -> Failure {
        Failure { state: "08006".into(), message: message.into() }
    }
}

/// The first line of a message from outside, cut short and fit to be shown in this database's encoding.
///
/// # Safety
/// `message` is null or a C string.
unsafe fn printable(message: *const c_char) -> String {
    const LONGEST: usize = 300;
    // SAFETY: as the caller promises, and the lengths are those of the bytes.
    unsafe {
        let bytes = if message.is_null() { &[] } else { CStr::from_ptr(message).to_bytes() };
        let line = &bytes[..bytes.iter().take(LONGEST).take_while(|&&byte| byte != b'\n').count()];
        let valid = pg_sys::pg_verifymbstr(line.as_ptr().cast(), line.len() as c_int, true);
        let shown = |&byte: &u8| if byte.is_ascii_control() || !valid && !byte.is_ascii() { b'?' } else { byte };
        text::from_bytes(&line.iter().map(shown).collect::<Vec<u8>>())
    }
}

fn c_string(text: &str) -> CString {
    CString::new(text::to_bytes(text)).unwrap_or_default()
}

pub type Row = Vec<Option<String>>;

/// A piece of the answer to the statements that were sent.
pub enum Received {
    Row(Row),
    /// The end of the rows of one SELECT.
    EndOfRows,
    End,
}

pub struct Connection {
    pq: &'static Library,
    raw: Raw,
    /// Whether it waits for room to write.
    writing: bool,
    connecting: bool,
}

impl Connection {
    /// Begins to connect. Options that are not libpq's are passed over, as postgres_fdw does.
    pub fn start(options: &[(String, String)]) -> Result<Connection, Failure> {
        extern "C" fn ignore(_: Raw, _: *const c_char) {}
        let pq = library().ok_or_else(|| Failure::of_connection("postgres_fdw is not linked with libpq"))?;
        // SAFETY: libpq's list of options ends in one without a keyword, and so do the lists that it is given.
        unsafe {
            let (defaults, mut known) = ((pq.PQconndefaults)(), Vec::new());
            let all = (0..).map_while(|at| defaults.wrapping_add(at).as_ref().filter(|it| !it.keyword.is_null()));
            for option in all.filter(|option| !CStr::from_ptr(option.display).to_bytes().contains(&b'D')) {
                known.extend(text::from_server(option.keyword));
            }
            (pq.PQconninfoFree)(defaults);
            let encoding = text::from_server(pg_sys::GetDatabaseEncodingName()).unwrap_or_default();
            let ours = [("fallback_application_name", "pg_livesample"), ("client_encoding", &encoding)];
            let given =
                options.iter().filter(|(name, _)| known.contains(name)).map(|(name, value)| (&**name, &**value));
            let (names, values): (Vec<CString>, Vec<CString>) =
                given.chain(ours).map(|(name, value)| (c_string(name), c_string(value))).unzip();
            let list = |strings: &[CString]| strings.iter().map(|it| it.as_ptr()).chain([null()]).collect::<Vec<_>>();
            // One for the socket, and one to spare for waiting on it.
            let descriptors = (0..2).take_while(|_| pg_sys::AcquireExternalFD()).count();
            if descriptors > 0 {
                pg_sys::ReleaseExternalFD();
            }
            if descriptors < 2 {
                return Err(Failure::of_connection("too many connections for max_files_per_process"));
            }
            let raw = (pq.PQconnectStartParams)(list(&names).as_ptr(), list(&values).as_ptr(), 0);
            let connection = Connection { pq, raw, writing: true, connecting: true };
            (pq.PQsetNoticeProcessor)(raw, ignore, null_mut());
            // That is the only way to the SQLSTATE of a refused connection.
            (pq.PQsetErrorVerbosity)(raw, ERRORS_VERBOSE);
            connection.check((pq.PQstatus)(raw) != CONNECTION_BAD)?;
            Ok(connection)
        }
    }

    fn check(&self, succeeded: bool) -> Result<(), Failure> {
        if succeeded {
            return Ok(());
        }
        // SAFETY: libpq has a message even for a null connection.
        let message = unsafe { printable((self.pq.PQerrorMessage)(self.raw)) };
        let coded = message.split_once(":  ").and_then(|(before, rest)| Some((before, rest.split_once(": ")?)));
        Err(match coded.filter(|(_, (state, _))| state.len() == 5) {
            Some((before, (state, rest))) => Failure { state: state.into(), message: format!("{before}: {rest}") },
            None => Failure::of_connection(&message),
        })
    }

    /// Goes on connecting, once [`wait`] has found it ready. True when that is done.
    pub fn connect(&mut self) -> Result<bool, Failure> {
        // SAFETY: the connection is libpq's.
        unsafe {
            let status = (self.pq.PQconnectPoll)(self.raw);
            (self.writing, self.connecting) = (status == POLLING_WRITING, status != POLLING_OK);
            self.check(status != POLLING_FAILED && (self.connecting || (self.pq.PQsetnonblocking)(self.raw, 1) == 0))?;
        }
        Ok(!self.connecting)
    }

    pub fn used_password(&self) -> bool {
        // SAFETY: as above.
        unsafe { (self.pq.PQconnectionUsedPassword)(self.raw) != 0 }
    }

    /// Sends statements as one message. The answer to the last has ended.
    pub fn send(&mut self, sql: &str) -> Result<(), Failure> {
        // SAFETY: as above, and libpq copies the text. Rows come singly, so that the reader can stop at too many.
        self.check(unsafe {
            (self.pq.PQsendQuery)(self.raw, c_string(sql).as_ptr()) != 0 && (self.pq.PQsetSingleRowMode)(self.raw) != 0
        })?;
        self.flush()
    }

    fn flush(&mut self) -> Result<(), Failure> {
        // SAFETY: as above.
        let status = unsafe { (self.pq.PQflush)(self.raw) };
        self.writing = status > 0;
        self.check(status >= 0)
    }

    /// Reads and writes what the socket has room for.
    pub fn transfer(&mut self) -> Result<(), Failure> {
        // SAFETY: as above.
        self.check(unsafe { (self.pq.PQconsumeInput)(self.raw) } != 0)?;
        self.flush()
    }

    /// `None` until more has been transferred. After an error of the server's, the answer still has to be read to its end.
    pub fn receive(&mut self) -> Option<Result<Received, Failure>> {
        let pq = self.pq;
        // SAFETY: a result is read within its bounds, and before it is freed.
        unsafe {
            loop {
                ((pq.PQisBusy)(self.raw) == 0).then_some(())?;
                let result = (pq.PQgetResult)(self.raw);
                if result.is_null() {
                    return Some(Ok(Received::End));
                }
                let field = |code: u8| printable((pq.PQresultErrorField)(result, code.into()));
                let cell = |column| {
                    let value = CStr::from_ptr((pq.PQgetvalue)(result, 0, column));
                    let valid = pg_sys::pg_verifymbstr(value.as_ptr(), value.count_bytes() as c_int, true);
                    valid
                        .then(|| ((pq.PQgetisnull)(result, 0, column) == 0).then(|| text::from_bytes(value.to_bytes())))
                };
                let received = match (pq.PQresultStatus)(result) {
                    COMMAND_OK => None,
                    TUPLES_OK => Some(Ok(Received::EndOfRows)),
                    SINGLE_TUPLE => {
                        let row: Option<Row> = (0..(pq.PQnfields)(result)).map(cell).collect();
                        let message = "it sent text that is not valid in this database's encoding".into();
                        Some(row.map(Received::Row).ok_or(Failure { state: "22021".into(), message }))
                    }
                    _ if field(b'C').len() == 5 => Some(Err(Failure { state: field(b'C'), message: field(b'M') })),
                    _ => Some(Err(Failure::of_connection("the connection was lost"))),
                };
                (pq.PQclear)(result);
                if received.is_some() {
                    return received;
                }
            }
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // SAFETY: both were acquired in `start`, and neither call raises an error.
        unsafe {
            (self.pq.PQfinish)(self.raw);
            pg_sys::ReleaseExternalFD();
        }
    }
}

/// Sleeps until one of the connections can go on, a signal comes or the time is up. Returns the positions of those that can.
pub fn wait(connections: &[&Connection], until: server::Timestamp) -> Vec<usize> {
    let mut events = vec![pg_sys::WaitEvent::default(); connections.len() + 2];
    let (milliseconds, mut ready) = (((until - server::now()) / 1000 + 1).clamp(0, 1000), Vec::new());
    // SAFETY: the set has room for all that is added, in the order of the positions, and is freed before any interrupt.
    unsafe {
        let set = version::create_wait_set(events.len() as c_int);
        for connection in connections {
            let socket = (connection.pq.PQsocket)(connection.raw);
            let wanted = match (connection.writing, connection.connecting) {
                (true, true) => pg_sys::WL_SOCKET_WRITEABLE,
                (true, false) => pg_sys::WL_SOCKET_WRITEABLE | pg_sys::WL_SOCKET_READABLE,
                (false, _) => pg_sys::WL_SOCKET_READABLE,
            };
            pg_sys::AddWaitEventToSet(set, wanted, socket, null_mut(), null_mut());
        }
        pg_sys::AddWaitEventToSet(set, pg_sys::WL_LATCH_SET, -1, pg_sys::MyLatch, null_mut());
        if server::has_postmaster() {
            pg_sys::AddWaitEventToSet(set, pg_sys::WL_EXIT_ON_PM_DEATH, -1, null_mut(), null_mut());
        }
        let (room, activity) = (events.len() as c_int, pg_sys::PG_WAIT_EXTENSION);
        let count = pg_sys::WaitEventSetWait(set, milliseconds, events.as_mut_ptr(), room, activity);
        pg_sys::FreeWaitEventSet(set);
        pg_sys::ResetLatch(pg_sys::MyLatch);
        ready.extend(events[..count as usize].iter().map(|event| event.pos as usize));
    }
    entry::check_for_interrupts();
    ready.retain(|&at| at < connections.len());
    ready
}
