//! What happens to a transaction's writes as it ends.
//!
//! All that can fail, or needs the catalogs or the heap, is done before the commit. Afterwards there are only locks.

use super::tables::{self, WrittenTable};
use crate::pg::transaction::{self, Event, TableCounts, Xid};
use crate::pg::{Local, Lock, Oid, Relation, server};
use crate::registration::Registration;
use crate::rows::Compressed;
use crate::shared::{self, Handle};
use livesample_core::Random;
use livesample_core::prepared::Work;
use livesample_core::sample::Contents;
use livesample_core::sketch::Sketches;

/// A table whose sample this transaction has drawn anew.
struct Replacement {
    relation: Oid,
    filenode: u32,
    contents: Contents,
    compressed: Option<Compressed>,
}

/// What is decided before the commit and done after it, beside confirming the staged writes.
struct CommitWork {
    staged: bool,
    replacements: Vec<Replacement>,
    /// Tables that were written to behind the triggers' backs.
    spoiled: Vec<Oid>,
}

impl CommitWork {
    const NONE: CommitWork = CommitWork { staged: false, replacements: Vec::new(), spoiled: Vec::new() };
}

static WORK: Local<CommitWork> = Local::new(CommitWork::NONE);

/// What the transaction's DDL means for its commit.
pub struct Ddl {
    /// Whether the server is about to empty the table, for ON COMMIT DELETE ROWS.
    pub empties_on_commit: fn(Oid) -> bool,
    /// The tables whose entries a worker must compare with the catalogs, if the transaction is prepared and commits.
    pub in_doubt: fn() -> Vec<Oid>,
}

/// Confirms the staged writes if the transaction has committed, and cancels them if it has aborted.
#[inline]
pub fn after_transaction(event: Event) {
    let work = WORK.with(|work| std::mem::replace(work, CommitWork::NONE));
    match event {
        Event::Commit => confirm(work),
        Event::Abort if work.staged => cancel(),
        _ => {}
    }
    tables::end_transaction();
}

/// Stages the writes, and for a transaction that is being prepared parks them.
pub fn before_commit(xid: Xid, event: Event, ddl: &Ddl) {
    let prepare = matches!(event, Event::PrePrepare);
    let spoiled = find_spoiled();
    let mut has_written = false;
    let mut behind = Vec::new();
    let mut replaced = Vec::new();
    tables::for_each(|table, rng| {
        if !has_written {
            shared::get().commits.begin(xid);
        }
        has_written = true;
        if (ddl.empties_on_commit)(table.relation) {
            table.writes.replace(1, &Contents::empty(table.writes.capacity()), rng);
            if let Some(columns) = table.sketches.columns().map(|columns| columns.to_vec()) {
                table.sketches.replace(1, Sketches { columns, counted: None });
            }
        }
        match table.writes.replacement() {
            Some(contents) => replaced.push((table.relation, contents)),
            None if table.current_handle().is_some_and(|handle| table.is_behind(&handle)) => {
                behind.push(table.relation)
            }
            None => {}
        }
    });
    if !has_written && spoiled.is_empty() && !prepare {
        return;
    }
    transaction::take_interest();
    behind
        .into_iter()
        .filter_map(|oid| Relation::open(oid, Lock::Held))
        .for_each(|relation| super::catch_up(&relation));
    if prepare {
        return park(xid, spoiled.into_iter().chain((ddl.in_doubt)()));
    }
    let replacements = replaced.into_iter().filter_map(prepare_replacement).collect();
    WORK.with(|work| *work = CommitWork { staged: true, replacements, spoiled });
    tables::for_each(|table, rng| stage(table, xid, rng));
}

/// The server counts every row that a transaction writes. Where that is not what was captured, the sample is wrong.
fn find_spoiled() -> Vec<Oid> {
    let mut spoiled = Vec::new();
    transaction::for_each_counted(|counted| {
        let sound = tables::peek(counted.relation, |table| {
            let writes = &table.writes;
            let counts = table.writes.counts();
            // The first write may have come before the entry, which alone knows how large a reservoir must be.
            let too_small = counts.inserted > writes.capacity() as u64
                && table.current_handle().is_some_and(|handle| handle.entry.size.get() > writes.capacity() as u64);
            writes.is_replaced() || counts.net() == counted.net && counts.updated == counted.updated && !too_small
        });
        if !sound.unwrap_or_else(|| shared::directory::find(counted.relation).is_none() || is_unchanged(&counted)) {
            spoiled.push(counted.relation);
        }
    });
    spoiled
}

/// An ON CONFLICT that loses its race is counted as an insert and a delete, and rightly fires no trigger.
fn is_unchanged(counted: &TableCounts) -> bool {
    let triggers_fire = || {
        let registration = Relation::open(counted.relation, Lock::Held).as_ref().and_then(Registration::of);
        registration.is_some_and(|registration| registration.complete && registration.enabled)
    };
    counted.net == 0 && counted.updated == 0 && (counted.inserted == 0 || triggers_fire())
}

fn prepare_replacement((relation, contents): (Oid, Contents)) -> Option<Replacement> {
    let open = Relation::open(relation, Lock::Held).filter(Relation::is_heap)?;
    // Only its own session reads a temporary table, which compresses what it needs for itself.
    let compressed = (!open.is_temporary()).then(|| Compressed::of_replacement(&open, &contents)).flatten();
    Some(Replacement { relation, filenode: open.filenode(), contents, compressed })
}

fn stage(table: &mut WrittenTable, xid: Xid, rng: &mut Random) {
    if !table.writes.is_replaced() {
        table.staged.describe(&table.writes, xid);
        table.refresh_handle();
        if let Some(handle) = &table.handle {
            handle.sample.stage(
                &table.writes,
                &mut table.staged,
                server::backend_number(),
                transaction::has_committed,
                rng,
            );
        }
    }
}

fn confirm(work: CommitWork) {
    tables::for_each(|table, rng| {
        table.refresh_handle();
        let Some(handle) = &table.handle else { return };
        table.sketches.publish(handle.sample.sketches());
        super::activity::note_commit(handle, table.writes.counts());
        if let Some(replacement) = work.replacements.iter().find(|replacement| replacement.relation == table.relation) {
            replace(handle, replacement, rng);
        } else if !table.writes.is_replaced() {
            handle.sample.confirm(
                &table.writes,
                &mut table.staged,
                server::backend_number(),
                transaction::has_committed,
                rng,
            );
        }
    });
    for handle in work.spoiled.into_iter().filter_map(shared::directory::find) {
        handle.sample.discard();
        shared::get().signals.wake_launcher();
    }
}

fn replace(handle: &Handle, Replacement { filenode, contents, compressed, .. }: &Replacement, rng: &mut Random) {
    let entry = handle.entry;
    entry.rebuilds.add((entry.drawn_at.get() != 0).into());
    entry.size.set(contents.capacity as u64);
    entry.planned_rows.set(contents.rows);
    handle.sample.replace(contents, rng);
    handle.note_draw(*filenode);
    if let Some(compressed) = compressed {
        compressed.store_for_replacement(handle);
    }
}

fn cancel() {
    tables::for_each(|table, _| {
        if let Some(handle) = table.handle {
            handle.sample.cancel(&table.staged, server::backend_number());
        }
    });
}

/// From here on the transaction's end, even if PREPARE fails, is left to whoever finds that it has come.
fn park(xid: Xid, discarded: impl Iterator<Item = Oid>) {
    let mut work = Vec::new();
    tables::for_each(|table, rng| {
        stage(table, xid, rng);
        let relation = table.relation.into();
        if !table.writes.is_replaced() {
            let writes = table.staged.park(&table.writes);
            work.push(Work::Publish { relation, writes, sketches: table.sketches.park() });
        }
        if table.writes.is_replaced() || table.sketches.is_replaced() {
            work.push(Work::Discard { relation });
        }
    });
    work.extend(discarded.map(|relation| Work::Discard { relation: relation.into() }));
    if !work.is_empty() {
        shared::get().prepared.park(xid, &work);
    }
}
