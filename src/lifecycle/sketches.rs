//! Which columns are sketched.
//!
//! The record of each is a label on the column. It follows the column through renames, changes of type and dumps, and
//! goes with it, whereas a trigger that named the column would forbid dropping or retyping it.

use super::{IfFull, ddl};
use crate::error::Result;
use crate::pg::relation::Attno;
use crate::pg::{Oid, Relation};
use crate::registration::label::Label;
use crate::registration::markers::{self, Marker};
use crate::registration::{Registration, is_shard, sketched_columns};
use crate::{capture, maintain, shared};

/// Has these members of `parent`'s family sketch these of its columns and no others. They are locked against writers.
pub fn sketch(members: &[Relation], parent: &Relation, columns: &[Attno], if_full: IfFull) -> Result<()> {
    let changing: Vec<(&Relation, Vec<Attno>)> = members
        .iter()
        .map(|member| (member, own_columns(member, parent, columns)))
        .filter(|(member, wanted)| {
            *wanted != sketched_columns(member) && Registration::of(member).is_some() && !is_shard(member)
        })
        .collect();
    let has_room = has_room(&changing);
    if !has_room {
        if_full.report(parent)?;
    }
    for (member, wanted) in changing {
        write_labels(member, &wanted);
        if member.kind().has_rows() && has_room {
            capture::replace_sketches(member.oid(), maintain::sketch_exclusively(member, true));
        }
    }
    Ok(())
}

/// In ascending order.
fn own_columns(member: &Relation, parent: &Relation, columns: &[Attno]) -> Vec<Attno> {
    let all = member.columns_of(parent);
    let mut own: Vec<Attno> = columns.iter().map(|&column| all[column as usize - 1]).collect();
    own.sort_unstable();
    own.dedup();
    own
}

/// Sketches get their shared memory at the commit, so those that this transaction has made already count too.
fn has_room(changing: &[(&Relation, Vec<Attno>)]) -> bool {
    let growing = |table: Oid, columns: usize| {
        let handle = shared::directory::find(table)?;
        let more = columns.saturating_sub(handle.sample.sketches().columns().len());
        (more > 0).then_some((handle, more))
    };
    let wanted = changing.iter().map(|(member, columns)| (member.oid(), columns.len()));
    let mut all = capture::replaced_sketches();
    all.extend(wanted.clone());
    let more = all.into_iter().filter_map(|(table, columns)| growing(table, columns)).map(|(_, more)| more).sum();
    wanted
        .filter_map(|(table, columns)| growing(table, columns))
        .all(|(handle, _)| handle.sample.sketches().has_room(more))
}

fn write_labels(member: &Relation, wanted: &[Attno]) {
    let current = sketched_columns(member);
    ddl::as_our_own(|| {
        let unwanted = |marker: &Marker| marker.sketches.is_some_and(|column| !wanted.contains(&column));
        markers::on(member.oid()).into_iter().filter(unwanted).for_each(Marker::remove);
        for &column in wanted.iter().filter(|column| !current.contains(column)) {
            Label::Sketched(column).write(member);
        }
        markers::repair(member);
    });
}

/// A column's new type may hash the same stored values otherwise. The table is locked exclusively.
pub(super) fn follow_type(relation: &Relation, column: Attno) {
    let is_sampled = relation.kind().has_rows() && shared::directory::find(relation.oid()).is_some();
    if is_sampled && relation.is_heap() && sketched_columns(relation).contains(&column) {
        capture::replace_sketches(relation.oid(), maintain::sketch_exclusively(relation, false));
    }
}
