//! Making and removing triggers and statistics objects.
//!
//! The server's routines are called directly, not through SQL statements, so that event triggers do not fire and the
//! statement that the user ran stays the only one. The callers have checked who may do this.

use super::catalog::{InstalledExtension, Object};
use super::{Lock, Relation, acl, list, parse, text, transaction, version};
use pgrx::pg_sys::{self, DependencyType, Oid};
use std::ptr::null_mut;

/// Runs a CREATE TRIGGER statement of ours. The trigger fires whatever the replication role.
pub fn create_trigger(relation: &Relation, sql: &str) {
    let source = text::to_server(sql);
    let none = Oid::INVALID;
    let always = pg_sys::TRIGGER_FIRES_ALWAYS as std::ffi::c_char;
    // SAFETY: the statement is cast by its tag.
    acl::as_superuser(|| unsafe {
        let parsed = (*parse::own_statement(source)).stmt;
        let statement = list::downcast(parsed, pg_sys::NodeTag::T_CreateTrigStmt).expect("the text is CREATE TRIGGER");
        pg_sys::CreateTriggerFiringOn(
            statement,
            source,
            relation.oid(),
            none,
            none,
            none,
            none,
            none,
            null_mut(),
            false,
            false,
            always,
        );
    });
    transaction::advance();
}

/// Lets every role execute a function, unless it can already.
pub fn open_to_everyone(function: Oid) {
    const PUBLIC: Oid = Oid::INVALID;
    if !version::may_execute(function, PUBLIC) {
        // SAFETY: a catalog look-up by value, which gives a quoted name and argument types.
        let name = unsafe { text::from_server(pg_sys::format_procedure_qualified(function)) }.unwrap_or_default();
        acl::as_superuser(|| run(&format!("GRANT EXECUTE ON FUNCTION {name} TO PUBLIC")));
    }
}

/// Runs a statement of ours as the server runs a part of a larger one.
pub fn run(sql: &str) {
    let source = text::to_server(sql);
    let context = pg_sys::ProcessUtilityContext::PROCESS_UTILITY_SUBCOMMAND;
    // SAFETY: the server refuses any statement but a utility statement here.
    unsafe {
        let mut plan = pg_sys::PlannedStmt {
            type_: pg_sys::NodeTag::T_PlannedStmt,
            commandType: pg_sys::CmdType::CMD_UTILITY,
            utilityStmt: (*parse::own_statement(source)).stmt,
            ..Default::default()
        };
        pg_sys::standard_ProcessUtility(
            &mut plan,
            source,
            false,
            context,
            null_mut(),
            null_mut(),
            pg_sys::None_Receiver,
            null_mut(),
        );
    }
    transaction::advance();
}

/// Clears `relhastriggers` if the relation has no triggers left, which the server leaves to the next VACUUM. It is locked exclusively.
pub fn clear_trigger_flag(relation: &Relation) {
    // SAFETY: the relation is locked exclusively, and its pg_class row is changed in a copy.
    unsafe {
        if relation.data().trigdesc.is_null() && (*relation.data().rd_rel).relhastriggers {
            let Some(classes) = Relation::open(pg_sys::RelationRelationId, Lock::RowExclusive) else { return };
            let cache = pg_sys::SysCacheIdentifier::RELOID as i32;
            let none = pg_sys::Datum::null();
            let row = pg_sys::SearchSysCacheCopy(cache, relation.oid().into(), none, none, none);
            (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_class>(row)).relhastriggers = false;
            pg_sys::CatalogTupleUpdate(classes.raw, &raw mut (*row).t_self, row);
            transaction::advance();
        }
    }
}

/// Has a trigger fire whatever the replication role. Its relation is locked against writers.
pub fn enable_trigger_always(relation: &Relation, name: &str) {
    // SAFETY: takes an open relation and a C string.
    unsafe { version::enable_trigger_always(relation.raw, text::to_server(name)) };
    transaction::advance();
}

/// Dumps and psql leave out an internal trigger, as they do a foreign key's. Its relation is locked against DDL.
pub fn set_trigger_internal(trigger: Oid, internal: bool) {
    let Some(triggers) = Relation::open(pg_sys::TriggerRelationId, Lock::RowExclusive) else { return };
    // SAFETY: the look-up gives a copy of a row of this catalog, or null.
    unsafe {
        let row = pg_sys::get_catalog_object_by_oid(triggers.raw, pg_sys::Anum_pg_trigger_oid as _, trigger);
        if !row.is_null() {
            let form = pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_trigger>(row);
            (*form).tgisinternal = internal;
            pg_sys::CatalogTupleUpdate(triggers.raw, &raw mut (*row).t_self, row);
            pg_sys::CacheInvalidateRelcacheByRelid((*form).tgrelid);
        }
    }
    transaction::advance();
}

impl Object {
    pub fn depends_on(self, extension: InstalledExtension) -> bool {
        // SAFETY: a look-up by value, which returns a list of OIDs.
        unsafe {
            let known = pg_sys::getAutoExtensionsOfObject(self.address().classId, self.address().objectId);
            list::oids(known).any(|oid| oid == extension.oid)
        }
    }

    /// Lets DROP EXTENSION remove it without CASCADE. Its table is locked against DDL.
    ///
    /// `recordDependencyOn` would lock the extension. A restore's ALTER TRIGGER ... DEPENDS ON EXTENSION then asks for a
    /// stronger lock in the same transaction, and two of those deadlock. The table's lock is enough: the extension
    /// cannot go before the object that calls its function.
    pub fn depend_on(self, extension: InstalledExtension) {
        if self.depends_on(extension) {
            return;
        }
        let Some(dependencies) = Relation::open_briefly(version::depend::CATALOG, Lock::RowExclusive) else { return };
        let mut values: [pg_sys::Datum; 7] = [
            self.address().classId.into(),
            self.address().objectId.into(),
            0.into(),
            pg_sys::ExtensionRelationId.into(),
            extension.oid.into(),
            0.into(),
            DependencyType::DEPENDENCY_AUTO_EXTENSION.into(),
        ];
        // SAFETY: there is a value of the right type for each of the catalog's columns.
        unsafe {
            let row = pg_sys::heap_form_tuple(dependencies.data().rd_att, values.as_mut_ptr(), [false; 7].as_mut_ptr());
            pg_sys::CatalogTupleInsert(dependencies.raw, row);
        }
        transaction::advance();
    }

    pub fn remove(self) {
        // SAFETY: takes an address, and raises an error if there is no such object or something depends on it.
        unsafe {
            pg_sys::performDeletion(
                &self.address(),
                pg_sys::DropBehavior::DROP_RESTRICT,
                pg_sys::PERFORM_DELETION_INTERNAL as i32,
            );
        }
        transaction::advance();
    }
}
