//! Hearing of DDL: the objects that a statement creates, alters and drops, and the statement's start and end.

use super::catalog::{Object, Scope};
use super::entry::enter;
use super::label::Labelled;
use super::relation::Attno;
use super::trigger::Trigger;
use super::version::{RULES_MAKE_VIEWS, statistic_ext};
use super::{Local, catalog, label, list, text, trigger_ddl};
use crate::error::Result;
use crate::unguarded::standard_ProcessUtility;
use pgrx::pg_sys::{self, NodeTag, ObjectAccessType, Oid};
use std::ffi::{c_char, c_int, c_void};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Change {
    Created(Oid),
    /// A relation was altered or rewritten.
    Altered(Oid),
    /// Comes beside `Altered`.
    ColumnAltered(Oid, Attno),
    /// The statement changes the type of a column.
    Retyping,
    Dropped(Oid),
    /// A relation gained or lost a parent.
    Moved(Oid),
    /// A materialized view has other rows.
    Refreshed(Oid),
    /// A temporary table was made with ON COMMIT DELETE ROWS.
    Emptying(Oid),
    /// A trigger or statistics object was created or altered. It cannot be read until the command is over.
    Object {
        object: Object,
        created: bool,
    },
    /// One is about to be dropped, and can still be read.
    DroppingObject(Object),
    /// A label is being stored that is not to stay.
    LabelDeclined(Labelled),
    /// The database is locked for dropping, and has yet to be checked for connections.
    DroppingDatabase(Oid),
    /// Some extension was dropped.
    DroppedExtension,
    /// Privileges on functions may have been revoked.
    Revoked,
}

/// What a statement needs before it runs.
#[derive(Clone, Copy)]
pub enum Need {
    Nothing,
    /// It fails if anyone is connected to this database.
    DatabaseAlone(Oid),
    /// It may drop the extension.
    ExtensionDroppable,
}

#[derive(Clone, Copy)]
pub struct UtilityListener {
    pub changed: fn(Change),
    /// A statement begins. The result goes to `finished`.
    pub starting: fn(Need) -> usize,
    pub finished: fn(usize) -> Result<()>,
    /// COMMIT PREPARED or ROLLBACK PREPARED has run.
    pub prepared_finished: fn(),
    /// COPY FROM has written so many rows.
    pub loaded: fn(u64),
    /// The internal triggers that are to be in no statement's way.
    pub our_triggers: fn(Scope) -> Vec<Trigger>,
    /// CREATE TRIGGER has written this trigger, and may be refused. If it replaces one, that can still be read.
    pub writing_trigger: fn(Oid) -> Result<()>,
    /// The user's own table, not locked yet, is about to be turned into a view, which fails if it has triggers.
    pub becoming_view: fn(Oid),
}

static LISTENER: Local<Option<UtilityListener>> = Local::new(None);
static NEXT_ACCESS: Local<pg_sys::object_access_hook_type> = Local::new(None);
static NEXT_UTILITY: Local<pg_sys::ProcessUtility_hook_type> = Local::new(None);

pub fn install(listener: UtilityListener) {
    LISTENER.set(Some(listener));
    // SAFETY: hooks are set while the library is preloaded, by the only thread.
    unsafe {
        NEXT_ACCESS.set((&raw mut pg_sys::object_access_hook).replace(Some(on_access)));
        NEXT_UTILITY.set((&raw mut pg_sys::ProcessUtility_hook).replace(Some(on_utility)));
    }
}

unsafe extern "C-unwind" fn on_access(
    access: ObjectAccessType::Type,
    class: Oid,
    object: Oid,
    part: c_int,
    arg: *mut c_void,
) {
    use ObjectAccessType::{OAT_DROP, OAT_POST_ALTER, OAT_POST_CREATE};
    if let Some(next) = NEXT_ACCESS.get() {
        // SAFETY: called as the server would have.
        unsafe { next(access, class, object, part, arg) }
    }
    if !matches!(access, OAT_POST_CREATE | OAT_POST_ALTER | OAT_DROP) {
        return;
    }
    enter(|| {
        let Some(listener) = LISTENER.get() else { return Ok(()) };
        // SAFETY: this is the argument for this kind of access.
        let is_users =
            access == OAT_POST_CREATE && unsafe { !(*arg.cast::<pg_sys::ObjectAccessPostCreate>()).is_internal };
        if is_users && class == pg_sys::TriggerRelationId {
            (listener.writing_trigger)(object)?;
        }
        let change = match (class, access) {
            (pg_sys::RelationRelationId, OAT_POST_CREATE) if part == 0 => is_users.then_some(Change::Created(object)),
            (pg_sys::RelationRelationId, OAT_DROP) if part == 0 => Some(Change::Dropped(object)),
            (pg_sys::RelationRelationId, _) => Some(Change::Altered(object)),
            (catalog::INHERITS, _) => Some(Change::Moved(object)),
            (pg_sys::TriggerRelationId, _) => Some(change_to(Object::Trigger(object), access)),
            (statistic_ext::CATALOG, _) => Some(change_to(Object::Statistics(object), access)),
            (pg_sys::DatabaseRelationId, OAT_DROP) => Some(Change::DroppingDatabase(object)),
            (pg_sys::ExtensionRelationId, OAT_DROP) => Some(Change::DroppedExtension),
            _ => None,
        };
        let is_column = class == pg_sys::RelationRelationId && access == OAT_POST_ALTER && part > 0;
        let column = is_column.then_some(Change::ColumnAltered(object, part as Attno));
        change.into_iter().chain(column).for_each(listener.changed);
        Ok(())
    });
}

fn change_to(object: Object, access: ObjectAccessType::Type) -> Change {
    match access {
        ObjectAccessType::OAT_DROP => Change::DroppingObject(object),
        _ => Change::Object { object, created: access == ObjectAccessType::OAT_POST_CREATE },
    }
}

/// Has nothing to drop, so that the statement's errors pass through it untouched.
unsafe extern "C-unwind" fn on_utility(
    plan: *mut pg_sys::PlannedStmt,
    source: *const c_char,
    read_only: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    destination: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    let next = NEXT_UTILITY.get().unwrap_or(standard_ProcessUtility);
    let run = |plan| {
        // SAFETY: called as the server would have.
        unsafe { next(plan, source, read_only, context, parameters, environment, destination, completion) }
    };
    crate::capture::hidden::show_all();
    let Some(listener) = LISTENER.get() else { return run(plan) };
    // SAFETY: the server passes a utility statement. What is needed of it is read first, as a ROLLBACK may free it.
    unsafe {
        let statement = (*plan).utilityStmt;
        if let Some(control) = list::downcast::<pg_sys::TransactionStmt, _>(statement, NodeTag::T_TransactionStmt) {
            use pg_sys::TransactionStmtKind::{TRANS_STMT_COMMIT_PREPARED, TRANS_STMT_ROLLBACK_PREPARED};
            let finishes_prepared = matches!(control.kind, TRANS_STMT_COMMIT_PREPARED | TRANS_STMT_ROLLBACK_PREPARED);
            run(plan);
            if finishes_prepared {
                enter(|| {
                    (listener.prepared_finished)();
                    Ok(())
                });
            }
        } else if context == pg_sys::ProcessUtilityContext::PROCESS_UTILITY_SUBCOMMAND
            // As frequent as a query, and any DDL that it leads to comes by here itself.
            || matches!((*statement).type_, NodeTag::T_ExecuteStmt | NodeTag::T_CallStmt)
        {
            run(plan);
        } else {
            let (mark, adapted, target) = enter(|| {
                let mark = (listener.starting)(need(statement));
                if revokes(statement) {
                    (listener.changed)(Change::Revoked);
                }
                if retypes(statement) {
                    (listener.changed)(Change::Retyping);
                }
                label::provide_if_named(statement);
                becoming_view(statement).into_iter().for_each(listener.becoming_view);
                Ok((mark, trigger_ddl::adapt(plan, &listener), target(statement)))
            });
            let loads =
                list::downcast::<pg_sys::CopyStmt, _>(statement, NodeTag::T_CopyStmt).is_some_and(|copy| copy.is_from);
            run(adapted.plan);
            enter(|| {
                adapted.check(&listener);
                if loads {
                    (listener.loaded)(completion.as_ref().map_or(0, |done| done.nprocessed));
                }
                if let Some((name, change)) = target {
                    catalog::peek(name).map(change).into_iter().for_each(listener.changed);
                }
                (listener.finished)(mark)
            });
        }
    }
}

/// Whether the statement changes the type of a column.
///
/// # Safety
/// `statement` is a utility statement.
unsafe fn retypes(statement: *mut pg_sys::Node) -> bool {
    // SAFETY: the node is cast by its tag, and has a list of actions.
    unsafe {
        list::downcast::<pg_sys::AlterTableStmt, _>(statement, NodeTag::T_AlterTableStmt).is_some_and(|alter| {
            list::pointers::<pg_sys::AlterTableCmd>(alter.cmds)
                .any(|command| (*command).subtype == pg_sys::AlterTableType::AT_AlterColumnType)
        })
    }
}

/// The table that a rule ON SELECT is to turn into a view. PostgreSQL 15 does that, and old dumps rely on it, but only
/// for a table without triggers.
///
/// # Safety
/// `statement` is a utility statement.
unsafe fn becoming_view(statement: *mut pg_sys::Node) -> Option<Oid> {
    // SAFETY: the node is cast by its tag.
    unsafe {
        let rule = list::downcast::<pg_sys::RuleStmt, _>(statement, NodeTag::T_RuleStmt)?;
        let converts = RULES_MAKE_VIEWS && rule.event == pg_sys::CmdType::CMD_SELECT && !pg_sys::XactReadOnly;
        if converts { trigger_ddl::own_table(rule.relation) } else { None }
    }
}

/// A relation by name, and what has happened to it.
type NamedChange = (*mut pg_sys::RangeVar, fn(Oid) -> Change);

/// For a statement whose effect no object access tells of.
///
/// # Safety
/// `statement` is a utility statement.
unsafe fn target(statement: *mut pg_sys::Node) -> Option<NamedChange> {
    // SAFETY: each node is cast by its tag.
    unsafe {
        let emptying = |name, action| {
            (action == pg_sys::OnCommitAction::ONCOMMIT_DELETE_ROWS)
                .then_some((name, Change::Emptying as fn(Oid) -> Change))
        };
        match (*statement).type_ {
            NodeTag::T_RefreshMatViewStmt => {
                Some(((*statement.cast::<pg_sys::RefreshMatViewStmt>()).relation, Change::Refreshed))
            }
            NodeTag::T_CreateStmt => {
                let create = &*statement.cast::<pg_sys::CreateStmt>();
                emptying(create.relation, create.oncommit).filter(|_| !create.if_not_exists || is_new(create.relation))
            }
            NodeTag::T_CreateTableAsStmt => {
                let create = &*statement.cast::<pg_sys::CreateTableAsStmt>();
                let name = (*create.into).rel;
                emptying(name, (*create.into).onCommit).filter(|_| !create.if_not_exists || is_new(name))
            }
            _ => None,
        }
    }
}

/// Whether there is no temporary table of this name yet.
///
/// # Safety
/// `name` is part of a statement.
unsafe fn is_new(name: *mut pg_sys::RangeVar) -> bool {
    // SAFETY: the caller passes a statement's name.
    unsafe {
        let oid = pg_sys::RelnameGetRelid((*name).relname);
        oid == Oid::INVALID || !pg_sys::isTempNamespace(pg_sys::get_rel_namespace(oid))
    }
}

/// The database that a statement needs to have to itself.
///
/// # Safety
/// `statement` is a utility statement.
unsafe fn needs_alone(statement: *mut pg_sys::Node) -> Option<Oid> {
    // SAFETY: each node is cast by its tag, and a database's options are a list of definitions.
    unsafe {
        let name = match (*statement).type_ {
            NodeTag::T_DropdbStmt => (*statement.cast::<pg_sys::DropdbStmt>()).dbname.cast_const(),
            NodeTag::T_AlterDatabaseStmt => {
                let alter = &*statement.cast::<pg_sys::AlterDatabaseStmt>();
                option(alter.options, "tablespace").map(|_| alter.dbname)?
            }
            NodeTag::T_RenameStmt => {
                let rename = &*statement.cast::<pg_sys::RenameStmt>();
                (rename.renameType == pg_sys::ObjectType::OBJECT_DATABASE).then_some(rename.subname)?
            }
            NodeTag::T_CreatedbStmt => option((*statement.cast::<pg_sys::CreatedbStmt>()).options, "template")
                .map_or(c"template1".as_ptr(), |option| pg_sys::defGetString(option)),
            _ => return None,
        };
        Some(pg_sys::get_database_oid(name, true)).filter(|&database| database != Oid::INVALID)
    }
}

/// # Safety
/// `options` is a list of definitions.
unsafe fn option(options: *mut pg_sys::List, name: &str) -> Option<*mut pg_sys::DefElem> {
    // SAFETY: as the caller promises.
    unsafe {
        list::pointers::<pg_sys::DefElem>(options)
            .find(|&option| text::from_server((*option).defname).as_deref() == Some(name) && !(*option).arg.is_null())
    }
}

/// # Safety
/// `statement` is a utility statement.
unsafe fn need(statement: *mut pg_sys::Node) -> Need {
    // SAFETY: the node is cast by its tag, and extensions are named by strings.
    unsafe {
        let is_ours =
            |name: *mut pg_sys::String| text::from_server((*name).sval).as_deref() == Some(catalog::EXTENSION);
        let drops_extension =
            list::downcast::<pg_sys::DropStmt, _>(statement, NodeTag::T_DropStmt).is_some_and(|drop| {
                drop.removeType == pg_sys::ObjectType::OBJECT_EXTENSION && list::pointers(drop.objects).any(is_ours)
            });
        if drops_extension && !pg_sys::XactReadOnly {
            Need::ExtensionDroppable
        } else {
            needs_alone(statement).map_or(Need::Nothing, Need::DatabaseAlone)
        }
    }
}

/// Whether the statement can take away a privilege on a function. No object access tells of that.
///
/// # Safety
/// `statement` is a utility statement.
unsafe fn revokes(statement: *mut pg_sys::Node) -> bool {
    use pg_sys::ObjectType::{OBJECT_FUNCTION, OBJECT_ROUTINE};
    // SAFETY: the node is cast by its tag.
    unsafe {
        (*statement).type_ == NodeTag::T_DropOwnedStmt
            || list::downcast::<pg_sys::GrantStmt, _>(statement, NodeTag::T_GrantStmt)
                .is_some_and(|grant| !grant.is_grant && matches!(grant.objtype, OBJECT_FUNCTION | OBJECT_ROUTINE))
    }
}
