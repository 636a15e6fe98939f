//! Drawing a shared sample anew without holding anyone up. The core crate's `redraw` module has the protocol.

use super::Reason;
use super::reading::{Yielding, cut};
use super::sketches::{SketchCount, joins_row_count};
use crate::pg::heap::Heap;
use crate::pg::{Lock, Readable, Relation, server};
use crate::rows;
use crate::shared::{self, Handle};
use livesample_core::sample::{Cut, Fate};
use livesample_core::tuning::maintenance::{
    MAX_REDRAW_REST, MAX_SETTLING_ROUNDS, MAX_WAIT_FOR_PREPARED, PAUSE_AFTER_ERROR, REST,
};
use livesample_core::{Random, Tid, olken};
use rand::SeedableRng;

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

    let mut sketches =
        (reason == Reason::Count && joins_row_count(handle)).then(|| SketchCount::begin(handle)).flatten();
    let requests = entry.wants_redraw.get();
    let (cut, snapshot) = cut(|snapshot| handle.sample.cut(size, snapshot))?;
    let mut claim = Claim { handle, cut, installed: false };
    entry.drawer.set(server::pid() as u64);
    entry.progress.set(0.0);
    let mut pages = Yielding::new(handle, relation, &snapshot);
    let drawn = match (&mut sketches, reason) {
        (Some(count), _) => olken::scan(&mut AlsoSketching { pages: &mut pages, count }, size, rng),
        (None, Reason::Count) => olken::scan(&mut pages, size, rng),
        (None, _) => super::draw::draw(&mut pages, size, rng),
    }?;
    if let Some(count) = sketches {
        count.finish();
    }
    let relation = pages.relation?;

    let heap = Heap::new(Readable::for_upkeep(&relation)).through(pages.ring);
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

/// Every page, and each for the sketches too while it is in the cache.
struct AlsoSketching<'p, 'a, 'h> {
    pages: &'p mut Yielding<'a>,
    count: &'p mut SketchCount<'h>,
}

impl olken::PageSource for AlsoSketching<'_, '_, '_> {
    fn count(&self) -> u32 {
        self.pages.count()
    }

    fn max_rows(&self) -> usize {
        self.pages.max_rows()
    }

    fn page_at(&mut self, turn: u32) -> Option<u32> {
        self.pages.page_at(turn)
    }

    fn visible(&mut self, page: u32) -> Option<&[u16]> {
        self.count.add_page(self.pages, page)?;
        self.pages.visible(page)
    }
}
