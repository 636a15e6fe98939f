//! Capturing a plain statement's rows from its plan, so that the server neither fetches each old row a second time nor
//! looks for triggers to fire.
//!
//! ModifyTable asks its input for a row, writes it, and asks again until there is none. The tap sits on that input. Each
//! time it is asked, the statement's row count tells whether the last row was written, and its TIDs are still in the
//! executor's slots. With RETURNING there may be no next request, so a second tap sits on the output. A statement that could
//! run a user's code between the write and either of those keeps its trigger.

use super::{Observer, Old, compiled, hidden, is_ours, triggers};
use crate::data_type::is_builtin;
use crate::entry::enter;
use crate::heap::{Heap, to_tid};
use crate::unguarded::{ExecFindPartition, MemoryContextAlloc, RelationClose, RelationIdGetRelation};
use crate::{Lock, Readable, Relation, list, trigger};
use livesample_core::Tid;
use pgrx::pg_sys::{self, CmdType, ModifyTableState, NodeTag, Oid, PlanState, ResultRelInfo, TupleTableSlot};
use std::ptr::null_mut;

type Next = unsafe extern "C-unwind" fn(*mut PlanState) -> *mut TupleTableSlot;

struct Tap {
    statement: *mut ModifyTableState,
    relation: Oid,
    /// The input's own function, and the statement's.
    next: Next,
    write: Next,
    /// The row that the input gave last.
    row: *mut TupleTableSlot,
    /// The statement's row count when that was last looked at.
    written: u64,
}

/// The one table that a plan writes, if the plan itself is fit for a tap.
#[inline]
pub fn target(plan: &pg_sys::PlannedStmt) -> Option<Oid> {
    // SAFETY: nodes are cast by their tags. A ModifyTable's lists are of numbers in the range table, and of target lists.
    unsafe {
        let top = list::downcast::<pg_sys::ModifyTable, _>(plan.planTree, NodeTag::T_ModifyTable)?;
        let is_plain = match top.operation {
            // An upsert's update counts as a row too, and leaves no trace of the old version.
            CmdType::CMD_INSERT => top.onConflictAction != pg_sys::OnConflictAction::ONCONFLICT_UPDATE,
            // Through a parent, a row could move to another partition.
            CmdType::CMD_UPDATE => !top.partColsUpdated,
            operation => operation == CmdType::CMD_DELETE,
        };
        let returned =
            || list::pointers(top.returningLists).flat_map(|list| list::pointers::<pg_sys::TargetEntry>(list));
        let [number] = list::cells(top.resultRelations) else { return None };
        // The tap is found again through the first target, so no other part of the statement may have one.
        let is_fit = is_plain
            && top.canSetTag
            && !plan.hasModifyingCTE
            && top.withCheckOptionLists.is_null()
            && returned().all(|entry| is_inert((*entry).expr.cast()));
        let entry = list::cells(plan.rtable).get(number.int_value as usize - 1).filter(|_| is_fit)?;
        Some((*entry.ptr_value.cast::<pg_sys::RangeTblEntry>()).relid)
    }
}

/// Whether it is a column or a constant, or a built-in operator on those.
///
/// # Safety
/// The node is an expression.
unsafe fn is_inert(node: *mut pg_sys::Node) -> bool {
    // SAFETY: nodes are cast by their tags, and an operator has a list of expressions.
    unsafe {
        let is_leaf = |node: *mut pg_sys::Node| matches!((*node).type_, NodeTag::T_Var | NodeTag::T_Const);
        let operator = list::downcast::<pg_sys::OpExpr, _>(node, NodeTag::T_OpExpr);
        is_leaf(node) || operator.is_some_and(|it| is_builtin(it.opfuncid) && list::pointers(it.args).all(is_leaf))
    }
}

/// Has `start` start the query, and taps it. False, with nothing done, if its table's triggers do not allow that.
///
/// # Safety
/// The query is about to start, `table` is its [`target`], and the caller has nothing to drop.
#[inline]
pub unsafe fn start<O: Observer>(query: *mut pg_sys::QueryDesc, table: Oid, start: impl FnOnce()) -> bool {
    // SAFETY: as the caller promises. The plan's tables are locked. After an error the abort shows all triggers, and then closes it.
    unsafe {
        let plan = &*(*(*query).plannedstmt).planTree.cast::<pg_sys::ModifyTable>();
        let relation = RelationIdGetRelation(table);
        if relation.is_null() {
            return false;
        }
        let others = enter(|| Ok(Others::of::<O>(relation, plan)));
        if let Some(others) = others {
            hidden::show_only(relation, others.end);
            start();
            hidden::show_all();
        }
        RelationClose(relation);
        let Some(Others { are_queued, .. }) = others else { return false };

        let statement = &mut *(*query).planstate.cast::<ModifyTableState>();
        if let Some(copy) = (*statement.resultRelInfo).ri_TrigDesc.as_mut() {
            let copies = std::slice::from_raw_parts_mut(copy.triggers, copy.numtriggers as usize);
            let ours = copies.iter_mut().filter(|it| is_ours::<O>(it));
            enter(|| {
                ours.for_each(|it| it.tgenabled = pg_sys::TRIGGER_DISABLED as _);
                Ok(())
            });
            match plan.operation {
                INSERT => copy.trig_insert_after_row = are_queued,
                UPDATE => copy.trig_update_after_row = are_queued,
                _ => copy.trig_delete_after_row = are_queued,
            }
        }
        let (tapped, returning): (Next, Next) = match plan.operation {
            INSERT => (next_row::<O, INSERT>, returned_row::<O, INSERT>),
            UPDATE => (next_row::<O, UPDATE>, returned_row::<O, UPDATE>),
            _ => (next_row::<O, DELETE>, returned_row::<O, DELETE>),
        };
        attach(statement, tapped);
        if !plan.returningLists.is_null() {
            statement.ps.ExecProcNodeReal = Some(returning);
        }
        true
    }
}

/// A table's triggers that are not the observer's.
#[derive(Clone, Copy)]
struct Others {
    /// The position after the last of them.
    end: usize,
    /// Whether any is to fire after each row of the statement.
    are_queued: bool,
}

impl Others {
    /// `None` unless the observer's trigger is to fire for the plan's rows, and a tap can take its place.
    ///
    /// # Safety
    /// The table is open, and is the plan's target.
    #[inline]
    unsafe fn of<O: Observer>(table: pg_sys::Relation, plan: &pg_sys::ModifyTable) -> Option<Others> {
        let event = pg_sys::TRIGGER_TYPE_ROW
            | match plan.operation {
                INSERT => pg_sys::TRIGGER_TYPE_INSERT,
                UPDATE => pg_sys::TRIGGER_TYPE_UPDATE,
                _ => pg_sys::TRIGGER_TYPE_DELETE,
            };
        let (mut ours, mut others) = (0, Others { end: 0, are_queued: false });
        // SAFETY: as the caller promises. Looking our function up may rebuild the entry, so no reference into it is kept.
        unsafe {
            for at in 0.. {
                let Some(trigger) = trigger::all_of((*table).trigdesc).get(at) else { break };
                let has_clause = !trigger.tgisinternal && !trigger.tgqual.is_null();
                let fires = trigger.tgtype as u32 & event == event;
                let is_after = trigger.tgtype as u32 & pg_sys::TRIGGER_TYPE_TIMING_MASK == pg_sys::TRIGGER_TYPE_AFTER;
                let pg_sys::Trigger { tgisinternal, tgenabled, tgfoid, .. } = *trigger;
                if is_ours::<O>(&pg_sys::Trigger { tgisinternal, tgenabled, tgfoid, ..Default::default() }) {
                    ours += usize::from(fires && is_after);
                } else if fires && (!is_after || has_clause) {
                    // Another's AFTER trigger is only queued, unless it has a clause.
                    return None;
                } else {
                    others = Others { end: at + 1, are_queued: others.are_queued || fires };
                }
            }
            // Only the old row itself could tell whether this transaction wrote it.
            let is_blind =
                plan.operation == DELETE && !is_scan(plan.plan.lefttree) && O::has_written_versions((*table).rd_id);
            (ours == 1 && !is_blind && (*(*table).rd_rel).relam == pg_sys::HEAP_TABLE_AM_OID).then_some(others)
        }
    }
}

const INSERT: CmdType::Type = CmdType::CMD_INSERT;
const UPDATE: CmdType::Type = CmdType::CMD_UPDATE;
const DELETE: CmdType::Type = CmdType::CMD_DELETE;

/// Whether a plan is a scan that keeps the row which it has returned, as the table has it.
///
/// # Safety
/// `plan` is valid.
#[inline]
unsafe fn is_scan(plan: *mut pg_sys::Plan) -> bool {
    // SAFETY: as the caller promises.
    matches!(unsafe { (*plan).type_ }, NodeTag::T_SeqScan | NodeTag::T_IndexScan | NodeTag::T_BitmapHeapScan)
}

/// For an INSERT into a partitioned table, has its first row [routed ahead](route_first_row). False for any other statement.
///
/// # Safety
/// `statement` is the top node of a plan that has just been started, and the caller has nothing to drop.
pub unsafe fn route_ahead<O: Observer>(statement: &mut ModifyTableState) -> bool {
    // SAFETY: as the caller promises. A ModifyTable has a root.
    unsafe {
        let routes = statement.operation == INSERT
            && !statement.mt_partition_tuple_routing.is_null()
            && !(*(*statement.ps.state).es_plannedstmt).hasModifyingCTE
            && enter(|| Ok(triggers(statement.rootResultRelInfo).iter().any(is_ours::<O>)));
        if routes {
            attach(statement, route_first_row::<O>);
        }
        routes
    }
}

/// Puts `tapped` in place of the input's function.
///
/// # Safety
/// `statement` is the top node of a plan that has just been started, and its only ModifyTable. Its first target is no foreign
/// table, and the caller has nothing to drop.
#[inline]
unsafe fn attach(statement: &mut ModifyTableState, tapped: Next) {
    // SAFETY: as the caller promises. The tap is in the statement's memory.
    unsafe {
        let input = statement.ps.lefttree;
        let (Some(next), Some(write), Some(place)) =
            ((*input).ExecProcNodeReal, statement.ps.ExecProcNodeReal, place(input))
        else {
            unreachable!("a statement that has started has its functions and its target")
        };
        let relation = (*(*statement.resultRelInfo).ri_RelationDesc).rd_id;
        *place = MemoryContextAlloc((*statement.ps.state).es_query_cxt, size_of::<Tap>()).cast();
        (*place).write(Tap { statement, relation, next, write, row: null_mut(), written: 0 });
        (*input).ExecProcNodeReal = Some(tapped);
    }
}

/// Where a statement's tap is kept: the field of its first target that only a foreign table would use.
///
/// # Safety
/// `input` is a node of a running statement.
#[inline]
unsafe fn place(input: *mut PlanState) -> Option<*mut *mut Tap> {
    // SAFETY: `input` is a node of a running statement.
    unsafe {
        let target = list::pointers::<ResultRelInfo>((*(*input).state).es_opened_result_relations).next()?;
        Some((&raw mut (*target).ri_FdwState).cast())
    }
}

/// Has nothing to drop, so that the input's errors pass through it untouched.
unsafe extern "C-unwind" fn next_row<O: Observer, const OPERATION: CmdType::Type>(
    input: *mut PlanState,
) -> *mut TupleTableSlot {
    // SAFETY: only `attach` puts this function in a node, once it has found the place and filled it.
    unsafe {
        let tap = *place(input).unwrap_unchecked();
        catch_up::<O, OPERATION>(tap);
        (*tap).row = ((*tap).next)(input);
        (*tap).row
    }
}

/// Likewise, for the statement's own node.
unsafe extern "C-unwind" fn returned_row<O: Observer, const OPERATION: CmdType::Type>(
    statement: *mut PlanState,
) -> *mut TupleTableSlot {
    // SAFETY: as in `next_row`.
    unsafe {
        let tap = *place(statement).unwrap_unchecked();
        let row = ((*tap).write)(statement);
        catch_up::<O, OPERATION>(tap);
        row
    }
}

/// Records the row that the input gave last, if that has been written since the last call.
///
/// # Safety
/// The tap's statement is running, and the caller has nothing to drop.
#[inline]
unsafe fn catch_up<O: Observer, const OPERATION: CmdType::Type>(tap: *mut Tap) {
    // SAFETY: as the caller promises.
    unsafe {
        let written = (*(*(*tap).statement).ps.state).es_processed;
        if std::mem::replace(&mut (*tap).written, written) < written {
            enter(|| Ok(record::<O, OPERATION>(&*tap)));
        }
    }
}

/// # Safety
/// The statement has just written the row that its input gave last.
#[inline]
unsafe fn record<O: Observer, const OPERATION: CmdType::Type>(tap: &Tap) -> Option<()> {
    // SAFETY: a row has just been written, so the target has the slots of this operation, and the input is unchanged.
    unsafe {
        let target = &*(*tap.statement).resultRelInfo;
        let row = &*tap.row;
        match OPERATION {
            CmdType::CMD_INSERT => {
                // The server writes from the input's own slot if that is of the right shape and kind.
                let direct = target.ri_projectNew.is_null() && (*target.ri_newTupleSlot).tts_ops == row.tts_ops;
                O::inserted(
                    tap.relation,
                    to_tid(if direct { &row.tts_tid } else { &(*target.ri_newTupleSlot).tts_tid })?,
                );
            }
            CmdType::CMD_UPDATE => {
                let new = to_tid(&(*target.ri_newTupleSlot).tts_tid)?;
                O::updated(tap.relation, compiled::old(target.ri_oldTupleSlot)?, new);
            }
            _ => {
                let planned = to_tid(&*(*row.tts_values.add(target.ri_RowIdAttNo as usize - 1)).cast_mut_ptr())?;
                let input = (*tap.statement).ps.lefttree;
                let tid =
                    if has_rechecked(&*tap.statement) { deleted_version(tap.relation, planned)? } else { planned };
                let own = tid == planned
                    && is_scan((*input).plan)
                    && compiled::old((*input.cast::<pg_sys::ScanState>()).ss_ScanTupleSlot)?.own;
                O::deleted(tap.relation, Old { tid, own });
            }
        }
        Some(())
    }
}

/// Whether the statement has met a row that another transaction had updated, and gone on to its newer version.
///
/// # Safety
/// `statement` is running.
#[inline]
unsafe fn has_rechecked(statement: &ModifyTableState) -> bool {
    // SAFETY: there is a place for each table of the statement, which the first recheck of that table fills.
    unsafe {
        let table = (*statement.resultRelInfo).ri_RangeTableIndex as usize;
        !(*statement.mt_epqstate.relsubs_slot.add(table - 1)).is_null()
    }
}

/// The version that this transaction has deleted of the row that was `planned`.
#[cold]
fn deleted_version(relation: Oid, planned: Tid) -> Option<Tid> {
    Some(Heap::new(Readable::for_upkeep(&Relation::open(relation, Lock::Held)?)).fate(planned).1?.old)
}

/// A partition only becomes a target when a row is routed to it, too late to be given compiled clauses. So the first
/// row is routed ahead of time, and a statement of one row parses no clause.
unsafe extern "C-unwind" fn route_first_row<O: Observer>(input: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: as in `next_row`. Routing is the next thing that the server would do to the row, and may be done twice.
    unsafe {
        let Tap { statement, next, .. } = **place(input).unwrap_unchecked();
        pg_sys::ExecSetExecProcNode(input, Some(next));
        let row = next(input);
        if row.as_ref().is_some_and(|row| u32::from(row.tts_flags) & pg_sys::TTS_FLAG_EMPTY == 0) {
            let root = (*statement).rootResultRelInfo;
            let routing = (*statement).mt_partition_tuple_routing;
            let partition = ExecFindPartition(statement, root, routing, row, (*input).state);
            enter(|| {
                compiled::install::<O>(partition);
                Ok(())
            });
        }
        row
    }
}
