//! Following DDL. Changes are logged as the server makes them, and acted on when their statement has finished.

use super::IfFull;
use crate::error::{self, Result};
use crate::pg::catalog::{Object, Scope};
use crate::pg::relation::Kind;
use crate::pg::transaction::{self, Event};
use crate::pg::utility::{Change, Need};
use crate::pg::{Local, Lock, Oid, Relation, acl, background, catalog, server, snapshot, trigger};
use crate::registration::{self, Registration, markers, statistics, triggers};
use crate::shared::{self, Handle, Key};
use crate::{capture, settings};
use rustc_hash::FxHashSet;

#[derive(Clone, Copy)]
enum Note {
    Pending(Change),
    /// The relation may have lost its registration.
    Touched(Oid),
    /// This transaction added the relation's entry.
    Added(Oid),
    /// The directory had no room for the relation's entry.
    Unplaced(Oid),
    /// This transaction took the temporary table off the list of those that wait for an entry.
    Delisted(Oid),
    Done,
}

struct Log {
    /// With the depth that each belongs to.
    notes: Vec<(u32, Note)>,
    /// The relations whose entries go when the transaction commits.
    unregistered: Vec<Oid>,
    /// The markers being written need no following.
    our_own: bool,
    /// The depth of the statement that keeps workers out of a database.
    reserved_at: Option<u32>,
    /// This session's temporary tables that the directory had no room for. No worker can give them an entry.
    unplaced: Vec<Oid>,
    /// This session's tables with ON COMMIT DELETE ROWS, which the server empties without a word.
    emptying: Vec<Oid>,
}

impl Log {
    fn await_entry(&mut self, table: Oid) {
        if !self.unplaced.contains(&table) {
            self.unplaced.push(table);
        }
    }

    fn roll_back(&mut self, note: Note) {
        match note {
            Note::Added(oid) => shared::get().directory.remove(Key::of(oid)),
            Note::Delisted(oid) => self.await_entry(oid),
            _ => {}
        }
    }
}

static LOG: Local<Log> = Local::new(Log {
    notes: Vec::new(),
    unregistered: Vec::new(),
    our_own: false,
    reserved_at: None,
    unplaced: Vec::new(),
    emptying: Vec::new(),
});

fn note(note: Note) {
    transaction::take_interest();
    LOG.with(|log| log.notes.push((transaction::depth(), note)));
}

/// The relation may have lost its registration.
pub(super) fn note_touched(relation: Oid) {
    note(Note::Touched(relation));
}

/// The TRIGGER privilege would be enough for the server, but only a table's owner decides how it is sampled.
pub fn writing_trigger(oid: Oid) -> Result<()> {
    let Some(new) = trigger::just_written(oid).filter(|_| !LOG.with(|log| log.our_own)) else { return Ok(()) };
    // Through a partitioned parent, the server replaces even an internal trigger.
    let replaces_ours = !triggers::find(Scope::Object(Object::Trigger(oid))).is_empty();
    if (replaces_ours || triggers::has_our_function(&new)) && !acl::owns(new.relation) {
        let refusal = error::not_owner(&catalog::relation_name(new.relation).unwrap_or_default());
        return Err(refusal.because("Only the owner may create or replace a trigger of pg_livesample."));
    } else if replaces_ours {
        changed(Change::Altered(new.relation));
    }
    Ok(())
}

/// The relation that the change is to, if that could be a sampled one.
fn relation_of(change: Change) -> Option<Oid> {
    match change {
        Change::Created(oid) | Change::Altered(oid) | Change::Moved(oid) => Some(oid),
        Change::Refreshed(oid) | Change::Emptying(oid) | Change::ColumnAltered(oid, _) => Some(oid),
        Change::Object { object, .. } | Change::DroppingObject(object) => {
            markers::find(Scope::Object(object)).pop().map(|marker| marker.relation)
        }
        Change::Dropped(_) | Change::DroppingDatabase(_) | Change::DroppedExtension => None,
        Change::LabelDeclined(_) | Change::Revoked | Change::Retyping => None,
    }
}

/// Reads no catalog, as one may be half rewritten, but for a marker that is about to go.
pub fn changed(change: Change) {
    if let Change::DroppingObject(_) = change {
        return relation_of(change).map(Change::Altered).into_iter().for_each(changed);
    }
    if let Change::DroppingDatabase(database) = change {
        // WITH (FORCE) fails if it finds a process that its user may not end.
        background::evict(database);
    }
    let relevant = match change {
        Change::Dropped(oid) => shared::directory::find(oid).is_some() || empties_on_commit(oid),
        Change::Object { .. } => !LOG.with(|log| log.our_own),
        _ => true,
    };
    if relevant && (!server::is_upgrading() || matches!(change, Change::Object { .. })) {
        note(Note::Pending(change));
    }
}

pub fn as_our_own<R>(body: impl FnOnce() -> R) -> R {
    transaction::take_interest();
    LOG.with(|log| log.our_own = true);
    let result = body();
    LOG.with(|log| log.our_own = false);
    result
}

/// Takes what the directory answered when asked for the relation's entry.
pub fn note_entry(relation: &Relation, entry: Option<(Handle, bool)>) {
    match entry {
        Some((_, true)) => note(Note::Added(relation.oid())),
        Some((_, false)) => {}
        None if relation.is_temporary() => LOG.with(|log| log.await_entry(relation.oid())),
        None => note(Note::Unplaced(relation.oid())),
    }
}

/// Gives entries to the temporary tables that were left without, as far as there is room now.
pub fn place_temporary_tables() {
    let directory = &shared::get().directory;
    if LOG.with(|log| log.unplaced.is_empty()) || directory.is_full() {
        return;
    }
    for oid in LOG.with(|log| log.unplaced.clone()) {
        if let Some(relation) = Relation::open_briefly(oid, Lock::AccessShare)
            && let Some(Registration { size, complete: true, .. }) = Registration::of(&relation)
            && shared::directory::find(oid).is_none()
        {
            // Asking first spares every commit the directory's lock while the owner is over its quota.
            if !directory.has_room_for(&relation) {
                continue;
            }
            let Some(entry) = directory.ensure(&relation, size) else { continue };
            note_entry(&relation, Some(entry));
        }
        LOG.with(|log| log.unplaced.retain(|&table| table != oid));
        note(Note::Delisted(oid));
    }
}

pub fn empties_on_commit(relation: Oid) -> bool {
    LOG.with(|log| log.emptying.contains(&relation))
}

pub fn starting(need: Need) -> usize {
    match need {
        Need::Nothing => {}
        Need::DatabaseAlone(database) => {
            transaction::take_interest();
            shared::get().signals.reserve_database(database.into());
            LOG.with(|log| log.reserved_at = Some(transaction::depth()));
        }
        Need::ExtensionDroppable => snapshot::with_active(markers::tie_all),
    }
    LOG.with(|log| log.notes.len())
}

/// Acts on the changes from `first` on. Earlier ones are those of an enclosing statement, which is still at work.
pub fn finished(first: usize) -> Result<()> {
    let mut changes = Vec::new();
    LOG.with(|log| {
        for (_, note) in log.notes.iter_mut().skip(first) {
            match *note {
                Note::Pending(Change::Dropped(_) | Change::DroppingDatabase(_)) => {}
                Note::Pending(change) => {
                    changes.push(change);
                    *note = Note::Done;
                }
                _ => {}
            }
        }
    });
    if changes.is_empty() {
        return Ok(());
    }
    transaction::advance();
    if !changes.contains(&Change::Retyping) {
        changes.retain(|change| !matches!(change, Change::ColumnAltered(..)));
    }
    let mut seen = FxHashSet::default();
    changes.into_iter().filter(|&change| seen.insert(change)).try_for_each(follow)
}

fn follow(change: Change) -> Result<()> {
    match change {
        Change::Revoked => snapshot::with_active(markers::restore_privileges),
        Change::DroppedExtension => snapshot::with_active(super::labels::remove_if_uninstalled),
        Change::LabelDeclined(on) => snapshot::with_active(|| on.set(None)),
        Change::Object { object: Object::Trigger(oid), created: true } => {
            snapshot::with_active(|| triggers::adopt(oid))
        }
        _ => {}
    }
    let Some(oid) = relation_of(change).filter(|&oid| catalog::kind(oid) != Kind::Other) else { return Ok(()) };
    if change == Change::Altered(oid) && shared::directory::find(oid).is_none() && markers::on(oid).is_empty() {
        return Ok(());
    }
    let Some(relation) = Relation::open_briefly(oid, Lock::AccessShare) else { return Ok(()) };
    match change {
        _ if server::is_upgrading() => snapshot::with_active(|| as_our_own(|| markers::repair(&relation))),
        Change::ColumnAltered(_, column) => snapshot::with_active(|| super::sketches::follow_type(&relation, column)),
        Change::Emptying(_) => LOG.with(|log| log.emptying.push(oid)),
        Change::Created(_) | Change::Moved(_) => {
            if change == Change::Created(oid) {
                snapshot::with_active(|| markers::remove_copies(&relation));
            }
            snapshot::with_active(|| follow_parents(&relation))?;
            let automatic =
                matches!(change, Change::Created(_)) && settings::AUTO.get() && !server::is_creating_extension();
            if automatic
                && relation.kind() != Kind::MaterializedView
                && registration::check_supported(&relation).is_ok()
                && Registration::of(&relation).is_none()
                && catalog::extension().is_some()
            {
                snapshot::with_active(|| super::enable(&relation, None, IfFull::Warn))?;
            }
        }
        _ => {
            note(Note::Touched(oid));
            if change == Change::Altered(oid) {
                let stay =
                    || markers::on(relation.oid()).iter().for_each(|marker| statistics::stay_with(marker, &relation));
                snapshot::with_active(|| as_our_own(stay));
            }
            let redraw = matches!(change, Change::Refreshed(_) | Change::Object { created: true, .. });
            snapshot::with_active(|| follow_table(&relation, redraw))?;
        }
    }
    Ok(())
}

/// A table is sampled for as long as one of its parents is.
fn follow_parents(root: &Relation) -> Result<()> {
    let from_parents = |member: Oid| {
        catalog::inheritance(Some(member))
            .into_iter()
            .find_map(|(_, parent)| Some((parent, Registration::by_oid(parent)?)))
    };
    if from_parents(root.oid()).is_none() && Registration::of(root).is_none_or(|own| !own.inherited) {
        return Ok(());
    }
    for member in root.family(Lock::ShareRowExclusive).into_iter().filter_map(|oid| Relation::open(oid, Lock::Held)) {
        match (from_parents(member.oid()), Registration::of(&member)) {
            (Some((parent, Registration { size, .. })), None)
                if registration::check_supported_or_shard(&member).is_ok() =>
            {
                super::register(&member, size, true, IfFull::Warn)?;
                if let Some(parent) = Relation::open(parent, Lock::AccessShare) {
                    super::sketch(&[member], &parent, &registration::sketched_columns(&parent), IfFull::Warn)?;
                }
            }
            (None, Some(own)) if own.inherited => super::unregister(member.oid()),
            _ => {}
        }
    }
    Ok(())
}

fn follow_table(relation: &Relation, redraw: bool) -> Result<()> {
    if relation.kind().has_rows() && !relation.is_heap() && relation.excludes_writers() {
        super::unregister(relation.oid());
    }
    let Some(registration) = Registration::of(relation).filter(|registration| registration.complete) else {
        return Ok(());
    };
    if let Some(handle) = shared::directory::find(relation.oid()) {
        // Its columns may have changed.
        handle.entry.poked.set(1);
    }
    if registration::is_shard(relation) {
        as_our_own(|| markers::repair(relation));
        super::enter_shard(relation, registration.size);
    } else if relation.excludes_writers() {
        as_our_own(|| markers::repair(relation));
        let rewritten = capture::filenode(relation.oid()).is_some_and(|filenode| filenode != relation.filenode());
        if (redraw || rewritten) && registration::check_supported(relation).is_ok() {
            super::draw(relation, registration.size, IfFull::Warn)?;
        }
    } else if redraw && relation.kind().has_rows() {
        // A restore has marked a materialized view, under too weak a lock to draw here. The entry calls the worker.
        as_our_own(|| markers::repair(relation));
        note_entry(relation, shared::get().directory.ensure(relation, registration.size));
    }
    Ok(())
}

/// VACUUM FULL and CLUSTER commit before their statement ends, and `sample_disable` is no DDL statement at all.
pub fn before_commit(event: Event) -> Result<()> {
    // The server refuses to prepare a transaction that has opened a temporary table.
    if matches!(event, Event::PreCommit) {
        place_temporary_tables();
    }
    if LOG.with(|log| log.notes.is_empty()) {
        return Ok(());
    }
    finished(0)?;
    let touched: FxHashSet<Oid> = LOG.with(|log| {
        let relation = |&(_, note): &(u32, Note)| match note {
            Note::Touched(oid) | Note::Added(oid) | Note::Pending(Change::Dropped(oid)) => Some(oid),
            _ => None,
        };
        log.notes.iter().filter_map(relation).collect()
    });
    let is_sampled = |oid| {
        Registration::by_oid(oid).is_some_and(|registration| registration.complete)
            && Relation::open(oid, Lock::AccessShare)
                .is_some_and(|relation| registration::check_supported_or_shard(&relation).is_ok())
    };
    let unregistered: Vec<Oid> = touched.into_iter().filter(|&oid| !is_sampled(oid)).collect();
    LOG.with(|log| log.unregistered.extend(unregistered));
    Ok(())
}

/// The relations whose entries a worker must compare with the catalogs, if this transaction commits without us.
pub fn in_doubt() -> Vec<Oid> {
    let unplaced = |&(_, note): &(u32, Note)| if let Note::Unplaced(oid) = note { Some(oid) } else { None };
    LOG.with(|log| log.notes.iter().filter_map(unplaced).chain(log.unregistered.iter().copied()).collect())
}

pub fn after_subtransaction(depth: u32, committed: bool) {
    LOG.with(|log| {
        if log.reserved_at.take_if(|reserved_at| *reserved_at >= depth).is_some() {
            shared::get().signals.release_database();
        }
        let first = log.notes.partition_point(|&(noted_at, _)| noted_at < depth);
        if committed {
            log.notes[first..].iter_mut().for_each(|(noted_at, _)| *noted_at = depth - 1);
        } else {
            log.notes.split_off(first).into_iter().for_each(|(_, note)| log.roll_back(note));
            log.our_own = false;
        }
    });
}

pub fn after_transaction(event: Event) {
    let shared = shared::get();
    LOG.with(|log| {
        for (_, note) in std::mem::take(&mut log.notes) {
            match (event, note) {
                (Event::Abort, _) => log.roll_back(note),
                (Event::Commit, Note::Unplaced(_)) => shared.signals.request_survey(),
                // ON COMMIT DROP comes after `before_commit`.
                (Event::Commit, Note::Pending(Change::Dropped(oid))) => {
                    shared.directory.remove(Key::of(oid));
                    log.emptying.retain(|&table| table != oid);
                }
                (Event::Commit, Note::Pending(Change::DroppingDatabase(database))) => {
                    shared
                        .directory
                        .in_database(database.into())
                        .iter()
                        .for_each(|handle| shared.directory.remove(handle.key));
                }
                _ => {}
            }
        }
        for oid in std::mem::take(&mut log.unregistered).into_iter().filter(|_| matches!(event, Event::Commit)) {
            shared.directory.remove(Key::of(oid));
        }
        if log.reserved_at.take().is_some() {
            shared.signals.release_database();
        }
        log.our_own = false;
    });
}
