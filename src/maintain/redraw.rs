//! Drawing a shared sample anew without holding anyone up. The core crate's `redraw` module has the protocol.

use super::Reason;
use crate::pg::heap::{self, Heap, Ring};
use crate::pg::relation::Visit;
use crate::pg::{Lock, Relation, Snapshot, background, server};
use crate::rows;
use crate::shared::{self, Handle};
use livesample_core::olken;
use livesample_core::sample::{Cut, Fate};
use livesample_core::tuning::maintenance::{
    MAX_CUT_ATTEMPTS, MAX_LOCK_ATTEMPTS, MAX_REDRAW_REST, MAX_SETTLING_ROUNDS, MAX_WAIT_FOR_PREPARED, PAGES_PER_LOCK,
    PAUSE_AFTER_ERROR, REST,
};
use livesample_core::{Random, Tid};
use rand::SeedableRng;
use std::time::Duration;

/// Ends the redraw in shared memory, after an error too. A terminated process leaves its ID in the entry instead.
struct Claim<'h> {
    handle: &'h Handle,
    cut: Cut,
    installed: bool,
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        if self.installed {
            self.handle.sample.settled();
        } else {
            self.handle.sample.abandon(self.cut);
        }
        if self.handle.entry.drawer.get() == server::pid() as u64 {
            self.handle.entry.drawer.set(0);
        }
    }
}

/// False if it could not be done now.
pub fn redraw(handle: &Handle, reason: Reason) -> bool {
    let entry = handle.entry;
    let started = server::now();
    // An error leaves this pause in force.
    entry.redraw_after.set(started + PAUSE_AFTER_ERROR);
    let had_sample = entry.drawn_at.get() != 0;
    let done = try_redraw(handle, reason).is_some();
    if done {
        match reason {
            Reason::Refill => entry.refills.add(1),
            Reason::Rebuild => entry.rebuilds.add(had_sample.into()),
            Reason::Count => 0,
        };
    }
    if handle.sample.is_starved() {
        entry.free_when_starved.set(shared::get().arena.free_bytes() as u64);
    } else {
        // A count is next where one is wanted, and a table that was only busy can be tried again.
        let rest = if done && super::redraw_reason(handle) == Some(Reason::Count) { 0 } else { REST };
        entry.redraw_after.set(server::now() + (rest * (server::now() - started)).min(MAX_REDRAW_REST));
    }
    done
}

fn try_redraw(handle: &Handle, reason: Reason) -> Option<()> {
    let entry = handle.entry;
    let rng = &mut Random::from_os_rng();
    let relation = Relation::visit(handle.key.relation.into(), Lock::AccessShare).open()?;
    crate::registration::check_supported(&relation).ok().filter(|()| relation.is_readable())?;
    let size = entry.size.get() as usize;
    // Do not read a large table for a sample that there is no room for.
    let fills_sample = relation.blocks() as usize >= size;
    if fills_sample && !handle.sample.reserve(size) {
        return None;
    }
    await_recovered_writers(&relation);

    let requests = entry.wants_redraw.get();
    let (cut, snapshot) = cut(|snapshot| handle.sample.cut(size, snapshot))?;
    let mut claim = Claim { handle, cut, installed: false };
    entry.drawer.set(server::pid() as u64);
    entry.progress.set(0.0);
    let mut pages = Yielding::new(handle, relation, &snapshot);
    let drawn = match reason {
        Reason::Count => olken::scan(&mut pages, size, rng),
        _ => super::draw::draw(&mut pages, size, rng),
    }?;
    let relation = pages.relation?;

    let heap = Heap::new(&relation).through(pages.ring);
    let standby = server::is_standby();
    let latest = |tid: Tid| match heap.fate(tid).0 {
        Fate::Moved(tid) => Some(tid),
        Fate::Gone => None,
        Fate::Live | Fate::Contested => Some(tid),
    };
    let mut tids = drawn.tids;
    tids.sort_unstable();
    let counted = if drawn.exact { Some(drawn.rows) } else { cut.rows };
    let exact = counted.is_some() && !standby;
    let tids = tids.into_iter().map(latest).collect();
    entry.drawn_on_request.set((requests > 0).into());
    claim.installed = handle.sample.install(cut, tids, counted.unwrap_or(drawn.rows), exact, rng);
    if !claim.installed {
        return None;
    }
    entry.wants_redraw.add(-(requests as i64));
    handle.note_draw(pages.filenode);
    if standby {
        entry.standby_look.set(super::verify::look(&relation, &snapshot));
    }

    // The snapshot, still held, keeps the versions that lead from a drawn row to its latest from being pruned.
    let deadline = server::now() + MAX_WAIT_FOR_PREPARED;
    for round in 1..=MAX_SETTLING_ROUNDS {
        shared::get().commits.drain();
        shared::get().prepared.drain(handle.key, deadline);
        if !rows::settle(&relation, handle).any_moved && round >= 2 {
            break;
        }
    }
    Some(())
}

/// Nothing is known of a transaction that was prepared before the server started, except that it will spoil the sample.
fn await_recovered_writers(relation: &Relation) {
    let prepared = &shared::get().prepared;
    for xid in relation.recovered_writers().into_iter().filter(|&xid| prepared.xids().all(|parked| parked != xid)) {
        prepared.park_unknown(xid);
    }
}

/// Has `begin` take a snapshot that sees only confirmed commits.
pub(super) fn cut<C>(begin: impl Fn(&mut dyn FnMut() -> Option<Snapshot>) -> Option<C>) -> Option<C> {
    let shared = shared::get();
    for _ in 0..MAX_CUT_ATTEMPTS {
        shared.prepared.resolve_ended();
        let mut overtaken = false;
        let cut = begin(&mut || {
            let snapshot = Snapshot::committed();
            overtaken = shared.commits.xids().chain(shared.prepared.xids()).any(|xid| snapshot.follows(xid));
            (!overtaken).then_some(snapshot)
        });
        if !overtaken {
            return cut;
        }
        background::sleep(Duration::from_millis(1));
    }
    None
}

/// A table's pages under a lock that is given up every so often, so that a migration waits for moments, not for a scan.
pub(super) struct Yielding<'a> {
    handle: &'a Handle,
    filenode: u32,
    count: u32,
    max_rows: usize,
    snapshot: &'a Snapshot,
    pub relation: Option<Relation>,
    ring: Ring,
    read: u32,
    offsets: Vec<u16>,
}

impl<'a> Yielding<'a> {
    pub fn new(handle: &'a Handle, relation: Relation, snapshot: &'a Snapshot) -> Self {
        let filenode = relation.filenode();
        let count = relation.blocks();
        let max_rows = heap::max_rows(&relation);
        let relation = Some(relation);
        let ring = Ring::default();
        Yielding { handle, filenode, count, max_rows, snapshot, relation, ring, read: 0, offsets: Vec::new() }
    }

    fn relock(&mut self) -> Option<()> {
        self.relation = None;
        for _ in 0..MAX_LOCK_ATTEMPTS {
            if shared::signals::must_leave() {
                return None;
            }
            match Relation::visit(self.handle.key.relation.into(), Lock::AccessShare) {
                Visit::Open(relation) => {
                    self.relation = Some(relation).filter(|relation| relation.filenode() == self.filenode);
                    return Some(());
                }
                Visit::Busy => background::sleep(Duration::from_millis(50)),
                Visit::Gone => break,
            }
        }
        None
    }
}

impl olken::PageSource for Yielding<'_> {
    fn count(&self) -> u32 {
        self.count
    }

    fn max_rows(&self) -> usize {
        self.max_rows
    }

    fn visible(&mut self, page: u32) -> Option<&[u16]> {
        self.read += 1;
        if self.read.is_multiple_of(PAGES_PER_LOCK) {
            self.handle.entry.progress.set(f64::from(page) / f64::from(self.count));
            self.relock()?;
        }
        Heap::new(self.relation.as_ref()?).through(self.ring.clone()).visible(page, self.snapshot, &mut self.offsets);
        Some(&self.offsets)
    }
}
