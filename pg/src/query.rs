//! Planning and running a SELECT, as the caller and with the caller's snapshot.

use super::entry::enter;
use super::relation::Attno;
use super::{Relation, Snapshot, Value, list, memory, parse, text, version};
use pgrx::pg_sys;
use std::ffi::c_char;
use std::ptr::null_mut;

pub struct Plan {
    raw: *mut pg_sys::PlannedStmt,
    source: *const c_char,
}

impl Plan {
    /// # Safety
    /// `query` is an analyzed SELECT, which this may scribble on, and `source` is the text that its positions refer to.
    pub(super) unsafe fn new(query: *mut pg_sys::Query, source: *const c_char) -> Plan {
        // SAFETY: as the caller promises. A SELECT rewrites to one query.
        unsafe {
            let rewritten = parse::pointing_into(source, || pg_sys::QueryRewrite(query));
            let query = list::pointers(rewritten).next().expect("a SELECT rewrites to one query");
            Plan::of_rewritten(query, source, pg_sys::CURSOR_OPT_PARALLEL_OK)
        }
    }

    /// # Safety
    /// As for [`Plan::new`], but the query has been rewritten.
    pub(super) unsafe fn of_rewritten(query: *mut pg_sys::Query, source: *const c_char, options: u32) -> Plan {
        // SAFETY: as the caller promises.
        let raw = parse::pointing_into(source, || unsafe {
            pg_sys::pg_plan_query(query, source, options as i32, null_mut())
        });
        Plan { raw, source }
    }

    /// One that reads nothing, but needs SELECT on these columns of the table.
    pub(super) fn requiring(table: &Relation, columns: &[Attno]) -> Plan {
        let source = text::to_server(&format!("SELECT FROM {}", table.qualified_name()));
        // SAFETY: the query is a SELECT that needs no rewriting.
        unsafe { Plan::of_rewritten(Plan::query_with(table, columns, false), source, 0) }
    }

    /// A SELECT of nothing that has the table in its range table but not in FROM, as a view is.
    pub(super) fn query_with(table: &Relation, columns: &[Attno], inherits: bool) -> *mut pg_sys::Query {
        // SAFETY: the table is open and locked.
        unsafe {
            let state = pg_sys::make_parsestate(null_mut());
            let lock = pg_sys::AccessShareLock as i32;
            let item = pg_sys::addRangeTableEntryForRelation(state, table.raw, lock, null_mut(), inherits, inherits);
            // A whole row is given column by column, as pgaudit looks for no other form among those that it is to record.
            let all = table.attributes().map(|column| column.number).filter(|_| columns.contains(&0));
            for column in columns.iter().copied().chain(all) {
                let var = pg_sys::makeVar((*item).p_rtindex, column, pg_sys::Oid::INVALID, -1, pg_sys::Oid::INVALID, 0);
                pg_sys::markVarForSelectPriv(state, var);
            }
            let mut query = pg_sys::Query {
                type_: pg_sys::NodeTag::T_Query,
                commandType: pg_sys::CmdType::CMD_SELECT,
                canSetTag: true,
                jointree: pg_sys::makeFromExpr(null_mut(), null_mut()),
                ..Default::default()
            };
            version::take_range_table(&mut query, &*state);
            pg_sys::free_parsestate(state);
            memory::palloc(query)
        }
    }

    /// In the planner's unit: about the reading of a page.
    pub fn cost(&self) -> f64 {
        // SAFETY: a planned SELECT has a plan.
        unsafe { (*(*self.raw).planTree).total_cost }
    }

    /// Raises the error that running it would, if the caller lacks a privilege.
    pub fn check_privileges(&self) {
        // SAFETY: there is no environment.
        unsafe { self.execute(pg_sys::EXEC_FLAG_EXPLAIN_ONLY, null_mut(), |_| {}, &mut |_| {}) };
    }

    /// Shows `row` each row. It runs in the memory context that is current now.
    pub fn run(&self, mut row: impl FnMut(&[Value])) {
        // SAFETY: there is no environment.
        unsafe { self.execute(0, null_mut(), |_| {}, &mut row) };
    }

    /// `started` is shown the executor's state before any row is read.
    ///
    /// # Safety
    /// `environment` is null, or lasts for the call.
    pub(super) unsafe fn execute(
        &self,
        flags: u32,
        environment: *mut pg_sys::QueryEnvironment,
        started: impl FnOnce(*mut pg_sys::PlanState),
        row: &mut dyn FnMut(&[Value]),
    ) {
        // SAFETY: the executor's steps in order. The receiver outlives them, and starts with the server's struct.
        unsafe {
            let server = *pg_sys::None_Receiver;
            let memory = pg_sys::CurrentMemoryContext;
            let mut receiver = Receiver { server, memory, row, values: Vec::new() };
            receiver.server.receiveSlot = Some(Receiver::receive);
            let snapshot = Snapshot::active();
            let receiver = (&raw mut receiver).cast();
            let run = pg_sys::CreateQueryDesc(
                self.raw,
                self.source,
                snapshot.raw,
                null_mut(),
                receiver,
                null_mut(),
                environment,
                0,
            );
            pg_sys::ExecutorStart(run, flags as i32);
            started((*run).planstate);
            if flags == 0 {
                version::run_executor(run);
                pg_sys::ExecutorFinish(run);
            }
            pg_sys::ExecutorEnd(run);
            pg_sys::FreeQueryDesc(run);
        }
    }
}

#[repr(C)]
struct Receiver<'a> {
    server: pg_sys::DestReceiver,
    memory: pg_sys::MemoryContext,
    row: &'a mut dyn FnMut(&[Value]),
    values: Vec<Value<'a>>,
}

impl Receiver<'_> {
    unsafe extern "C-unwind" fn receive(slot: *mut pg_sys::TupleTableSlot, own: *mut pg_sys::DestReceiver) -> bool {
        // SAFETY: the receiver is one of these. The slot's values are all read first, and last until it returns.
        enter(|| unsafe {
            let own = &mut *own.cast::<Receiver>();
            super::slot::read(slot, &mut own.values);
            let outer = pg_sys::MemoryContextSwitchTo(own.memory);
            (own.row)(&own.values);
            pg_sys::MemoryContextSwitchTo(outer);
            Ok(true)
        })
    }
}
