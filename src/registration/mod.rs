//! Which tables are sampled, and at what size.
//!
//! The record of that is a security label, so it is transactional, goes with the table, and is kept by pg_dump and
//! pg_upgrade. A table of the extension's would be published with all others, and break logical replication. The triggers
//! are internal, which keeps them out of dumps, and are made again from the label.

pub mod label;
pub mod markers;
pub mod statistics;
pub mod triggers;

use crate::error::{self, Result};
use crate::pg::Relation;
use crate::pg::foreign::Foreign;
use crate::pg::relation::{Attno, Kind};
pub use markers::{Registration, restore_privileges};

/// Whether it is a foreign table of postgres_fdw.
pub fn is_shard(relation: &Relation) -> bool {
    Foreign::of(relation).is_some()
}

/// Refuses a relation that cannot be sampled, here or on its shard.
pub fn check_supported_or_shard(relation: &Relation) -> Result<()> {
    if is_shard(relation) { Ok(()) } else { check_supported(relation) }
}

/// Refuses a relation that cannot be sampled on this server.
pub fn check_supported(relation: &Relation) -> Result<()> {
    let refuse = |detail, hint| Err(error::cannot_sample(relation, detail, hint));
    match relation.kind() {
        Kind::Other | Kind::Foreign => Err(error::not_a_table(relation)),
        _ if relation.is_system() => refuse("It is a system catalog.", "Sample your own tables."),
        _ if relation.is_temporary() && !relation.is_readable() => {
            refuse("It is a temporary table of another session.", "Use the session that created it.")
        }
        kind if kind.has_rows() && !relation.is_heap() => refuse(
            "Its table access method is not heap.",
            "Use ALTER TABLE ... SET ACCESS METHOD heap, or leave it to ANALYZE.",
        ),
        _ => Ok(()),
    }
}

/// In ascending order.
pub fn sketched_columns(relation: &Relation) -> Vec<Attno> {
    let mut columns: Vec<Attno> = markers::on(relation.oid()).iter().filter_map(|marker| marker.sketches).collect();
    columns.sort_unstable();
    columns.dedup();
    columns
}
