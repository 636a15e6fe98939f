//! Connections to other servers that never block, through the libpq that postgres_fdw is linked with.
//!
//! postgres_fdw's own connections cannot be borrowed: it hides them from 16 on, and waits for each answer in turn. Its
//! library is only loaded once a shard is asked, so a server without it needs no libpq. Nothing here needs a transaction.

mod api;
mod hosts;

use super::foreign::{Options, ScramKeys, option};
use super::server::{self, Timestamp};
use super::{entry, text, version};
use api::{
    COMMAND_OK, CONNECTION_BAD, ERRORS_VERBOSE, Library, POLLING_FAILED, POLLING_OK, POLLING_WRITING, Raw,
    SINGLE_TUPLE, TUPLES_OK,
};
use pgrx::pg_sys;
use std::ffi::{CStr, CString, c_char, c_int};
use std::ptr::{null, null_mut};

/// A message from outside is cut to so many bytes.
const MAX_MESSAGE_BYTES: usize = 300;

/// An error of the other server's, or of the connection.
#[derive(Clone)]
pub struct RemoteError {
    /// Its SQLSTATE, of class 08 if the server gave none.
    pub state: String,
    pub message: String,
}

impl RemoteError {
    fn of_connection(message: &str) -> RemoteError {
        RemoteError { state: "08006".into(), message: message.into() }
    }

    /// From a line of libpq's that quotes a server's refusal, as in `... failed: FATAL:  28P01: password ...`. libpq offers
    /// no other way to the SQLSTATE of a connection that was refused.
    fn of_refusal(line: &str) -> Option<RemoteError> {
        let (context, rest) = line.split_once(":  ")?;
        let (state, message) = rest.split_once(": ")?;
        (state.len() == 5).then(|| RemoteError { state: state.into(), message: format!("{context}: {message}") })
    }
}

/// The lines of a message from outside, cut short and fit to be shown in this database's encoding.
///
/// # Safety
/// `message` is null or a C string.
unsafe fn printable_lines(message: *const c_char) -> Vec<String> {
    // SAFETY: as the caller promises.
    let bytes = if message.is_null() { &[] } else { unsafe { CStr::from_ptr(message) }.to_bytes() };
    let printable = |line: &[u8]| {
        let line = &line[..line.len().min(MAX_MESSAGE_BYTES)];
        // SAFETY: the length is that of the bytes.
        let valid = unsafe { pg_sys::pg_verifymbstr(line.as_ptr().cast(), line.len() as c_int, true) };
        let shown = |&byte: &u8| if byte.is_ascii_control() || !valid && !byte.is_ascii() { b'?' } else { byte };
        text::from_bytes(&line.iter().map(shown).collect::<Vec<u8>>())
    };
    bytes.split(|&byte| byte == b'\n').map(printable).collect()
}

fn c_string(text: &str) -> CString {
    CString::new(text::to_bytes(text)).unwrap_or_default()
}

pub type RemoteRow = Vec<Option<String>>;

/// A piece of the answer to the statements that were sent.
pub enum Received {
    RemoteRow(RemoteRow),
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
    /// What it was started with, and the same after libpq has added its defaults and any service file.
    given: Options,
    effective: Options,
}

impl Connection {
    /// Begins to connect. Options that are not libpq's are passed over, as postgres_fdw does.
    pub fn start(options: &Options, scram_keys: Option<&ScramKeys>) -> Result<Connection, RemoteError> {
        let pq = api::library().ok_or_else(|| RemoteError::of_connection("postgres_fdw is not linked with libpq"))?;
        // SAFETY: the list is libpq's.
        let known = unsafe { pq.take_options((pq.PQconndefaults)()) };
        let known = known.ok_or_else(|| RemoteError::of_connection("out of memory"))?;
        let mut given: Options = options.iter().filter(|(name, _)| option(&known, name).is_some()).cloned().collect();
        let mut add = |name: &str, value: &str| given.push((name.into(), value.into()));
        add("fallback_application_name", "pg_livesample");
        // SAFETY: returns a static C string.
        add("client_encoding", &unsafe { text::from_server(pg_sys::GetDatabaseEncodingName()) }.unwrap_or_default());
        if let Some(keys) = scram_keys {
            add("scram_client_key", &keys.client);
            add("scram_server_key", &keys.server);
            add("require_auth", "scram-sha-256");
        }
        Connection::start_with(pq, given)
    }

    fn start_with(pq: &'static Library, given: Options) -> Result<Connection, RemoteError> {
        extern "C" fn ignore(_: Raw, _: *const c_char) {}
        let names: Vec<CString> = given.iter().map(|(name, _)| c_string(name)).collect();
        let values: Vec<CString> = given.iter().map(|(_, value)| c_string(value)).collect();
        let list = |strings: &[CString]| strings.iter().map(|it| it.as_ptr()).chain([null()]).collect::<Vec<_>>();
        // SAFETY: both lists end in null. Every function here takes the null connection that libpq returns without memory.
        unsafe {
            // One for the socket, and one to spare for waiting on it.
            let descriptors = (0..2).take_while(|_| pg_sys::AcquireExternalFD()).count();
            if descriptors > 0 {
                pg_sys::ReleaseExternalFD();
            }
            if descriptors < 2 {
                return Err(RemoteError::of_connection("too many connections for max_files_per_process"));
            }
            let raw = (pq.PQconnectStartParams)(list(&names).as_ptr(), list(&values).as_ptr(), 0);
            let effective = pq.take_options((pq.PQconninfo)(raw)).unwrap_or_default();
            let connection = Connection { pq, raw, writing: true, connecting: true, given, effective };
            (pq.PQsetNoticeProcessor)(raw, ignore, null_mut());
            (pq.PQsetErrorVerbosity)(raw, ERRORS_VERBOSE);
            connection.check((pq.PQstatus)(raw) != CONNECTION_BAD)?;
            Ok(connection)
        }
    }

    pub fn connect_timeout(&self) -> Option<Timestamp> {
        hosts::connect_timeout(&self.effective)
    }

    /// Begins another connection, to the hosts other than the one that this is waiting for. `None` if there are none.
    pub fn to_other_hosts(&self) -> Result<Option<Connection>, RemoteError> {
        // SAFETY: the connection is libpq's, and both functions return a C string or null.
        let current = |part: unsafe extern "C" fn(Raw) -> *const c_char| unsafe { text::from_server(part(self.raw)) };
        let host = current(self.pq.PQhost).unwrap_or_default();
        let port = current(self.pq.PQport).unwrap_or_default();
        let Some(lists) = hosts::without(&self.effective, &host, &port) else { return Ok(None) };
        let mut given = self.given.clone();
        given.retain(|(name, _)| option(&lists, name).is_none());
        given.extend(lists);
        let next = Connection::start_with(self.pq, given)?;
        // A list that has become empty is filled again from the environment or a service file.
        Ok((hosts::count(&next.effective) < hosts::count(&self.effective)).then_some(next))
    }

    fn check(&self, succeeded: bool) -> Result<(), RemoteError> {
        if succeeded {
            return Ok(());
        }
        // SAFETY: libpq has a message even for a null connection.
        let lines = unsafe { printable_lines((self.pq.PQerrorMessage)(self.raw)) };
        // There are lines for each host that was tried, and the last server to answer decides.
        if let Some(refusal) = lines.iter().rev().find_map(|line| RemoteError::of_refusal(line)) {
            return Err(refusal);
        }
        let mut failure = RemoteError::of_connection(lines.first().map_or("", String::as_str));
        // SAFETY: the function takes any connection.
        if self.connecting && unsafe { (self.pq.PQconnectionNeedsPassword)(self.raw) } != 0 {
            failure.state = "28P01".into();
        }
        Err(failure)
    }

    /// Goes on connecting, once [`wait`] has found it ready. True when that is done.
    pub fn connect(&mut self) -> Result<bool, RemoteError> {
        // SAFETY: the connection is libpq's.
        unsafe {
            let status = (self.pq.PQconnectPoll)(self.raw);
            self.writing = status == POLLING_WRITING;
            self.connecting = status != POLLING_OK;
            self.check(status != POLLING_FAILED && (self.connecting || (self.pq.PQsetnonblocking)(self.raw, 1) == 0))?;
        }
        Ok(!self.connecting)
    }

    pub fn used_password(&self) -> bool {
        // SAFETY: as above.
        unsafe { (self.pq.PQconnectionUsedPassword)(self.raw) != 0 }
    }

    /// Sends statements as one message. The answer to the last has ended.
    pub fn send(&mut self, sql: &str) -> Result<(), RemoteError> {
        // SAFETY: as above, and libpq copies the text. Rows come singly, so that the reader can stop at too many.
        self.check(unsafe {
            (self.pq.PQsendQuery)(self.raw, c_string(sql).as_ptr()) != 0 && (self.pq.PQsetSingleRowMode)(self.raw) != 0
        })?;
        self.flush()
    }

    fn flush(&mut self) -> Result<(), RemoteError> {
        // SAFETY: as above.
        let status = unsafe { (self.pq.PQflush)(self.raw) };
        self.writing = status > 0;
        self.check(status >= 0)
    }

    /// Reads and writes what the socket has room for.
    pub fn transfer(&mut self) -> Result<(), RemoteError> {
        // SAFETY: as above.
        self.check(unsafe { (self.pq.PQconsumeInput)(self.raw) } != 0)?;
        self.flush()
    }

    /// `None` until more has been transferred. After an error of the server's, the answer still has to be read to its end.
    pub fn receive(&mut self) -> Option<Result<Received, RemoteError>> {
        let pq = self.pq;
        // SAFETY: a result is read within its bounds, and before it is freed.
        unsafe {
            loop {
                if (pq.PQisBusy)(self.raw) != 0 {
                    return None;
                }
                let result = (pq.PQgetResult)(self.raw);
                if result.is_null() {
                    return Some(Ok(Received::End));
                }
                let field = |code: u8| printable_lines((pq.PQresultErrorField)(result, code.into())).swap_remove(0);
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
                        let row: Option<RemoteRow> = (0..(pq.PQnfields)(result)).map(cell).collect();
                        let message = "it sent text that is not valid in this database's encoding".into();
                        Some(row.map(Received::RemoteRow).ok_or(RemoteError { state: "22021".into(), message }))
                    }
                    _ if field(b'C').len() == 5 => Some(Err(RemoteError { state: field(b'C'), message: field(b'M') })),
                    _ => Some(Err(RemoteError::of_connection("the connection was lost"))),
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
pub fn wait(connections: &[&Connection], until: Timestamp) -> Vec<usize> {
    let mut events = vec![pg_sys::WaitEvent::default(); connections.len() + 2];
    let milliseconds = ((until - server::now()) / 1000 + 1).clamp(0, 1000);
    // SAFETY: the connections are libpq's.
    let sockets: Vec<c_int> = connections.iter().map(|it| unsafe { (it.pq.PQsocket)(it.raw) }).collect();
    // Adding a closed socket to the set would raise an error. Going on with its connection reports why it was closed.
    let mut ready: Vec<usize> = (0..sockets.len()).filter(|&at| sockets[at] < 0).collect();
    if !ready.is_empty() {
        return ready;
    }
    // SAFETY: the set has room for all that is added, in the order of the positions, and is freed before any interrupt.
    unsafe {
        let set = version::create_wait_set(events.len() as c_int);
        for (connection, socket) in connections.iter().zip(sockets) {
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
        let room = events.len() as c_int;
        let count = pg_sys::WaitEventSetWait(set, milliseconds, events.as_mut_ptr(), room, pg_sys::PG_WAIT_EXTENSION);
        pg_sys::FreeWaitEventSet(set);
        pg_sys::ResetLatch(pg_sys::MyLatch);
        ready.extend(events[..count as usize].iter().map(|event| event.pos as usize));
    }
    entry::check_for_interrupts();
    ready.retain(|&at| at < connections.len());
    ready
}
