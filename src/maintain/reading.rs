//! Reading a table while its writers go on: the snapshot to read it under, and its pages.

use crate::pg::heap::{self, Heap, Ring};
use crate::pg::relation::Visit;
use crate::pg::synchronized_scan::SynchronizedScans;
use crate::pg::{Lock, Readable, Relation, Snapshot, background};
use crate::shared::{self, Handle};
use livesample_core::olken;
use livesample_core::pass::Pass;
use livesample_core::tuning::maintenance::{MAX_CUT_ATTEMPTS, MAX_LOCK_ATTEMPTS, PAGES_PER_LOCK};
use std::time::Duration;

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
    pub filenode: u32,
    count: u32,
    max_rows: usize,
    snapshot: &'a Snapshot,
    pub relation: Option<Relation>,
    pub ring: Ring,
    read: u32,
    /// The turn of a scan, as opposed to probes.
    turn: Option<u32>,
    /// The order of a scan that others' scans may spare pages.
    pass: Option<Pass>,
    offsets: Vec<u16>,
}

impl<'a> Yielding<'a> {
    pub fn new(handle: &'a Handle, relation: Relation, snapshot: &'a Snapshot) -> Self {
        let filenode = relation.filenode();
        let count = relation.blocks();
        let max_rows = heap::max_rows(&relation);
        let relation = Some(relation);
        let ring = Ring::default();
        Yielding {
            handle,
            filenode,
            count,
            max_rows,
            snapshot,
            relation,
            ring,
            read: 0,
            turn: None,
            pass: None,
            offsets: Vec::new(),
        }
    }

    /// Counts one page as read, and now and then gives up the lock. `None` if the table is not to be had again.
    pub fn advance(&mut self, page: u32) -> Option<()> {
        self.read += 1;
        if self.read.is_multiple_of(PAGES_PER_LOCK) {
            self.handle.entry.progress.set(f64::from(self.turn.unwrap_or(page)) / f64::from(self.count));
            self.relock()?;
        }
        Some(())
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

    fn page_at(&mut self, turn: u32) -> Option<u32> {
        let scans = &mut SynchronizedScans(self.relation.as_ref()?);
        if turn == 0 {
            self.pass = scans.are_possible().then(|| Pass::new(self.count, scans));
        }
        self.turn = Some(turn);
        self.pass.as_mut().map_or(Some(turn), |pass| pass.next(scans))
    }

    fn visible(&mut self, page: u32) -> Option<&[u16]> {
        self.advance(page)?;
        Heap::new(Readable::for_upkeep(self.relation.as_ref()?)).through(self.ring.clone()).visible(
            page,
            self.snapshot,
            &mut self.offsets,
        );
        Some(&self.offsets)
    }
}
