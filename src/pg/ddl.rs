//! Making and removing the markers of sampled relations.
//!
//! The server's routines are called directly, not through SQL statements, so that event triggers do not fire and the
//! statement that the user ran stays the only one. The callers have checked who may do this.

use super::catalog::{Extension, Marker};
use super::{Lock, Relation, acl, list, parse, text, transaction, version};
use pgrx::pg_sys::{self, DependencyType, Oid};
use std::ptr::null_mut;

/// Runs a CREATE TRIGGER statement of ours. The trigger fires whatever the replication role.
pub fn create_trigger(relation: &Relation, sql: &str) {
    let (source, none) = (text::to_server(sql), Oid::INVALID);
    let always = pg_sys::TRIGGER_FIRES_ALWAYS as std::ffi::c_char;
    // SAFETY: the text is one CREATE TRIGGER statement.
    acl::as_superuser(|| unsafe {
        let (statement, oid) = ((*parse::own_statement(source)).stmt.cast(), relation.oid());
        pg_sys::CreateTriggerFiringOn(
            statement,
            source,
            oid,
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

/// Makes a statistics object on one expression of ours, which ANALYZE never computes.
pub fn create_statistics(relation: &Relation, expression: &str) {
    let schema = super::catalog::schema_name(relation.schema());
    let taken = |name: &String| {
        // SAFETY: a look-up by a list of two names.
        unsafe {
            let names = list::of([&schema, name].map(|name| pg_sys::makeString(text::to_server(name))));
            pg_sys::get_statistics_object_oid(names, true) != Oid::INVALID
        }
    };
    acl::as_superuser(|| {
        let name = (1..).map(|number| format!("livesample_{number}")).find(|name| !taken(name)).unwrap_or_default();
        let name = format!("{}.{name}", text::quote(&schema));
        run(&format!("CREATE STATISTICS {name} ON ({expression}) FROM {}", relation.qualified_name()));
        run(&format!("ALTER STATISTICS {name} SET STATISTICS 0"));
    });
}

/// Runs a statement of ours as the server runs a part of a larger one.
fn run(sql: &str) {
    let (source, context) = (text::to_server(sql), pg_sys::ProcessUtilityContext::PROCESS_UTILITY_SUBCOMMAND);
    // SAFETY: the text is one utility statement.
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

/// Also clears `relhastriggers` if they were the only triggers, which the server leaves to the next VACUUM.
pub(super) fn remove_markers_without_trace(relation: &Relation) {
    relation.markers().into_iter().for_each(Marker::remove);
    // SAFETY: the relation is locked exclusively, and its pg_class row is changed in a copy.
    unsafe {
        if relation.data().trigdesc.is_null() && (*relation.data().rd_rel).relhastriggers {
            let Some(classes) = Relation::open(pg_sys::RelationRelationId, Lock::Write) else { return };
            let (cache, none) = (pg_sys::SysCacheIdentifier::RELOID as i32, pg_sys::Datum::null());
            let row = pg_sys::SearchSysCacheCopy(cache, relation.oid().into(), none, none, none);
            (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_class>(row)).relhastriggers = false;
            pg_sys::CatalogTupleUpdate(classes.raw, &raw mut (*row).t_self, row);
            transaction::advance();
        }
    }
}

impl Marker {
    /// Lets DROP EXTENSION remove it without CASCADE.
    pub fn depend_on(&self, extension: Extension) {
        let address =
            pg_sys::ObjectAddress { classId: pg_sys::ExtensionRelationId, objectId: extension.oid, objectSubId: 0 };
        // SAFETY: both objects exist, and the server returns a list of OIDs.
        unsafe {
            let known = pg_sys::getAutoExtensionsOfObject(self.address.classId, self.address.objectId);
            if !list::oids(known).any(|oid| oid == extension.oid) {
                pg_sys::recordDependencyOn(&self.address, &address, DependencyType::DEPENDENCY_AUTO_EXTENSION);
                transaction::advance();
            }
        }
    }

    /// `relation` is the marker's, and is locked against writers.
    pub fn enable_always(&self, relation: &Relation) {
        // SAFETY: as above.
        unsafe { version::enable_trigger_always(relation.raw, text::to_server(&self.name)) };
        transaction::advance();
    }

    pub fn remove(self) {
        // SAFETY: the object exists, and nothing depends on it.
        unsafe {
            pg_sys::performDeletion(
                &self.address,
                pg_sys::DropBehavior::DROP_RESTRICT,
                pg_sys::PERFORM_DELETION_INTERNAL as i32,
            );
        }
        transaction::advance();
    }
}
