//! The pages of one of a query's relations, numbered through all its members.

use crate::approximate::query::SplitQuery;
use crate::error::Result;
use crate::pg::Snapshot;
use crate::pg::heap::{self, Heap};
use crate::pg::program::Program;
use crate::pg::sample_scan::PageAddress;
use crate::pg::tree::TableReference;
use crate::walk::{Member, NEARBY_WORK, Row};
use livesample_core::Random;
use std::rc::Rc;

/// The work of finding a page's visible rows.
pub const PAGE_WORK: f64 = 3.0;

/// The rows of a page that have passed a filter.
pub struct Read {
    /// The position of the member that has the page.
    pub member: usize,
    pub rows: Vec<Row>,
    /// How many of the page's rows each stands for.
    pub weight: f64,
    pub work: f64,
    /// The page's visible rows, as a share of the most that one can have.
    pub occupancy: f64,
}

pub struct Blocks {
    /// The relation's number in the query.
    pub number: u32,
    /// Those that have any page.
    pub members: Vec<Rc<Member>>,
    ends: Vec<u64>,
    /// The most rows that a page can have.
    max_rows: f64,
}

impl Blocks {
    /// The snapshot has been taken, so that later pages hold nothing that it sees.
    pub fn new(number: u32, members: Vec<Rc<Member>>) -> Blocks {
        let mut blocks = Blocks { number, members: Vec::new(), ends: Vec::new(), max_rows: 1.0 };
        for (count, member) in members.into_iter().map(|member| (member.table().blocks(), member)) {
            if count > 0 {
                blocks.ends.push(blocks.count() + u64::from(count));
                let table = member.table();
                blocks.max_rows = blocks.max_rows.max(heap::max_rows(table) as f64 * table.fill_factor());
                blocks.members.push(member);
            }
        }
        blocks
    }

    /// Those of the table with this number in a query.
    pub fn open(query: &SplitQuery, table: TableReference, number: u32) -> Result<Blocks> {
        Ok(Blocks::new(number, crate::approximate::members(&query.open(table)?, number, table.inherits)?))
    }

    /// The position of the member that has the page, and its number there.
    fn locate(&self, page: u64) -> (usize, u32) {
        let at = self.ends.partition_point(|&end| end <= page);
        (at, (page - at.checked_sub(1).map_or(0, |before| self.ends[before])) as u32)
    }

    pub fn address(&self, page: u64) -> PageAddress {
        let (at, page) = self.locate(page);
        PageAddress { table: self.members[at].table().oid(), page }
    }

    pub fn count(&self) -> u64 {
        self.ends.last().copied().unwrap_or(0)
    }

    /// As [`Read::occupancy`].
    pub fn occupancy(&self, page: u64, snapshot: &Snapshot) -> f64 {
        let ((at, block), mut visible) = (self.locate(page), Vec::new());
        Heap::new(self.members[at].table()).visible(block, snapshot, &mut visible);
        visible.len() as f64 / self.max_rows
    }

    /// Tries the filter on the page's visible rows, or on `most` of them at random.
    pub fn read(&self, page: u64, filter: &mut Program, most: usize, snapshot: &Snapshot, rng: &mut Random) -> Read {
        let (at, block) = self.locate(page);
        let (member, mut rows, mut visible) = (&self.members[at], Vec::new(), 0);
        let choose = |count: usize| {
            visible = count;
            if count <= most { (0..count).collect() } else { rand::seq::index::sample(rng, count, most).into_vec() }
        };
        Heap::new(member.table()).for_some_visible(block, snapshot, choose, |row| {
            if filter.run(|var| row.value(member.column(var).unwrap_or(var.column))).is_true() {
                rows.push(member.row(row.copy()));
            }
        });
        let tried = visible.min(most);
        let (weight, work) = (visible as f64 / tried.max(1) as f64, PAGE_WORK + tried as f64 * NEARBY_WORK);
        Read { member: at, rows, weight, work, occupancy: visible as f64 / self.max_rows }
    }
}
