//! Beginning and ending the sampling of a table, at its owner's request or because of [`ddl`].

pub mod ddl;
pub mod labels;
mod sketches;

use crate::error::{self, Result};
use crate::pg::{Lock, Oid, Relation, catalog, entry};
use crate::registration::{Registration, check_supported_or_shard, is_shard, markers};
use crate::{capture, maintain, shared};
use livesample_core::sample::bytes_for;
pub use sketches::sketch;

/// What to do when `livesample.max_memory` has no room for a sample.
#[derive(Clone, Copy, PartialEq)]
pub enum IfFull {
    Fail,
    /// Leave the table registered, for the worker to draw once there is room.
    Warn,
}

impl IfFull {
    fn report(self, relation: &Relation) -> Result<()> {
        match self {
            IfFull::Fail => return Err(error::out_of_memory(relation)),
            IfFull::Warn => entry::warn(&error::out_of_memory(relation)),
        }
        Ok(())
    }
}

/// Samples a table, and those of its partitions and children that can be. With no size, each keeps the one it has.
pub fn enable(root: &Relation, size: Option<usize>, if_full: IfFull) -> Result<()> {
    let default = Registration::of(root).map_or_else(crate::settings::default_size, |current| current.size);
    let family = root.family(Lock::ShareRowExclusive).into_iter().filter_map(|oid| Relation::open(oid, Lock::Held));
    let describe = |relation: Relation| {
        let current = Registration::of(&relation);
        let inherited = relation.oid() != root.oid() && current.as_ref().is_none_or(|current| current.inherited);
        Member { size: size.or(current.map(|current| current.size)).unwrap_or(default), inherited, relation }
    };
    let members: Vec<Member> = family.filter(|member| check_supported_or_shard(member).is_ok()).map(describe).collect();
    if if_full == IfFull::Fail && cannot_fit(&members) {
        return Err(error::out_of_memory(root));
    }
    members.into_iter().try_for_each(|member| register(&member.relation, member.size, member.inherited, if_full))
}

struct Member {
    relation: Relation,
    size: usize,
    inherited: bool,
}

/// Whether memory is sure to run out for the members that have no sample yet. This spares drawing those that come first.
fn cannot_fit(members: &[Member]) -> bool {
    let is_new = |member: &&Member| {
        member.relation.kind().has_rows() && shared::directory::find(member.relation.oid()).is_none()
    };
    let new: Vec<&Member> = members.iter().filter(is_new).collect();
    let free = shared::get().arena.free_bytes();
    let overruns = |rows: fn(&Member) -> usize| {
        new.iter().try_fold(free, |left, member| left.checked_sub(bytes_for(rows(member)))).is_none()
    };
    // Rows are only counted if full samples would not fit.
    new.len() > shared::get().directory.free_entries()
        || overruns(|member| member.size) && overruns(|member| maintain::count_up_to(&member.relation, member.size))
}

pub fn disable(root: &Relation) {
    for member in root.family(Lock::AccessExclusive).into_iter().filter(|&oid| !catalog::is_others_temporary(oid)) {
        unregister(member);
    }
}

fn unregister(relation: Oid) {
    markers::remove(relation);
    ddl::note_touched(relation);
}

fn register(relation: &Relation, size: usize, inherited: bool, if_full: IfFull) -> Result<()> {
    let current = Registration::of(relation);
    let sound = current.as_ref().is_some_and(|current| current.size == size && current.is_capturing());
    ddl::as_our_own(|| markers::write(relation, size, inherited))?;
    if is_shard(relation) {
        enter_shard(relation, size);
        return Ok(());
    }
    let live = shared::directory::find(relation.oid()).is_some_and(|handle| handle.is_live_for(relation));
    if sound && (live || capture::has_replaced(relation.oid())) { Ok(()) } else { draw(relation, size, if_full) }
}

/// Gives a shard the entry that has the worker poll it.
fn enter_shard(relation: &Relation, size: usize) {
    ddl::note_entry(relation, shared::get().directory.ensure(relation, size));
}

/// Draws a sample that becomes the table's when this transaction commits. It holds a lock that keeps writers out.
pub fn draw(relation: &Relation, size: usize, if_full: IfFull) -> Result<()> {
    if !relation.kind().has_rows() {
        return Ok(());
    }
    // A prepared transaction that has just committed is in this draw, and must not be counted again after it.
    shared::get().prepared.resolve_ended();
    let entry = shared::get().directory.ensure(relation, size);
    ddl::note_entry(relation, entry);
    let contents = maintain::draw_exclusively(relation, size);
    capture::replace(relation, &contents);
    capture::replace_sketches(relation.oid(), maintain::sketch_exclusively(relation, false));
    let is_reserved = entry.is_some_and(|(handle, _)| handle.sample.reserve(contents.tids.len()));
    if is_reserved { Ok(()) } else { if_full.report(relation) }
}
