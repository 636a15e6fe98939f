//! The order in which to read all pages of a table, so as to ride along with others' scans of it (thesis 6.1.2).
//!
//! A scan of a large table keeps only its last few pages in the cache, and tells now and then where it is. A pass reads the
//! pages that a scan has just left, and the others from the table's start while no scan is moving. The scans know nothing
//! of this, and so cannot be held up by it. The order never depends on what the pages hold.

use crate::bitmap::Bitmap;
use crate::tuning::Micros;
use crate::tuning::maintenance::{MAX_STANDSTILL, PAGES_PER_REPORT, PATIENCE_PER_PAGE};
use std::ops::Range;

/// The scans that others make of the table.
pub trait Scans {
    /// The page that one last said it would read next. It stays there when none is running.
    fn position(&mut self) -> u32;
    /// Waits a moment, and tells how long that took.
    fn pause(&mut self) -> Micros;
}

pub struct Pass {
    pages: u32,
    read: Bitmap,
    /// The pages to read before asking for the position again.
    batch: Range<u32>,
    /// All pages before this one have been in a batch.
    own_position: u32,
    scan_position: u32,
    /// How much longer to wait for scans, in all. They earn that with each page that they spare.
    patience: Micros,
    /// The time waited since the position last changed.
    standstill: Micros,
}

impl Pass {
    pub fn new(pages: u32, scans: &mut impl Scans) -> Pass {
        let read = Bitmap::empty(pages as usize);
        Pass { pages, read, batch: 0..0, own_position: 0, scan_position: scans.position(), patience: 0, standstill: 0 }
    }

    /// Gives each page once.
    pub fn next(&mut self, scans: &mut impl Scans) -> Option<u32> {
        loop {
            if let Some(page) = self.batch.find(|&page| !self.read.contains(page as usize)) {
                self.read.insert(page as usize);
                return Some(page);
            } else if self.own_position == self.pages {
                return None;
            }
            let position = scans.position();
            if position != self.scan_position {
                self.follow(position);
            } else if self.is_worth_waiting() {
                let waited = scans.pause();
                self.patience -= waited;
                self.standstill += waited;
            } else {
                self.batch = self.own_position..self.own_position.saturating_add(PAGES_PER_REPORT).min(self.pages);
                self.own_position = self.batch.end;
            }
        }
    }

    /// Whether the scan should soon read a page that is wanted. It may first have to pass those that this pass began with.
    fn is_worth_waiting(&self) -> bool {
        let wanted = self.scan_position.max(self.own_position);
        let needed = Micros::from(wanted - self.scan_position) * PATIENCE_PER_PAGE;
        self.is_unread(wanted) && self.patience > needed && self.standstill < MAX_STANDSTILL
    }

    fn is_unread(&self, page: u32) -> bool {
        page < self.pages && !self.read.contains(page as usize)
    }

    /// The position goes back when a scan wraps around, and when several take turns to tell theirs.
    fn follow(&mut self, position: u32) {
        let first = self.scan_position.min(position.saturating_sub(PAGES_PER_REPORT));
        self.scan_position = position;
        self.batch = first..position.min(self.pages);
        let spared = self.batch.clone().filter(|&page| self.is_unread(page)).count();
        self.patience += spared as Micros * PATIENCE_PER_PAGE;
        self.standstill = 0;
    }
}
