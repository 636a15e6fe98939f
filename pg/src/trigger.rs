//! Reading and writing triggers in the catalog. Functions are given by OID, so no name is ever looked up.

use super::catalog::{self, IndexKey, Object, Scope};
use super::relation::Kind;
use super::{Lock, Relation, acl, list, memory, text, transaction, version};
use pgrx::pg_sys::{self, NodeTag, Oid};
use std::ffi::c_char;
use std::ptr::null_mut;

/// The one kind of write that a trigger fires after: for each row and on a condition, or for a TRUNCATE.
#[derive(Clone, Copy, PartialEq)]
pub enum Fires {
    Insert,
    Update,
    Delete,
    Truncate,
}

impl Fires {
    const ALL: [Fires; 4] = [Fires::Insert, Fires::Update, Fires::Delete, Fires::Truncate];

    fn is_for_rows(self) -> bool {
        self != Fires::Truncate
    }

    fn event(self) -> u32 {
        match self {
            Fires::Insert => pg_sys::TRIGGER_TYPE_INSERT,
            Fires::Update => pg_sys::TRIGGER_TYPE_UPDATE,
            Fires::Delete => pg_sys::TRIGGER_TYPE_DELETE,
            Fires::Truncate => pg_sys::TRIGGER_TYPE_TRUNCATE,
        }
    }

    /// Its `tgtype`.
    fn bits(self) -> u32 {
        self.event() | if self.is_for_rows() { pg_sys::TRIGGER_TYPE_ROW } else { 0 }
    }
}

pub struct Trigger {
    pub oid: Oid,
    pub relation: Oid,
    pub name: String,
    pub function: Oid,
    pub arguments: Vec<String>,
    /// `None` for a trigger of any other shape.
    pub fires: Option<Fires>,
    /// Whether it fires whatever the session's replication role.
    pub always: bool,
    pub internal: bool,
    /// Whether its WHEN clause was written by [`set_condition`].
    pub sealed: bool,
}

pub fn find(scope: Scope) -> Vec<Trigger> {
    read(scope, null_mut())
}

/// The trigger as the running command has written it, which [`find`] does not see yet.
pub fn just_written(trigger: Oid) -> Option<Trigger> {
    read(Scope::Object(Object::Trigger(trigger)), &raw mut pg_sys::SnapshotSelfData).pop()
}

fn read(scope: Scope, snapshot: pg_sys::Snapshot) -> Vec<Trigger> {
    let key = match scope {
        Scope::Database => None,
        Scope::Relation(oid) => {
            Some(IndexKey::new((pg_sys::TriggerRelidNameIndexId, pg_sys::Anum_pg_trigger_tgrelid), oid))
        }
        Scope::Object(Object::Trigger(oid)) => {
            Some(IndexKey::new((pg_sys::TriggerOidIndexId, pg_sys::Anum_pg_trigger_oid), oid))
        }
        Scope::Object(Object::Statistics(_)) => return Vec::new(),
    };
    // SAFETY: the row type is this catalog's, tgargs is a bytea of strings that each end in a NUL, tgattr is an
    // int2vector, and tgqual is the text of an expression.
    unsafe {
        catalog::scan_with(snapshot, pg_sys::TriggerRelationId, key, |row: &pg_sys::FormData_pg_trigger, column| {
            let arguments = pg_sys::pg_detoast_datum(column(pg_sys::Anum_pg_trigger_tgargs)?.cast_mut_ptr());
            let arguments = pgrx::varlena_to_byte_slice(arguments).split(|&byte| byte == 0);
            let condition = column(pg_sys::Anum_pg_trigger_tgqual);
            let is_plain = row.tgattr.dim1 == 0 && row.tgparentid == Oid::INVALID && row.tgconstraint == Oid::INVALID;
            let has_shape =
                |fires: &Fires| row.tgtype as u32 == fires.bits() && condition.is_some() == fires.is_for_rows();
            Some(Trigger {
                oid: row.oid,
                relation: row.tgrelid,
                name: text::from_server(row.tgname.data.as_ptr())?,
                function: row.tgfoid,
                arguments: arguments.take(row.tgnargs as usize).map(text::from_bytes).collect(),
                fires: Fires::ALL.into_iter().find(has_shape).filter(|_| is_plain),
                always: row.tgenabled as u8 == pg_sys::TRIGGER_FIRES_ALWAYS,
                internal: row.tgisinternal,
                sealed: condition.is_some_and(|stored| has_seal(pg_sys::text_to_cstring(stored.cast_mut_ptr()))),
            })
        })
    }
}

/// A trigger to be created.
pub struct Definition<'a> {
    pub name: &'a str,
    pub fires: Fires,
    /// The function that a row trigger's WHEN clause calls, as in [`set_condition`].
    pub condition: Option<Oid>,
    pub function: Oid,
    pub arguments: &'a [String],
    /// Whether it takes the place of one of this name.
    pub replace: bool,
}

/// The trigger fires whatever the replication role. The caller has checked who may do this, and no event trigger fires.
pub fn create(relation: &Relation, definition: Definition) -> Oid {
    let Definition { name, fires, condition, function, arguments, replace } = definition;
    let none = Oid::INVALID;
    // SAFETY: with the table, the function and the WHEN clause given, the server reads only these fields.
    let created = acl::as_superuser(|| unsafe {
        let statement = memory::palloc(pg_sys::CreateTrigStmt {
            type_: NodeTag::T_CreateTrigStmt,
            replace,
            trigname: text::to_server(name),
            args: list::of(arguments.iter().map(|argument| pg_sys::makeString(text::to_server(argument)))),
            row: fires.is_for_rows(),
            timing: pg_sys::TRIGGER_TYPE_AFTER as i16,
            events: fires.event() as i16,
            ..Default::default()
        });
        pg_sys::CreateTriggerFiringOn(
            statement,
            null_mut(),
            relation.oid(),
            none,
            none,
            none,
            function,
            none,
            condition.map_or(null_mut(), |function| sealed_call(fires, function)),
            false,
            false,
            pg_sys::TRIGGER_FIRES_ALWAYS as c_char,
        )
    });
    transaction::advance();
    created.objectId
}

/// Has a trigger, internal or not, fire whatever the replication role. Its relation is locked against writers.
pub fn enable_always(relation: &Relation, name: &str) {
    // SAFETY: takes an open relation and a C string.
    acl::as_superuser(|| unsafe { version::enable_trigger_always(relation.raw, text::to_server(name)) });
    transaction::advance();
}

/// Dumps and psql leave out an internal trigger, as they do a foreign key's. Its relation is locked against DDL.
pub fn set_internal(trigger: Oid, internal: bool) {
    // SAFETY: the column is a boolean.
    unsafe { update(trigger, pg_sys::Anum_pg_trigger_tgisinternal, internal.into()) }
}

/// Makes a row trigger's WHEN clause a sealed call of the [function](super::capture::clause) for its kind of write.
/// Its relation is locked against DDL.
pub fn set_condition(trigger: Oid, fires: Fires, function: Oid) {
    // SAFETY: the column is the text of an expression.
    unsafe {
        let stored = pg_sys::cstring_to_text(pg_sys::nodeToString(sealed_call(fires, function).cast()));
        update(trigger, pg_sys::Anum_pg_trigger_tgqual, stored.into());
    }
}

/// # Safety
/// `value` is of the type of that column of `pg_trigger`.
unsafe fn update(trigger: Oid, column: u32, mut value: pg_sys::Datum) {
    let Some(triggers) = Relation::open(pg_sys::TriggerRelationId, Lock::RowExclusive) else { return };
    // SAFETY: the look-up gives a copy of a row of this catalog, or null.
    unsafe {
        let old = pg_sys::get_catalog_object_by_oid(triggers.raw, pg_sys::Anum_pg_trigger_oid as _, trigger);
        if !old.is_null() {
            let shape = triggers.data().rd_att;
            let mut column = column as i32;
            let mut is_null = false;
            let new =
                pg_sys::heap_modify_tuple_by_cols(old, shape, 1, &raw mut column, &raw mut value, &raw mut is_null);
            pg_sys::CatalogTupleUpdate(triggers.raw, &raw mut (*new).t_self, new);
            let form = pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_trigger>(new);
            pg_sys::CacheInvalidateRelcacheByRelid((*form).tgrelid);
        }
    }
    transaction::advance();
}

/// The input collation that tells our WHEN clauses from all others. The parser gives none to a call whose arguments
/// are system columns, so no SQL can write this, not even through a function that is inlined. Nothing else reads it.
const SEAL: Oid = pg_sys::C_COLLATION_OID;

fn sealed_call(fires: Fires, function: Oid) -> *mut pg_sys::Node {
    const OLD: u32 = pg_sys::PRS2_OLD_VARNO;
    const NEW: u32 = pg_sys::PRS2_NEW_VARNO;
    const TABLE: (i32, Oid) = (pg_sys::TableOidAttributeNumber, pg_sys::OIDOID);
    const TID: (i32, Oid) = (pg_sys::SelfItemPointerAttributeNumber, pg_sys::TIDOID);
    const WRITER: (i32, Oid) = (pg_sys::MinTransactionIdAttributeNumber, pg_sys::XIDOID);
    let columns: &[_] = match fires {
        Fires::Insert => &[(NEW, TABLE), (NEW, TID)],
        Fires::Update => &[(OLD, TABLE), (OLD, TID), (OLD, WRITER), (NEW, TID)],
        Fires::Delete => &[(OLD, TABLE), (OLD, TID), (OLD, WRITER)],
        Fires::Truncate => &[],
    };
    // SAFETY: makes nodes from values.
    unsafe {
        let var = |&(row, (column, kind))| pg_sys::makeVar(row as i32, column as i16, kind, -1, Oid::INVALID, 0);
        let arguments = list::of(columns.iter().map(|column: &(u32, (i32, Oid))| var(column)));
        let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
        pg_sys::makeFuncExpr(function, pg_sys::BOOLOID, arguments, Oid::INVALID, SEAL, form).cast()
    }
}

pub(super) fn is_sealed(call: &pg_sys::FuncExpr) -> bool {
    call.inputcollid == SEAL
}

/// # Safety
/// `condition` is the text of an expression.
unsafe fn has_seal(condition: *const c_char) -> bool {
    // SAFETY: as the caller promises, and the node is cast by its tag.
    unsafe { list::downcast(pg_sys::stringToNode(condition), NodeTag::T_FuncExpr).is_some_and(|call| is_sealed(call)) }
}

/// Whether it is a plain table on which no WHEN clause is sealed, as earlier releases left theirs. It is locked.
pub(super) fn is_unsealed(table: Oid) -> bool {
    let Some(relation) = Relation::open(table, Lock::Held).filter(|relation| relation.kind() == Kind::Table) else {
        return false;
    };
    // SAFETY: an open relation's triggers stay as they are while nothing is locked or changed.
    unsafe {
        all_of(relation.data().trigdesc).iter().all(|trigger| trigger.tgqual.is_null() || !has_seal(trigger.tgqual))
    }
}

/// # Safety
/// `description` is null, or lasts unchanged for `'a`.
#[inline]
pub(super) unsafe fn all_of<'a>(description: *mut pg_sys::TriggerDesc) -> &'a [pg_sys::Trigger] {
    // SAFETY: as the caller promises.
    unsafe {
        description.as_ref().map_or(&[], |all| std::slice::from_raw_parts(all.triggers, all.numtriggers as usize))
    }
}
