//! Changing what belongs to our triggers and statistics objects: privileges, dependencies and their removal.
//!
//! The server's routines are called directly, not through SQL statements, so that event triggers do not fire and the
//! statement that the user ran stays the only one. The callers have checked who may do this.

use super::catalog::{InstalledExtension, Object};
use super::{Lock, Relation, acl, list, parse, text, transaction, version};
use pgrx::pg_sys::{self, DependencyType, Oid};
use std::ptr::null_mut;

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

impl Object {
    pub fn depends_on(self, extension: InstalledExtension) -> bool {
        // SAFETY: a look-up by value, which returns a list of OIDs.
        unsafe {
            let known = pg_sys::getAutoExtensionsOfObject(self.address().classId, self.address().objectId);
            list::oids(known).any(|oid| oid == extension.oid)
        }
    }

    /// Keeps others from dropping it until the transaction ends, with no lock on its table.
    pub fn keep(self) {
        let pg_sys::ObjectAddress { classId, objectId, .. } = self.address();
        // SAFETY: takes values.
        unsafe { pg_sys::LockDatabaseObject(classId, objectId, 0, Lock::AccessShare as std::ffi::c_int) }
    }

    /// Lets DROP EXTENSION remove it without CASCADE. It is [kept](Object::keep), or its table is locked against DDL.
    ///
    /// `recordDependencyOn` would lock the extension. A restore's ALTER TRIGGER ... DEPENDS ON EXTENSION then asks for a
    /// stronger lock in the same transaction, and two of those deadlock. The caller's lock is enough: the extension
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
