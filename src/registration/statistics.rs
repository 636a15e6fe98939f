//! The statistics objects with which 0.1.0 marked materialized views, foreign tables and sketched columns.

use super::markers::Marker;
use crate::pg::ddl::run;
use crate::pg::{Oid, Relation, acl, catalog, text};

fn qualified(schema: Oid, name: &str) -> String {
    format!("{}.{}", text::quote(&catalog::schema_name(schema)), text::quote(name))
}

/// A name that no statistics object has in these schemas. The table's OID keeps concurrent transactions apart.
fn free_name(relation: &Relation, schemas: &[Oid]) -> String {
    let mut names = (1..).map(|number| format!("livesample_{}_{number}", u32::from(relation.oid())));
    names.find(|name| !schemas.iter().any(|&schema| catalog::has_statistics_named(schema, name))).unwrap_or_default()
}

fn give_to_owner(relation: &Relation, statistics: &str) {
    run(&format!("ALTER STATISTICS {statistics} OWNER TO {}", text::quote(&acl::role_name(relation.owner()))));
}

/// Gives a statistics object its table's schema and owner, as an index has. Left behind, it would keep the old ones
/// from being dropped.
pub fn stay_with(marker: &Marker, relation: &Relation) {
    let Some(home) = marker.home else { return };
    acl::as_superuser(|| {
        let name = qualified(home.schema, &marker.name);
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
