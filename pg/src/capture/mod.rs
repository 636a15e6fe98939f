//! The ways by which a written row reaches an [`Observer`], from the most general to the quickest.
//!
//! 1. The [`clause`] of a row trigger always works. The server parses it anew for each statement.
//! 2. A [`compiled`] clause takes its place for the tables that a statement is known to write when it starts.
//! 3. A [`tap`] on the plan of a plain INSERT, UPDATE or DELETE spares the trigger altogether, which is then [`hidden`].
//!
//! Exactly one of them reports each row.

pub mod clause;
mod compiled;
pub(crate) mod hidden;
mod tap;

use super::data_type::is_builtin;
use super::entry::enter;
use super::{Local, catalog, list, trigger};
use crate::error::Error;
use livesample_core::Tid;
use pgrx::pg_sys::{self, CmdType, NodeTag, Oid};

/// The version of a row that an update or delete ended.
#[derive(Clone, Copy)]
pub struct Old {
    pub tid: Tid,
    /// Whether this transaction wrote it.
    pub own: bool,
}

/// Whoever is told of the rows that are written to the tables that have its triggers.
pub trait Observer {
    /// Its triggers execute the extension's function of this name.
    const TRIGGER_FUNCTION: &str;

    fn inserted(table: Oid, new: Tid);
    fn updated(table: Oid, old: Old, new: Tid);
    fn deleted(table: Oid, old: Old);
    /// Whether any version of the table's rows may be this transaction's own.
    fn has_written_versions(table: Oid) -> bool;
    /// A statement has written so many rows, in a transaction that someone is [interested](super::transaction::take_interest) in.
    fn statement_ended(rows: u64);
    /// The error for calling a [`clause`]'s function from anywhere else.
    fn misuse() -> Error;
}

/// Has `start` start a query, and sets up the capture of its writes.
///
/// # Safety
/// The query is about to start, and the caller has nothing to drop.
#[inline]
pub(crate) unsafe fn start<O: Observer>(query: *mut pg_sys::QueryDesc, start: impl FnOnce() + Copy) {
    hidden::show_all();
    // SAFETY: as the caller promises. Afterwards the query has its state, with the tables that it writes.
    unsafe {
        if let Some(table) = tap::target(&*(*query).plannedstmt)
            && tap::start::<O>(query, table, start)
        {
            return;
        }
        start();
        let targets = list::pointers::<pg_sys::ResultRelInfo>((*(*query).estate).es_opened_result_relations);
        if targets.clone().any(|target| !(*target).ri_TrigDesc.is_null()) {
            let statement = list::downcast((*query).planstate, NodeTag::T_ModifyTableState);
            if !statement.is_some_and(|statement| tap::route_ahead::<O>(statement)) {
                enter(|| {
                    targets.for_each(|target| compiled::install::<O>(target));
                    Ok(())
                });
            }
        }
    }
}

/// Has `end` end a query.
///
/// # Safety
/// The query is about to end, and the caller has nothing to drop.
#[inline]
pub(crate) unsafe fn end<O: Observer>(query: *mut pg_sys::QueryDesc, end: impl FnOnce()) {
    // SAFETY: the query has its state until then.
    let state = unsafe { &*(*query).estate };
    let written = (!state.es_opened_result_relations.is_null()).then_some(state.es_processed);
    end();
    if let Some(rows) = written.filter(|_| super::transaction::is_interested()) {
        enter(|| {
            O::statement_ended(rows);
            Ok(())
        });
    }
}

/// The statement's own copy of a table's triggers.
///
/// # Safety
/// `target` belongs to a running statement, which outlives `'a`.
#[inline]
unsafe fn triggers<'a>(target: *mut pg_sys::ResultRelInfo) -> &'a [pg_sys::Trigger] {
    // SAFETY: as the caller promises.
    unsafe { trigger::all_of((*target).ri_TrigDesc) }
}

/// Whether it is the observer's trigger, as that made it: no SQL can make an internal one with that function. One that
/// was switched off, or that 0.1.0 made and no update has hidden yet, is left to the server.
#[inline]
fn is_ours<O: Observer>(&pg_sys::Trigger { tgisinternal, tgenabled, tgfoid, .. }: &pg_sys::Trigger) -> bool {
    static FUNCTION: Local<Oid> = Local::new(Oid::INVALID);
    #[cold]
    fn look_up(name: &str) {
        FUNCTION.set(catalog::extension().and_then(|extension| extension.function(name)).unwrap_or(Oid::INVALID));
    }
    if !tgisinternal || tgenabled as u8 != pg_sys::TRIGGER_FIRES_ALWAYS {
        return false;
    }
    if tgfoid != FUNCTION.get() && !is_builtin(tgfoid) {
        look_up(O::TRIGGER_FUNCTION);
    }
    tgfoid == FUNCTION.get()
}

/// The one kind of write that a trigger fires after, for each row.
#[inline]
fn fires_after(trigger: &pg_sys::Trigger) -> Option<CmdType::Type> {
    match trigger.tgtype as u32 ^ pg_sys::TRIGGER_TYPE_ROW {
        pg_sys::TRIGGER_TYPE_INSERT => Some(CmdType::CMD_INSERT),
        pg_sys::TRIGGER_TYPE_UPDATE => Some(CmdType::CMD_UPDATE),
        pg_sys::TRIGGER_TYPE_DELETE => Some(CmdType::CMD_DELETE),
        _ => None,
    }
}
