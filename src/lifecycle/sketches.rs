//! Which columns are sketched.
//!
//! The record of each is a label on the column. It follows the column through renames, changes of type and dumps, and
//! goes with it, whereas a trigger that named the column would forbid dropping or retyping it.

use super::{IfFull, ddl};
use crate::error::{self, Result};
use crate::pg::relation::Attno;
use crate::pg::{Relation, entry};
use crate::registration::label::Label;
use crate::registration::markers::{self, Marker};
use crate::registration::{Registration, is_shard, sketched_columns};
use crate::{capture, maintain, shared};

/// Has a member of `parent`'s family sketch these of its columns and no others. It is locked against writers.
pub fn sketch(member: &Relation, parent: &Relation, columns: &[Attno], if_full: IfFull) -> Result<()> {
    let own = member.columns_of(parent);
    let mut wanted: Vec<Attno> = columns.iter().map(|&column| own[column as usize - 1]).collect();
    wanted.sort_unstable();
    wanted.dedup();
    let current = sketched_columns(member);
    if wanted == current || Registration::of(member).is_none() || is_shard(member) {
        return Ok(());
    }
    if shared::directory::find(member.oid()).is_some_and(|handle| !handle.sample.sketches().has_room(wanted.len())) {
        match if_full {
            IfFull::Fail => return Err(error::out_of_memory(member)),
            IfFull::Warn => entry::warn(&error::out_of_memory(member)),
        }
    }
    ddl::as_our_own(|| {
        let unwanted = |marker: &Marker| marker.sketches.is_some_and(|column| !wanted.contains(&column));
        markers::on(member.oid()).into_iter().filter(unwanted).for_each(Marker::remove);
        for &column in wanted.iter().filter(|column| !current.contains(column)) {
            Label::Sketched(column).write(member);
        }
        markers::repair(member);
    });
    if member.kind().has_rows() {
        capture::replace_sketches(member.oid(), maintain::sketch_exclusively(member, true));
    }
    Ok(())
}

/// A column's new type may hash the same stored values otherwise. The table is locked exclusively.
pub(super) fn follow_type(relation: &Relation, column: Attno) {
    let is_sampled = relation.kind().has_rows() && shared::directory::find(relation.oid()).is_some();
    if is_sampled && relation.is_heap() && sketched_columns(relation).contains(&column) {
        capture::replace_sketches(relation.oid(), maintain::sketch_exclusively(relation, false));
    }
}
