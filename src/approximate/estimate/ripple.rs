//! Ripple join (Haas and Hellerstein), for a table that no index leads into.
//!
//! Walks are matched against a hashed sample of its pages, which doubles whenever the walks have done as much work as it
//! took. So the rows joined grow with the square of the work, until the table has been read and the step is an exact one.

use super::blocks::Blocks;
use crate::pg::Snapshot;
use crate::pg::expr::Expr;
use crate::pg::program::Program;
use crate::walk::{Access, NEARBY_WORK, Walk};
use livesample_core::Random;
use livesample_core::estimate::{Draws, Occupancy};
use livesample_core::tuning::estimate::MAX_BYTES;
use rand::Rng;
use rustc_hash::FxHashMap;
use std::rc::Rc;

/// The pages that a sample starts with. A table of no more is simply read.
pub const FIRST_PAGES: u64 = 16;
const BYTES_PER_ROW: usize = 80;

pub struct Ripple<'s> {
    table: Rc<Blocks>,
    filter: Program<'s>,
    /// How many pages have been read, and where a shuffle of them all has put others than their own.
    read: u64,
    shuffled: FxHashMap<u64, u64>,
    rows: usize,
    occupancy: Occupancy,
    pub work: f64,
}

impl<'s> Ripple<'s> {
    /// `filter` is the table's own.
    pub fn new(table: &Rc<Blocks>, filter: &[Expr<'s>]) -> Self {
        let filter = Program::qual(filter);
        Ripple {
            table: table.clone(),
            filter,
            read: 0,
            shuffled: FxHashMap::default(),
            rows: 0,
            occupancy: Occupancy::default(),
            work: 0.0,
        }
    }

    pub fn is_partial(&self) -> bool {
        self.read < self.table.count()
    }

    pub fn can_grow(&self) -> bool {
        self.is_partial() && self.rows * BYTES_PER_ROW < MAX_BYTES / 2
    }

    /// Adds as many pages again to the members' accesses, or fewer if it gets late.
    pub fn grow(&mut self, accesses: &mut [Access], snapshot: &Snapshot, rng: &mut Random, is_late: impl Fn() -> bool) {
        let (count, wanted) = (self.table.count(), (2 * self.read).max(FIRST_PAGES));
        while self.read < wanted.min(count) && (self.read < FIRST_PAGES || !is_late()) {
            let (other, own) = (rng.random_range(self.read..count), self.shuffled.get(&self.read).copied());
            let page = self.shuffled.insert(other, own.unwrap_or(self.read)).unwrap_or(other);
            let read = self.table.read(page, &mut self.filter, usize::MAX, snapshot, rng);
            read.rows.iter().for_each(|row| accesses[read.member].add(row));
            self.read += 1;
            self.occupancy.note(read.occupancy);
            self.rows += read.rows.len();
            self.work += read.work + read.rows.len() as f64 * (1.0 - NEARBY_WORK);
        }
        accesses.iter_mut().for_each(|access| access.weigh(count as f64 / self.read as f64));
    }

    pub fn draws(&self) -> Draws {
        Draws {
            units: self.read,
            share: self.read as f64 / self.table.count() as f64,
            strata: None,
            occupancy: self.occupancy.mean(),
        }
    }

    /// Names the page that a walk went through.
    pub fn unit(&self, walk: &Walk) -> u64 {
        let page = |row: &crate::walk::Row| {
            Some(u64::from(u32::from(row.member.table().oid())) << 32 | u64::from(row.tid()?.block()))
        };
        walk.row(self.table.number).and_then(page).unwrap_or(0)
    }
}
