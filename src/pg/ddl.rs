//! Making and removing the markers of sampled relations.
//!
//! The server's routines are called directly, not through SQL statements, so that event triggers do not fire and the
//! statement that the user ran stays the only one. The callers have checked who may do this.

use super::catalog::{self, Extension, Marker};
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

/// Makes a statistics object on one expression of ours, which ANALYZE never computes. It is the table's owner's.
pub fn create_statistics(relation: &Relation, expression: &str) {
    acl::as_superuser(|| {
        let name = qualified(relation.schema(), &free_name(relation, &[relation.schema()]));
        run(&format!("CREATE STATISTICS {name} ON ({expression}) FROM {}", relation.qualified_name()));
        run(&format!("ALTER STATISTICS {name} SET STATISTICS 0"));
        give_to_owner(relation, &name);
    });
}

fn qualified(schema: Oid, name: &str) -> String {
    format!("{}.{}", text::quote(&catalog::schema_name(schema)), text::quote(name))
}

/// A name that no statistics object has in these schemas. The table's OID keeps concurrent transactions apart.
fn free_name(relation: &Relation, schemas: &[Oid]) -> String {
    let is_taken = |schema: Oid, name: &str| {
        // SAFETY: a look-up by a list of two names.
        unsafe {
            let names = [&catalog::schema_name(schema), name].map(|name| pg_sys::makeString(text::to_server(name)));
            pg_sys::get_statistics_object_oid(list::of(names), true) != Oid::INVALID
        }
    };
    let mut names = (1..).map(|number| format!("livesample_{}_{number}", u32::from(relation.oid())));
    names.find(|name| !schemas.iter().any(|&schema| is_taken(schema, name))).unwrap_or_default()
}

fn give_to_owner(relation: &Relation, statistics: &str) {
    run(&format!("ALTER STATISTICS {statistics} OWNER TO {}", text::quote(&acl::role_name(relation.owner()))));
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
    pub fn depends_on(&self, extension: Extension) -> bool {
        // SAFETY: a look-up by value, which returns a list of OIDs.
        unsafe {
            let known = pg_sys::getAutoExtensionsOfObject(self.address.classId, self.address.objectId);
            list::oids(known).any(|oid| oid == extension.oid)
        }
    }

    /// Lets DROP EXTENSION remove it without CASCADE. Its table is locked against DDL.
    ///
    /// `recordDependencyOn` would lock the extension. A restore's ALTER TRIGGER ... DEPENDS ON EXTENSION then asks for a
    /// stronger lock in the same transaction, and two of those deadlock. The table's lock is enough: the extension
    /// cannot go before the marker that calls its function.
    pub fn depend_on(&self, extension: Extension) {
        if self.depends_on(extension) {
            return;
        }
        let Some(dependencies) = Relation::open_briefly(version::depend::CATALOG, Lock::Write) else { return };
        let mut values: [pg_sys::Datum; 7] = [
            self.address.classId.into(),
            self.address.objectId.into(),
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

    /// Gives a statistics object its table's schema and owner, as an index has. Left behind, it would keep the old ones
    /// from being dropped.
    pub fn stay_with(&self, relation: &Relation) {
        let Some(home) = self.home else { return };
        acl::as_superuser(|| {
            let name = qualified(home.schema, &self.name);
            if home.owner != relation.owner() {
                give_to_owner(relation, &name);
            }
            if home.schema != relation.schema() {
                let free = free_name(relation, &[home.schema, relation.schema()]);
                let schema = text::quote(&catalog::schema_name(relation.schema()));
                run(&format!("ALTER STATISTICS {name} RENAME TO {free}"));
                run(&format!("ALTER STATISTICS {} SET SCHEMA {schema}", qualified(home.schema, &free)));
            }
        });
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
