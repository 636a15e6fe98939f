//! Reading the system catalogs. Nothing here locks the tables that it tells about.

use super::label::Labelled;
use super::relation::{Attno, Kind, Lock};
use super::version::statistic_ext;
use super::{list, text};
use pgrx::pg_sys::{self, NodeTag, Oid};
use std::ffi::c_int;
use std::ptr::null_mut;

/// An index of a catalog, its first column, and the OID to look for there.
#[derive(Clone, Copy)]
pub(super) struct IndexKey {
    index: Oid,
    column: Attno,
    value: Oid,
}

impl IndexKey {
    pub(super) fn new((index, column): (u32, u32), value: Oid) -> IndexKey {
        IndexKey { index: index.into(), column: column as Attno, value }
    }
}

/// A catalog's rows, by an index on its first column where a key is given.
///
/// # Safety
/// `T` is the fixed part of the catalog's rows, and `key` names an index whose first column is that OID column.
unsafe fn scan<T, R>(
    catalog: Oid,
    key: Option<IndexKey>,
    read: impl FnMut(&T, &dyn Fn(u32) -> Option<pg_sys::Datum>) -> Option<R>,
) -> Vec<R> {
    // SAFETY: as the caller promises.
    unsafe { scan_with(null_mut(), catalog, key, read) }
}

/// # Safety
/// As for [`scan`], and `snapshot` is a snapshot, or null for the catalogs' own.
pub(super) unsafe fn scan_with<T, R>(
    snapshot: pg_sys::Snapshot,
    catalog: Oid,
    key: Option<IndexKey>,
    mut read: impl FnMut(&T, &dyn Fn(u32) -> Option<pg_sys::Datum>) -> Option<R>,
) -> Vec<R> {
    let mut found = Vec::new();
    let mut scan_key = pg_sys::ScanKeyData::default();
    // SAFETY: as the caller promises; a tuple is only used before the next is fetched.
    unsafe {
        let relation = pg_sys::table_open(catalog, Lock::AccessShare as c_int);
        if let Some(IndexKey { column, value, .. }) = key {
            let equal = pg_sys::BTEqualStrategyNumber as u16;
            let function = pg_sys::F_OIDEQ.into();
            pg_sys::ScanKeyInit(&mut scan_key, column, equal, function, value.into());
        }
        let index = key.map_or(Oid::INVALID, |key| key.index);
        let scan =
            pg_sys::systable_beginscan(relation, index, key.is_some(), snapshot, key.is_some().into(), &mut scan_key);
        while let Some(tuple) = std::ptr::NonNull::new(pg_sys::systable_getnext(scan)) {
            let column = |number: u32| {
                let mut null = false;
                let datum = pg_sys::heap_getattr(tuple.as_ptr(), number as i32, (*relation).rd_att, &mut null);
                (!null).then_some(datum)
            };
            found.extend(read(&*pg_sys::heap_tuple_get_struct::<T>(tuple.as_ptr()), &column));
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(relation, Lock::AccessShare as c_int);
    }
    found
}

pub(super) const EXTENSION: &str = "pg_livesample";

/// Where the extension is in this database.
#[derive(Clone, Copy)]
pub struct InstalledExtension {
    pub oid: Oid,
    pub schema: Oid,
}

pub fn extension() -> Option<InstalledExtension> {
    // SAFETY: the row type is this catalog's, and a name ends in a NUL.
    unsafe {
        let read = |row: &pg_sys::FormData_pg_extension, _: &dyn Fn(u32) -> _| {
            let ours = text::from_server(row.extname.data.as_ptr())? == EXTENSION;
            ours.then_some(InstalledExtension { oid: row.oid, schema: row.extnamespace })
        };
        scan(pg_sys::ExtensionRelationId, None, read).pop()
    }
}

impl InstalledExtension {
    pub fn version(self) -> String {
        // SAFETY: the row type is this catalog's, and the column is a text.
        let mut found = unsafe {
            scan(pg_sys::ExtensionRelationId, None, |row: &pg_sys::FormData_pg_extension, column| {
                let version = column(pg_sys::Anum_pg_extension_extversion).filter(|_| row.oid == self.oid)?;
                text::from_server(pg_sys::text_to_cstring(version.cast_mut_ptr()))
            })
        };
        found.pop().unwrap_or_default()
    }

    /// Its function of this name, of which it has only one. Anyone else's of the same name is passed over.
    pub fn function(self, name: &str) -> Option<Oid> {
        let none = pg_sys::Datum::null();
        let cache = pg_sys::SysCacheIdentifier::PROCNAMEARGSNSP as c_int;
        // SAFETY: the cache's first key is a name, and its rows are read before the list is released.
        unsafe {
            let list = pg_sys::SearchSysCacheList(cache, 1, text::to_server(name).into(), none, none);
            let oid = |&member: &*mut pg_sys::CatCTup| {
                (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(&raw mut (*member).tuple)).oid
            };
            let named: Vec<Oid> = (*list).members.as_slice((*list).n_members as usize).iter().map(oid).collect();
            pg_sys::ReleaseCatCacheList(list);
            named
                .into_iter()
                .find(|&function| pg_sys::getExtensionOfObject(pg_sys::ProcedureRelationId, function) == self.oid)
        }
    }
}

/// The relation that a statement's name stands for just now. This takes no lock, and raises no error for lack of a privilege.
///
/// # Safety
/// `name` is part of a statement.
pub(super) unsafe fn peek(name: *mut pg_sys::RangeVar) -> Option<Oid> {
    // SAFETY: look-ups by the statement's C strings.
    let oid = unsafe {
        if (*name).schemaname.is_null() {
            pg_sys::RelnameGetRelid((*name).relname)
        } else {
            pg_sys::get_relname_relid((*name).relname, pg_sys::LookupNamespaceNoError((*name).schemaname))
        }
    };
    (oid != Oid::INVALID).then_some(oid)
}

/// A trigger or a statistics object.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Object {
    Trigger(Oid),
    Statistics(Oid),
}

impl Object {
    pub(super) fn address(self) -> pg_sys::ObjectAddress {
        let address = |class, object| pg_sys::ObjectAddress { classId: class, objectId: object, objectSubId: 0 };
        match self {
            Object::Trigger(oid) => address(pg_sys::TriggerRelationId, oid),
            Object::Statistics(oid) => address(statistic_ext::CATALOG, oid),
        }
    }
}

/// Which triggers, statistics objects or labels to read.
#[derive(Clone, Copy)]
pub enum Scope {
    Database,
    Relation(Oid),
    Object(Object),
}

/// A statistics object whose first expression is the call of a function.
pub struct StatisticsObject {
    pub oid: Oid,
    pub relation: Oid,
    pub name: String,
    pub schema: Oid,
    pub owner: Oid,
    pub function: Oid,
    pub argument: CallArgument,
}

/// The first argument of that call.
#[derive(Clone, Copy)]
pub enum CallArgument {
    Integer(i32),
    Column(Attno),
}

pub fn statistics(scope: Scope) -> Vec<StatisticsObject> {
    let key = match scope {
        Scope::Database => None,
        Scope::Relation(oid) => Some(IndexKey::new(statistic_ext::BY_RELATION, oid)),
        Scope::Object(Object::Statistics(oid)) => Some(IndexKey::new(statistic_ext::BY_OID, oid)),
        Scope::Object(Object::Trigger(_)) => return Vec::new(),
    };
    // SAFETY: the row type is this catalog's, and stxexprs is the text of a list of expressions.
    unsafe {
        scan(statistic_ext::CATALOG, key, |row: &statistic_ext::StatisticExtForm, column| {
            let source = pg_sys::text_to_cstring(column(statistic_ext::EXPRESSIONS)?.cast_mut_ptr());
            let first = list::pointers::<pg_sys::Node>(pg_sys::stringToNode(source).cast()).next()?;
            let call: &pg_sys::FuncExpr = list::downcast(first, NodeTag::T_FuncExpr)?;
            let argument = list::pointers::<pg_sys::Node>(call.args).next()?;
            let argument = match list::downcast::<pg_sys::Const, _>(argument, NodeTag::T_Const) {
                Some(constant) => CallArgument::Integer(constant.constvalue.value() as i32),
                None => {
                    let var = list::downcast::<pg_sys::Var, _>(argument, NodeTag::T_Var);
                    CallArgument::Column(var.filter(|var| var.varattno > 0)?.varattno)
                }
            };
            Some(StatisticsObject {
                oid: row.oid,
                relation: row.relation,
                name: text::from_server(row.name.data.as_ptr())?,
                schema: row.schema,
                owner: row.owner,
                function: call.funcid,
                argument,
            })
        })
    }
}

/// The extension's labels.
pub fn labels(scope: Scope) -> Vec<(Labelled, String)> {
    let key = match scope {
        Scope::Database => None,
        Scope::Relation(oid) => {
            Some(IndexKey::new((pg_sys::SecLabelObjectIndexId, pg_sys::Anum_pg_seclabel_objoid), oid))
        }
        Scope::Object(_) => return Vec::new(),
    };
    // SAFETY: the row type is this catalog's, and both columns are texts.
    unsafe {
        scan(pg_sys::SecLabelRelationId, key, |row: &pg_sys::FormData_pg_seclabel, column| {
            let read = |number| text::from_server(pg_sys::text_to_cstring(column(number)?.cast_mut_ptr()));
            if row.classoid != pg_sys::RelationRelationId || read(pg_sys::Anum_pg_seclabel_provider)? != EXTENSION {
                return None;
            }
            let labelled = Labelled { relation: row.objoid, column: row.objsubid as Attno };
            Some((labelled, read(pg_sys::Anum_pg_seclabel_label)?))
        })
    }
}

pub fn has_statistics_named(schema: Oid, name: &str) -> bool {
    // SAFETY: a look-up by a list of two names.
    unsafe {
        let names = [&schema_name(schema), name].map(|name| pg_sys::makeString(text::to_server(name)));
        pg_sys::get_statistics_object_oid(list::of(names), true) != Oid::INVALID
    }
}

/// From pg_inherits.h, which pgrx does not bind.
pub(super) const INHERITS: Oid = Oid::from_u32(2611);

/// Every child and its parent, or those of one child.
pub fn inheritance(child: Option<Oid>) -> Vec<(Oid, Oid)> {
    #[repr(C)]
    struct Inherits {
        child: Oid,
        parent: Oid,
    }
    const BY_CHILD: (u32, u32) = (2680, 1);
    // SAFETY: the struct is the start of this catalog's rows, and the index is on its first column.
    unsafe {
        scan(INHERITS, child.map(|child| IndexKey::new(BY_CHILD, child)), |row: &Inherits, _| {
            Some((row.child, row.parent))
        })
    }
}

/// The tables of a schema, but for those that belong to an extension.
pub fn tables_in(schema: Oid) -> Vec<Oid> {
    own_relations(|row| row.relnamespace == schema && matches!(Kind::of(row.relkind), Kind::Table | Kind::Partitioned))
}

/// The tables and materialized views that belong neither to the server nor to an extension.
pub fn user_tables() -> Vec<Oid> {
    own_relations(|row| {
        !super::data_type::is_builtin(row.oid) && !matches!(Kind::of(row.relkind), Kind::Foreign | Kind::Other)
    })
}

fn own_relations(wanted: impl Fn(&pg_sys::FormData_pg_class) -> bool) -> Vec<Oid> {
    // SAFETY: the row type is this catalog's.
    unsafe {
        scan(pg_sys::RelationRelationId, None, |row: &pg_sys::FormData_pg_class, _| {
            (wanted(row) && pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, row.oid) == Oid::INVALID)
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

/// Has `forget` called with each relation whose definition may have changed, or with `None` for all.
pub fn on_invalidation(forget: fn(Option<Oid>)) {
    unsafe extern "C-unwind" fn callback(_: pg_sys::Datum, relation: Oid) {
        super::entry::enter(|| {
            let relation = (relation != Oid::INVALID).then_some(relation);
            crate::planner::keys::forget(relation);
            FORGET.get()(relation);
            Ok(())
        })
    }
    FORGET.set(forget);
    // SAFETY: the callback is a function of this library, which is never unloaded.
    unsafe { pg_sys::CacheRegisterRelcacheCallback(Some(callback), 0.into()) }
}
