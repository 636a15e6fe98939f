//! The statements that the server would refuse because our triggers are internal.
//!
//! These come by before the server has fired its event triggers, checked a privilege or taken a lock. So a statement is
//! changed in a copy, on what a [`catalog::peek`] shows. Only one that names a trigger of ours has its table locked early.

use super::catalog::{self, Scope};
use super::relation::Kind;
use super::trigger::{self, Trigger};
use super::utility::{Change, UtilityListener};
use super::{Lock, Relation, acl, list, text, transaction, version};
use pgrx::pg_sys::AlterTableType::{self, *};
use pgrx::pg_sys::{self, NodeTag, Oid, PlannedStmt};

/// What to run in a statement's place.
#[derive(Clone, Copy)]
pub(super) struct Adapted {
    pub plan: *mut PlannedStmt,
    /// The table for which ALL triggers have become the USER's.
    narrowed: Option<*mut pg_sys::RangeVar>,
}

/// # Safety
/// `plan` is that of a utility statement.
pub(super) unsafe fn adapt(plan: *mut PlannedStmt, listener: &UtilityListener) -> Adapted {
    let mut adapted = Adapted { plan, narrowed: None };
    // SAFETY: the nodes are cast by their tags, and only changed in a copy.
    unsafe {
        if pg_sys::XactReadOnly || transaction::is_parallel() {
            return adapted;
        }
        let statement = (*plan).utilityStmt;
        let copy = || pg_sys::copyObjectImpl(plan.cast()).cast::<PlannedStmt>();
        if let Some(create) = list::downcast::<pg_sys::CreateTrigStmt, _>(statement, NodeTag::T_CreateTrigStmt) {
            if replaces_ours(create, listener) {
                adapted.plan = copy();
                (*(*adapted.plan).utilityStmt.cast::<pg_sys::CreateTrigStmt>()).replace = true;
            }
        } else if let Some(alter) = list::downcast::<pg_sys::AlterTableStmt, _>(statement, NodeTag::T_AlterTableStmt) {
            expose_named(alter, listener);
            if should_narrow(alter, listener) {
                adapted = Adapted { plan: copy(), narrowed: Some(alter.relation) };
                let commands = (*(*adapted.plan).utilityStmt.cast::<pg_sys::AlterTableStmt>()).cmds;
                for command in list::pointers::<pg_sys::AlterTableCmd>(commands) {
                    (*command).subtype = narrowed((*command).subtype).unwrap_or((*command).subtype);
                }
            }
        }
    }
    adapted
}

impl Adapted {
    /// Has the server refuse what it would have refused for ALL: an internal trigger that is not ours.
    ///
    /// # Safety
    /// The statement has just run.
    pub(super) unsafe fn check(self, listener: &UtilityListener) {
        // SAFETY: the name is part of the statement.
        let table = self.narrowed.and_then(|name| unsafe { catalog::peek(name) });
        if let Some(other) = table.and_then(|table| other_internal(table, listener))
            && let Some(relation) = Relation::open(other.relation, Lock::ShareRowExclusive)
        {
            // SAFETY: takes an open relation and a C string.
            unsafe { version::enable_trigger_always(relation.raw, text::to_server(&other.name)) };
        }
    }
}

/// The table of that name, if it can have our triggers and the user owns it.
///
/// # Safety
/// `name` is part of a statement.
pub(super) unsafe fn own_table(name: *mut pg_sys::RangeVar) -> Option<Oid> {
    // SAFETY: as the caller promises.
    unsafe { catalog::peek(name) }
        .filter(|&table| matches!(catalog::kind(table), Kind::Table | Kind::Partitioned) && acl::owns(table))
}

/// Makes one of our triggers an ordinary one until the statement ends. False if there is none that `is_meant`.
fn expose(table: Oid, lock: Lock, is_meant: impl Fn(&Trigger) -> bool, listener: &UtilityListener) -> bool {
    let find = || (listener.our_triggers)(Scope::Relation(table)).into_iter().find(&is_meant);
    let locked = find().and_then(|_| Relation::open(table, lock));
    // Again, as the wait for the lock may have been a wait for someone who changed the table.
    let Some(found) = locked.filter(|_| acl::owns(table)).and_then(|_| find()) else { return false };
    trigger::set_internal(found.oid, false);
    (listener.changed)(Change::Altered(table));
    true
}

/// A dump of 0.1.0 creates the triggers that `livesample.auto` has already given the table.
///
/// # Safety
/// `create` is a statement.
unsafe fn replaces_ours(create: &pg_sys::CreateTrigStmt, listener: &UtilityListener) -> bool {
    // SAFETY: as the caller promises.
    unsafe {
        let name = text::from_server(create.trigname);
        let function = || pg_sys::LookupFuncName(create.funcname, 0, std::ptr::null(), true);
        let is_same = |ours: &Trigger| Some(&ours.name) == name.as_ref() && ours.function == function();
        !create.isconstraint
            && own_table(create.relation).is_some_and(|table| expose(table, Lock::ShareRowExclusive, is_same, listener))
    }
}

/// That dump also enables each of them by name, which only a superuser may do to an internal trigger.
///
/// # Safety
/// `alter` is a statement.
unsafe fn expose_named(alter: &pg_sys::AlterTableStmt, listener: &UtilityListener) {
    // SAFETY: as the caller promises. These commands have a trigger's name.
    unsafe {
        for command in list::pointers::<pg_sys::AlterTableCmd>(alter.cmds) {
            if [AT_EnableTrig, AT_EnableAlwaysTrig, AT_EnableReplicaTrig, AT_DisableTrig].contains(&(*command).subtype)
                && !acl::is_superuser(acl::user())
                && let Some(table) = own_table(alter.relation)
            {
                let name = text::from_server((*command).name);
                // The statement's own lock, as to ask for a stronger one later could deadlock.
                let lock = match pg_sys::AlterTableGetLockLevel(alter.cmds) as u32 {
                    pg_sys::ShareRowExclusiveLock => Lock::ShareRowExclusive,
                    _ => Lock::AccessExclusive,
                };
                expose(table, lock, |ours| Some(&ours.name) == name.as_ref(), listener);
            }
        }
    }
}

fn narrowed(command: AlterTableType::Type) -> Option<AlterTableType::Type> {
    match command {
        AlterTableType::AT_EnableTrigAll => Some(AT_EnableTrigUser),
        AlterTableType::AT_DisableTrigAll => Some(AT_DisableTrigUser),
        _ => None,
    }
}

/// For anyone but a superuser, ALL triggers are the USER's, and an error if there is an internal one. So USER can take
/// its place, with [`Adapted::check`] for that error. A table that is not sampled may be by the time that it is locked.
///
/// # Safety
/// `alter` is a statement.
unsafe fn should_narrow(alter: &pg_sys::AlterTableStmt, listener: &UtilityListener) -> bool {
    // SAFETY: as the caller promises.
    unsafe {
        let commands = list::pointers::<pg_sys::AlterTableCmd>(alter.cmds);
        let is_sure_to_fail = |table| commands.len() == 1 && other_internal(table, listener).is_some();
        commands.clone().any(|command| narrowed((*command).subtype).is_some())
            && !acl::is_superuser(acl::user())
            && catalog::extension().is_some()
            && own_table(alter.relation).is_some_and(|table| !is_sure_to_fail(table))
    }
}

/// The table's first internal trigger that is not ours, such as a foreign key's.
fn other_internal(table: Oid, listener: &UtilityListener) -> Option<Trigger> {
    let ours = (listener.our_triggers)(Scope::Relation(table));
    let is_other = |trigger: &Trigger| trigger.internal && ours.iter().all(|own| own.oid != trigger.oid);
    trigger::find(Scope::Relation(table)).into_iter().find(is_other)
}
