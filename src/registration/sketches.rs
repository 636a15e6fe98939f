//! Which columns are sketched.
//!
//! The record of each is a statistics object that is never computed. It follows the column through renames, changes of
//! type and dumps, and goes with it, whereas a trigger that named the column would forbid dropping or retyping it.

use super::{IfFull, Registration, ddl};
use crate::error::{Error, Result};
use crate::pg::catalog::{self, Marker, SKETCH_FUNCTION};
use crate::pg::relation::Attno;
use crate::pg::{self, Relation, entry, text};
use crate::{capture, maintain, shards, shared};

/// In ascending order.
pub fn sketched_columns(relation: &Relation) -> Vec<Attno> {
    let mut columns: Vec<Attno> = relation.markers().iter().filter_map(|marker| marker.sketches).collect();
    columns.sort_unstable();
    columns.dedup();
    columns
}

/// Has a member of `parent`'s family sketch these of its columns and no others. It is locked against writers.
pub fn sketch(member: &Relation, parent: &Relation, columns: &[Attno], if_full: IfFull) -> Result<()> {
    let own = member.columns_of(parent);
    let mut wanted: Vec<Attno> = columns.iter().map(|&column| own[column as usize - 1]).collect();
    wanted.sort_unstable();
    wanted.dedup();
    let current = sketched_columns(member);
    if wanted == current || Registration::of(member).is_none() || shards::is_shard(member) {
        return Ok(());
    }
    if shared::directory::find(member.oid()).is_some_and(|handle| !handle.sample.sketches().has_room(wanted.len())) {
        match if_full {
            IfFull::Fail => return Err(Error::out_of_memory(member)),
            IfFull::Warn => entry::warn(&Error::out_of_memory(member)),
        }
    }
    let extension = catalog::extension().ok_or_else(|| Error::internal("is not installed in this database"))?;
    let schema = text::quote(&catalog::schema_name(extension.schema));
    ddl::as_our_own(|| {
        let unwanted = |marker: &Marker| marker.sketches.is_some_and(|column| !wanted.contains(&column));
        member.markers().into_iter().filter(unwanted).for_each(Marker::remove);
        for &column in wanted.iter().filter(|column| !current.contains(column)) {
            let name = text::quote(&member.column_name(column));
            pg::ddl::create_statistics(member, &format!("{schema}.{SKETCH_FUNCTION}({name})"));
        }
        member.repair_markers();
    });
    if member.kind().has_rows() {
        capture::replace_sketches(member.oid(), maintain::sketch_exclusively(member, true));
    }
    Ok(())
}
