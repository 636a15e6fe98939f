//! Capturing a plain statement's rows from its plan, so that the server neither fetches each old row a second time nor
//! looks for triggers to fire.
//!
//! ModifyTable asks its input for a row, writes it, and asks again until there is none. The tap sits on that input. Each
//! time it is asked, the statement's row count tells whether the last row was written, and its TIDs are still in the
//! executor's slots. A statement that could run a user's code between the write and the next request keeps its trigger.

use super::{Observer, Old, compiled, fires_after, is_ours, triggers};
use crate::entry::enter;
use crate::heap::{Heap, to_tid};
use crate::unguarded::ExecFindPartition;
use crate::{Lock, Readable, Relation, list, memory};
use livesample_core::Tid;
use pgrx::pg_sys::{self, CmdType, ModifyTableState, Oid, PlanState, ResultRelInfo, TupleTableSlot};
use std::ptr::null_mut;

type Next = unsafe extern "C-unwind" fn(*mut PlanState) -> *mut TupleTableSlot;

struct Tap {
    statement: *mut ModifyTableState,
    relation: Oid,
    /// The input's own function.
    next: Next,
    /// The row that it gave last.
    row: *mut TupleTableSlot,
    /// The statement's row count at that time.
    written: u64,
}

/// False if the statement is not fit for a tap.
///
/// # Safety
/// `statement` is the top node of a plan that has just been started.
pub unsafe fn install<O: Observer>(statement: &mut ModifyTableState) -> bool {
    // SAFETY: as the caller promises. A ModifyTable has a root, at least one target and an input.
    unsafe {
        // The tap is found again through the first target, so no other part of the statement may have one.
        if (*(*statement.ps.state).es_plannedstmt).hasModifyingCTE {
            return false;
        }
        if statement.operation == CmdType::CMD_INSERT && !statement.mt_partition_tuple_routing.is_null() {
            return triggers(statement.rootResultRelInfo).iter().any(is_ours::<O>)
                && attach(statement, route_first_row::<O>);
        }
        can_spare_trigger::<O>(statement) && {
            let fires = &mut *(*statement.resultRelInfo).ri_TrigDesc;
            let (flag, tapped): (_, Next) = match statement.operation {
                CmdType::CMD_INSERT => (&mut fires.trig_insert_after_row, next_row::<O, { CmdType::CMD_INSERT }>),
                CmdType::CMD_UPDATE => (&mut fires.trig_update_after_row, next_row::<O, { CmdType::CMD_UPDATE }>),
                _ => (&mut fires.trig_delete_after_row, next_row::<O, { CmdType::CMD_DELETE }>),
            };
            *flag = !attach(statement, tapped);
            !*flag
        }
    }
}

/// # Safety
/// As for [`install`].
unsafe fn can_spare_trigger<O: Observer>(statement: &ModifyTableState) -> bool {
    // SAFETY: as for `install`.
    unsafe {
        let plan = &*statement.ps.plan.cast::<pg_sys::ModifyTable>();
        let target = statement.resultRelInfo;
        let event = match statement.operation {
            CmdType::CMD_INSERT if plan.onConflictAction == pg_sys::OnConflictAction::ONCONFLICT_NONE => {
                pg_sys::TRIGGER_TYPE_INSERT
            }
            // Through a parent, a row could move to another partition.
            CmdType::CMD_UPDATE if statement.rootResultRelInfo == target => pg_sys::TRIGGER_TYPE_UPDATE,
            CmdType::CMD_DELETE => pg_sys::TRIGGER_TYPE_DELETE,
            _ => return false,
        } | pg_sys::TRIGGER_TYPE_ROW;
        let mut row_triggers = triggers(target).iter().filter(|trigger| trigger.tgtype as u32 & event == event);
        let relation = &*(*target).ri_RelationDesc;
        statement.mt_nrels == 1
            && (*relation.rd_rel).relam == pg_sys::HEAP_TABLE_AM_OID
            && statement.canSetTag
            && statement.mt_transition_capture.is_null()
            && plan.returningLists.is_null()
            && plan.withCheckOptionLists.is_null()
            && row_triggers.next().is_some_and(|trigger| fires_after(trigger).is_some() && is_ours::<O>(trigger))
            && row_triggers.next().is_none()
            // Only the old row itself could tell whether this transaction wrote it.
            && (statement.operation == CmdType::CMD_INSERT || !O::has_written_versions(relation.rd_id))
    }
}

/// Puts `tapped` in place of the input's function. False if the tap could not be found again.
///
/// # Safety
/// As for [`install`].
#[inline]
unsafe fn attach(statement: &mut ModifyTableState, tapped: Next) -> bool {
    // SAFETY: as for `install`. The tap is in the statement's memory.
    unsafe {
        let input = statement.ps.lefttree;
        let (Some(next), Some(place)) = ((*input).ExecProcNodeReal, place(input)) else { return false };
        if !(*place).is_null() {
            return false;
        }
        let relation = (*(*statement.resultRelInfo).ri_RelationDesc).rd_id;
        let outer = pg_sys::MemoryContextSwitchTo((*statement.ps.state).es_query_cxt);
        *place = memory::palloc(Tap { statement, relation, next, row: null_mut(), written: 0 });
        pg_sys::MemoryContextSwitchTo(outer);
        (*input).ExecProcNodeReal = Some(tapped);
        true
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
        let written = (*(*input).state).es_processed;
        if std::mem::replace(&mut (*tap).written, written) != written {
            enter(|| Ok(record::<O, OPERATION>(&*tap)));
        }
        (*tap).row = ((*tap).next)(input);
        (*tap).row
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
        let old = |tid| Old { tid, own: false };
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
                let old_tid = to_tid(&(*target.ri_oldTupleSlot).tts_tid)?;
                let new = to_tid(&(*target.ri_newTupleSlot).tts_tid)?;
                O::updated(tap.relation, old(old_tid), new);
            }
            _ => {
                let planned = to_tid(&*(*row.tts_values.add(target.ri_RowIdAttNo as usize - 1)).cast_mut_ptr())?;
                let tid =
                    if has_rechecked(&*tap.statement) { deleted_version(tap.relation, planned)? } else { planned };
                O::deleted(tap.relation, old(tid));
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
