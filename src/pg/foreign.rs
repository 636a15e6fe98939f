//! What the catalogs say of a foreign table: its server, its user mappings and its options.

use super::relation::{Attno, Kind};
use super::{Oid, Relation, list, text};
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

/// A foreign table of postgres_fdw.
pub struct Foreign {
    table: *mut pg_sys::ForeignTable,
    server: *mut pg_sys::ForeignServer,
}

impl Foreign {
    pub fn of(relation: &Relation) -> Option<Foreign> {
        (relation.kind() == Kind::Foreign).then_some(())?;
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
        let (cache, none) = (pg_sys::SysCacheIdentifier::USERMAPPINGUSERSERVER as i32, Datum::null());
        // SAFETY: catalog look-ups by value.
        unsafe {
            let server = (*self.server).serverid;
            let exists = |user: Oid| pg_sys::SearchSysCacheExists(cache, user.into(), server.into(), none, none);
            (exists(user) || exists(Oid::INVALID)).then(|| options((*pg_sys::GetUserMapping(user, server)).options))
        }
    }
}
