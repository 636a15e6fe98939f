//! The pages of one of a query's relations, numbered through all its members.

use crate::pg::Snapshot;
use crate::pg::heap::Heap;
use crate::walk::Member;
use livesample_core::Tid;
use std::rc::Rc;

/// The work of finding a page's visible rows.
pub const PAGE_WORK: usize = 3;

pub struct Blocks {
    /// The relation's number in the query.
    pub number: u32,
    /// Those that have any page.
    pub members: Vec<Rc<Member>>,
    ends: Vec<u64>,
}

impl Blocks {
    /// The snapshot has been taken, so that later pages hold nothing that it sees.
    pub fn new(number: u32, members: Vec<Rc<Member>>) -> Blocks {
        let mut blocks = Blocks { number, members: Vec::new(), ends: Vec::new() };
        for (count, member) in members.into_iter().map(|member| (member.relation.blocks(), member)) {
            if count > 0 {
                blocks.ends.push(blocks.count() + u64::from(count));
                blocks.members.push(member);
            }
        }
        blocks
    }

    pub fn count(&self) -> u64 {
        self.ends.last().copied().unwrap_or(0)
    }

    /// The position of the member that has a page, and the page's visible rows.
    pub fn read(&self, page: u64, snapshot: &Snapshot) -> (usize, Vec<Tid>) {
        let member = self.ends.partition_point(|&end| end <= page);
        let block = (page - member.checked_sub(1).map_or(0, |before| self.ends[before])) as u32;
        let mut offsets = Vec::with_capacity(256);
        Heap::new(&self.members[member].relation).visible(block, snapshot, &mut offsets);
        (member, offsets.into_iter().filter_map(|offset| Tid::new(block, offset)).collect())
    }
}
