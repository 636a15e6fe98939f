//! The transactions that are between staging their writes and confirming them, for a redraw to reckon with.

use crate::pg::shmem::Region;
use crate::pg::transaction::Xid;
use crate::pg::{background, server};
use livesample_core::Word;
use livesample_core::tuning::maintenance::MAX_WAIT_FOR_COMMITS;
use std::sync::atomic::{Ordering, fence};
use std::time::Duration;

/// A cache line for each backend, which only it writes.
#[derive(Default)]
#[repr(align(64))]
struct Committing(Word);

pub struct Commits(&'static [Committing]);

impl Commits {
    pub fn bytes() -> usize {
        server::max_backends() * size_of::<Committing>()
    }

    pub fn new(region: &mut Region) -> Commits {
        Commits(region.array(server::max_backends(), Committing::default))
    }

    /// Either a redraw will wait for this commit, or the commit will see that redraw's epoch.
    pub fn begin(&self, xid: Xid) {
        self.0[server::backend_number()].0.set(xid.into());
        fence(Ordering::SeqCst);
    }

    pub fn end(&self) {
        self.0[server::backend_number()].0.set(0);
    }

    pub fn xids(&self) -> impl Iterator<Item = Xid> {
        self.0.iter().map(|marker| marker.0.get() as Xid).filter(|&xid| xid != 0)
    }

    /// Waits for the commits that have begun by now.
    pub fn drain(&self) {
        fence(Ordering::SeqCst);
        let begun: Vec<(&Word, u64)> = self.0.iter().map(|marker| (&marker.0, marker.0.get())).collect();
        let deadline = server::now() + MAX_WAIT_FOR_COMMITS;
        while begun.iter().any(|&(marker, xid)| xid != 0 && marker.get() == xid) && server::now() < deadline {
            background::sleep(Duration::from_millis(1));
        }
    }
}
