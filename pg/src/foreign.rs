//! What the catalogs say of a foreign table: its server, its user mappings and its options.

use super::relation::{Attno, Kind};
use super::text_form::setting;
pub use super::version::{ScramKeys, scram_keys};
use super::{Oid, Relation, list, server, text};
use pgrx::pg_sys::{self, Datum};

pub type Options = Vec<(String, String)>;

/// # Safety
/// The list is one of definitions with string values.
unsafe fn options(definitions: *mut pg_sys::List) -> Options {
    // SAFETY: as the caller promises.
    unsafe {
        let read = |option: *mut pg_sys::DefElem| {
            text::from_server((*option).defname).zip(text::from_server(pg_sys::defGetString(option)))
        };
        list::pointers(definitions).filter_map(read).collect()
    }
}

pub fn option<'o>(options: &'o Options, name: &str) -> Option<&'o str> {
    options.iter().find(|(known, _)| known == name).map(|(_, value)| &**value)
}

/// A boolean option, which its wrapper has checked to be one of the server's four words for that.
pub fn flag(options: &Options, name: &str) -> Option<bool> {
    option(options, name).map(|value| ["true", "on"].iter().any(|word| value.eq_ignore_ascii_case(word)))
}

/// The name that postgres_fdw would connect under: its own setting or else the server's option, with the escapes expanded.
pub fn application_name(server_options: &Options) -> Option<String> {
    let patterns =
        [setting(c"postgres_fdw.application_name"), option(server_options, "application_name").map(From::from)];
    patterns.into_iter().flatten().map(|pattern| expand_escapes(&pattern)).find(|name| !name.is_empty())
}

fn expand_escapes(pattern: &str) -> String {
    let mut name = String::new();
    let mut chars = pattern.chars();
    while let Some(char) = chars.next() {
        if char != '%' {
            name.push(char);
            continue;
        }
        name.extend(match chars.next() {
            Some('%') => Some("%".into()),
            Some('a') => setting(c"application_name"),
            // SAFETY: reads a global.
            Some('c') => Some(format!("{:x}.{:x}", unsafe { pg_sys::MyStartTime }, server::pid())),
            Some('C') => setting(c"cluster_name"),
            // SAFETY: a catalog look-up by value, which returns a C string or null.
            Some('d') => unsafe { text::from_server(pg_sys::get_database_name(server::database())) },
            Some('p') => Some(server::pid().to_string()),
            Some('u') => setting(c"session_authorization"),
            _ => None,
        });
    }
    name
}

/// Whether this transaction holds a writer's lock on it, as it does after any change that it made through postgres_fdw.
pub fn may_have_written(relation: &Relation) -> bool {
    // SAFETY: the relation is open.
    unsafe { pg_sys::CheckRelationLockedByMe(relation.raw, pg_sys::RowExclusiveLock as i32, true) }
}

/// A foreign table of postgres_fdw.
pub struct Foreign {
    table: *mut pg_sys::ForeignTable,
    server: *mut pg_sys::ForeignServer,
}

impl Foreign {
    pub fn of(relation: &Relation) -> Option<Foreign> {
        if relation.kind() != Kind::Foreign {
            return None;
        }
        // SAFETY: the table is locked, which keeps its server and wrapper. Only a superuser can give that a handler.
        unsafe {
            let table = pg_sys::GetForeignTable(relation.oid());
            let server = pg_sys::GetForeignServer((*table).serverid);
            let handler = (*pg_sys::GetForeignDataWrapper((*server).fdwid)).fdwhandler;
            (text::from_server(pg_sys::get_func_name(handler))? == "postgres_fdw_handler")
                .then_some(Foreign { table, server })
        }
    }

    pub fn server_name(&self) -> String {
        // SAFETY: the struct is a copy in the current memory context.
        unsafe { text::from_server((*self.server).servername) }.unwrap_or_default()
    }

    pub fn server_options(&self) -> Options {
        // SAFETY: as above.
        unsafe { options((*self.server).options) }
    }

    pub fn table_options(&self) -> Options {
        // SAFETY: as above.
        unsafe { options((*self.table).options) }
    }

    /// The column exists.
    pub fn column_options(&self, column: Attno) -> Options {
        // SAFETY: a catalog look-up by value.
        unsafe { options(pg_sys::GetForeignColumnOptions((*self.table).relid, column)) }
    }

    /// Those of the user's own mapping, or else of PUBLIC's.
    pub fn mapping_options(&self, user: Oid) -> Option<Options> {
        let cache = pg_sys::SysCacheIdentifier::USERMAPPINGUSERSERVER as i32;
        let none = Datum::null();
        // SAFETY: catalog look-ups by value.
        unsafe {
            let server = (*self.server).serverid;
            let exists = |user: Oid| pg_sys::SearchSysCacheExists(cache, user.into(), server.into(), none, none);
            (exists(user) || exists(Oid::INVALID)).then(|| options((*pg_sys::GetUserMapping(user, server)).options))
        }
    }
}
