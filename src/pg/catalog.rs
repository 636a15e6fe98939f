//! Reading the system catalogs. Nothing here locks the tables that it tells about.

use super::relation::{Attno, Kind, Lock, Relation};
use super::version::{depend, statistic_ext};
use super::{list, text};
use pgrx::pg_sys::{self, NodeTag, Oid};
use std::ffi::c_int;
use std::ptr::null_mut;

/// A catalog's rows, by an index on its first column where a key is given.
///
/// # Safety
/// `T` is the fixed part of the catalog's rows, and `key` names an index whose first column is that OID column.
unsafe fn scan<T, R>(
    catalog: Oid,
    key: Option<(u32, u32, Oid)>,
    mut read: impl FnMut(&T, &dyn Fn(u32) -> Option<pg_sys::Datum>) -> Option<R>,
) -> Vec<R> {
    let (mut found, mut scan_key) = (Vec::new(), pg_sys::ScanKeyData::default());
    // SAFETY: as the caller promises; a tuple is only used before the next is fetched.
    unsafe {
        let relation = pg_sys::table_open(catalog, Lock::Read as c_int);
        if let Some((_, column, value)) = key {
            let (equal, function) = (pg_sys::BTEqualStrategyNumber as u16, pg_sys::F_OIDEQ.into());
            pg_sys::ScanKeyInit(&mut scan_key, column as i16, equal, function, value.into());
        }
        let index = key.map_or(Oid::INVALID, |(index, ..)| index.into());
        let scan =
            pg_sys::systable_beginscan(relation, index, key.is_some(), null_mut(), key.is_some().into(), &mut scan_key);
        while let Some(tuple) = std::ptr::NonNull::new(pg_sys::systable_getnext(scan)) {
            let column = |number: u32| {
                let mut null = false;
                let datum = pg_sys::heap_getattr(tuple.as_ptr(), number as i32, (*relation).rd_att, &mut null);
                (!null).then_some(datum)
            };
            found.extend(read(&*pg_sys::heap_tuple_get_struct::<T>(tuple.as_ptr()), &column));
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(relation, Lock::Read as c_int);
    }
    found
}

pub(super) const EXTENSION: &str = "pg_livesample";

/// Where the extension is in this database.
#[derive(Clone, Copy)]
pub struct Extension {
    pub oid: Oid,
    pub schema: Oid,
}

pub fn extension() -> Option<Extension> {
    // SAFETY: the row type is this catalog's, and a name ends in a NUL.
    unsafe {
        let read = |row: &pg_sys::FormData_pg_extension, _: &dyn Fn(u32) -> _| {
            let ours = text::from_server(row.extname.data.as_ptr())? == EXTENSION;
            ours.then_some(Extension { oid: row.oid, schema: row.extnamespace })
        };
        scan(pg_sys::ExtensionRelationId, None, read).pop()
    }
}

impl Extension {
    /// Its functions of these names.
    pub fn functions(self, names: &[&str]) -> Vec<Oid> {
        let key = (depend::BY_REFERENCE.0, depend::BY_REFERENCE.1, pg_sys::ExtensionRelationId);
        let read = |row: &depend::Row, _: &dyn Fn(u32) -> _| {
            let is_member = row.referenced.objectId == self.oid && row.dependent.classId == pg_sys::ProcedureRelationId;
            let function = row.dependent.objectId;
            (is_member && names.iter().any(|name| is_ours(function, name))).then_some(function)
        };
        // SAFETY: the struct is the start of this catalog's rows, and the index begins with the referenced class.
        unsafe { scan(depend::CATALOG, Some(key), read) }
    }
}

/// Whether it is the extension's function of that name.
pub(super) fn is_ours(function: Oid, name: &str) -> bool {
    // SAFETY: catalog look-ups by value.
    unsafe {
        !super::value::is_builtin(function)
            && text::from_server(pg_sys::get_func_name(function)).is_some_and(|found| found == name)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Fires {
    Insert,
    Update,
    Delete,
    /// For each statement, whichever kind that is.
    Statement,
}

/// A catalog row that calls one of the extension's functions, and so marks a relation as sampled.
pub struct Marker {
    pub(super) address: pg_sys::ObjectAddress,
    pub relation: Oid,
    pub name: String,
    pub arguments: Vec<String>,
    /// `None` for a statistics object, which marks a materialized view, a foreign table or a sketched column.
    pub fires: Option<Fires>,
    pub sketches: Option<Attno>,
    /// Whether it fires whatever the session's replication role.
    pub always: bool,
    /// `None` for a trigger, which has neither of its own.
    pub(super) home: Option<Home>,
}

/// The schema and the owner of a statistics object.
#[derive(Clone, Copy)]
pub(super) struct Home {
    pub schema: Oid,
    pub owner: Oid,
}

pub const TRIGGER_FUNCTION: &str = "livesample_trigger";
pub const MARKER_FUNCTION: &str = "livesample_size";
pub const INHERITED_FUNCTION: &str = "livesample_inherited_size";
/// The argument, after the size, of a marker that is only there because a parent is sampled.
pub const INHERITED: &str = "inherited";
pub const SKETCH_FUNCTION: &str = "livesample_sketched";

/// The markers on one relation, or on all.
pub fn markers(relation: Option<Oid>) -> Vec<Marker> {
    let by = |(index, column)| relation.map(|relation| (index, column, relation));
    let mut markers = triggers(by((pg_sys::TriggerRelidNameIndexId, pg_sys::Anum_pg_trigger_tgrelid)));
    markers.extend(statistics(by(statistic_ext::BY_RELATION)));
    markers
}

/// The marker that a trigger or a statistics object is, if it is one.
pub(super) fn marker(class: Oid, object: Oid) -> Option<Marker> {
    match class {
        pg_sys::TriggerRelationId => triggers(Some((pg_sys::TriggerOidIndexId, pg_sys::Anum_pg_trigger_oid, object))),
        _ => statistics(Some((statistic_ext::BY_OID.0, statistic_ext::BY_OID.1, object))),
    }
    .pop()
}

fn triggers(key: Option<(u32, u32, Oid)>) -> Vec<Marker> {
    // SAFETY: the row type is this catalog's, and tgargs is a bytea of strings that each end in a NUL.
    unsafe {
        scan(pg_sys::TriggerRelationId, key, |row: &pg_sys::FormData_pg_trigger, column| {
            is_ours(row.tgfoid, TRIGGER_FUNCTION).then_some(())?;
            let arguments = pg_sys::pg_detoast_datum(column(pg_sys::Anum_pg_trigger_tgargs)?.cast_mut_ptr());
            let arguments = pgrx::varlena_to_byte_slice(arguments).split(|&byte| byte == 0);
            let is = |flag: u32| row.tgtype as u32 & flag != 0;
            let fires = if !is(pg_sys::TRIGGER_TYPE_ROW) {
                Fires::Statement
            } else if is(pg_sys::TRIGGER_TYPE_INSERT) {
                Fires::Insert
            } else if is(pg_sys::TRIGGER_TYPE_UPDATE) {
                Fires::Update
            } else {
                Fires::Delete
            };
            Some(Marker {
                address: pg_sys::ObjectAddress {
                    classId: pg_sys::TriggerRelationId,
                    objectId: row.oid,
                    objectSubId: 0,
                },
                relation: row.tgrelid,
                name: text::from_server(row.tgname.data.as_ptr())?,
                arguments: arguments.take(row.tgnargs as usize).map(text::from_bytes).collect(),
                fires: Some(fires),
                sketches: None,
                always: row.tgenabled as u8 == pg_sys::TRIGGER_FIRES_ALWAYS,
                home: None,
            })
        })
    }
}

fn statistics(key: Option<(u32, u32, Oid)>) -> Vec<Marker> {
    let class = statistic_ext::CATALOG;
    // SAFETY: the row type is this catalog's, and stxexprs is the text of a list of expressions.
    unsafe {
        scan(class, key, |row: &statistic_ext::Start, column| {
            let source = pg_sys::text_to_cstring(column(statistic_ext::EXPRESSIONS)?.cast_mut_ptr());
            let first = list::pointers::<pg_sys::Node>(pg_sys::stringToNode(source).cast()).next()?;
            let call: &pg_sys::FuncExpr = list::downcast(first, NodeTag::T_FuncExpr)?;
            let argument = list::pointers::<pg_sys::Node>(call.args).next()?;
            let size = list::downcast::<pg_sys::Const, _>(argument, NodeTag::T_Const);
            let column = list::downcast::<pg_sys::Var, _>(argument, NodeTag::T_Var).filter(|var| var.varattno > 0);
            let function = size.as_ref().map(|_| MARKER_FUNCTION).or(column.as_ref().map(|_| SKETCH_FUNCTION))?;
            let inherited = (size.is_some() && is_ours(call.funcid, INHERITED_FUNCTION)).then(|| INHERITED.into());
            (inherited.is_some() || is_ours(call.funcid, function)).then_some(Marker {
                address: pg_sys::ObjectAddress { classId: class, objectId: row.oid, objectSubId: 0 },
                relation: row.relation,
                name: text::from_server(row.name.data.as_ptr())?,
                arguments: size
                    .iter()
                    .map(|size| (size.constvalue.value() as i32).to_string())
                    .chain(inherited)
                    .collect(),
                fires: None,
                sketches: column.map(|column| column.varattno),
                always: true,
                home: Some(Home { schema: row.schema, owner: row.owner }),
            })
        })
    }
}

/// Every child and its parent, or those of one child.
pub fn inheritance(child: Option<Oid>) -> Vec<(Oid, Oid)> {
    #[repr(C)]
    struct Inherits {
        child: Oid,
        parent: Oid,
    }
    // From pg_inherits.h, which pgrx does not bind.
    let (catalog, index) = (Oid::from_u32(2611), 2680);
    // SAFETY: the struct is the start of this catalog's rows, and the index is on its first column.
    unsafe { scan(catalog, child.map(|child| (index, 1, child)), |row: &Inherits, _| Some((row.child, row.parent))) }
}

/// The tables of a schema, but for those that belong to an extension.
pub fn tables_in(schema: Oid) -> Vec<Oid> {
    // SAFETY: the row type is this catalog's.
    unsafe {
        scan(pg_sys::RelationRelationId, None, |row: &pg_sys::FormData_pg_class, _| {
            let wanted = row.relnamespace == schema && matches!(Kind::of(row.relkind), Kind::Table | Kind::Partitioned);
            (wanted && pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, row.oid) == Oid::INVALID)
                .then_some(row.oid)
        })
    }
}

/// Every database, and whether it can be connected to.
pub fn databases() -> Vec<(Oid, bool)> {
    // SAFETY: the row type is this catalog's.
    unsafe {
        scan(pg_sys::DatabaseRelationId, None, |row: &pg_sys::FormData_pg_database, _| {
            Some((row.oid, row.datallowconn && row.datconnlimit != pg_sys::DATCONNLIMIT_INVALID_DB))
        })
    }
}

pub fn schema_name(schema: Oid) -> String {
    // SAFETY: a catalog look-up by value.
    unsafe { text::from_server(pg_sys::get_namespace_name(schema)) }.unwrap_or_default()
}

pub fn kind(relation: Oid) -> Kind {
    // SAFETY: a catalog look-up by value.
    Kind::of(unsafe { pg_sys::get_rel_relkind(relation) })
}

/// Whether it was made by CREATE TYPE, and so has no rows.
pub fn is_composite_type(relation: Oid) -> bool {
    // SAFETY: a catalog look-up by value.
    unsafe { pg_sys::get_rel_relkind(relation) as u8 == pg_sys::RELKIND_COMPOSITE_TYPE }
}

pub fn relation_name(relation: Oid) -> Option<String> {
    // SAFETY: a catalog look-up by value.
    unsafe { text::from_server(pg_sys::get_rel_name(relation)) }
}

/// Whether it is a temporary table of another session.
pub fn is_others_temporary(relation: Oid) -> bool {
    // SAFETY: catalog look-ups by value.
    unsafe { pg_sys::isOtherTempNamespace(pg_sys::get_rel_namespace(relation)) }
}

/// The relation whose row type this is.
pub fn relation_of_type(row_type: Oid) -> Option<Oid> {
    // SAFETY: a catalog look-up by value.
    Some(unsafe { pg_sys::get_typ_typrelid(row_type) }).filter(|&relation| relation != Oid::INVALID)
}

/// Has this backend alone plan its cached queries on the relation again.
pub fn invalidate_own_plans(relation: Oid) {
    let rc = pg_sys::SharedInvalRelcacheMsg {
        id: pg_sys::SHAREDINVALRELCACHE_ID as i8,
        dbId: super::server::database(),
        relId: relation,
    };
    // SAFETY: the message is complete. Between statements the server handles such messages at any time.
    unsafe { pg_sys::LocalExecuteInvalidationMessage(&mut pg_sys::SharedInvalidationMessage { rc }) }
}

static FORGET: super::Local<fn(Option<Oid>)> = super::Local::new(|_| {});

/// Has `forget` called with each [`Relation`] whose definition may have changed, or with `None` for all.
pub fn on_invalidation(forget: fn(Option<Oid>)) {
    unsafe extern "C-unwind" fn callback(_: pg_sys::Datum, relation: Oid) {
        super::entry::enter(|| {
            FORGET.get()((relation != Oid::INVALID).then_some(relation));
            Ok(())
        })
    }
    FORGET.set(forget);
    // SAFETY: the callback is a function of this library, which is never unloaded.
    unsafe { pg_sys::CacheRegisterRelcacheCallback(Some(callback), 0.into()) }
}

impl Relation {
    pub fn markers(&self) -> Vec<Marker> {
        markers(Some(self.oid()))
    }
}
