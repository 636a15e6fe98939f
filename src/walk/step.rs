//! Taking one walk on to some of its matches in an inner join, so that one look into an index serves them all.

use super::{Access, Row, Walk};
use crate::pg::Snapshot;
use crate::pg::expr::Expr;
use crate::pg::program::Program;
use livesample_core::{Random, Tid};

/// Up to so many candidates are all taken, which leaves nothing to chance. Of more, so many are.
const FEW: usize = 8;
const OF_MANY: usize = 4;

/// The work of a row in a page that has just been read. The time goes mostly into the processor's cache misses.
pub const NEARBY_WORK: f64 = 0.2;

pub struct Step<'e> {
    /// One for each member of the relation.
    accesses: Vec<Access<'e>>,
    /// The join's conditions and the relation's own filter.
    on: Program<'e>,
    /// The pages and rows read so far.
    pub work: f64,
    last: Option<Fetched>,
}

/// The candidate that was fetched last.
struct Fetched {
    member: usize,
    tid: Tid,
    row: Option<Row>,
}

impl<'e> Step<'e> {
    pub fn inner(accesses: Vec<Access<'e>>, on: &[Expr<'e>]) -> Self {
        Step { accesses, on: Program::qual(on), work: 0.0, last: None }
    }

    pub fn accesses(&mut self) -> &mut [Access<'e>] {
        &mut self.accesses
    }

    /// Adds walks that together stand for this one's matches: unless `wide`, at most one a member.
    pub fn branch(&mut self, walk: &Walk, wide: bool, snapshot: &Snapshot, rng: &mut Random, walks: &mut Vec<Walk>) {
        let (members, scale) = super::some_members(self.accesses.len(), rng);
        for member in members {
            self.work += self.accesses[member].seek(Some(walk), rng) as f64;
            let candidates = self.accesses[member].candidates();
            let (tids, weight) = if wide { candidates.some(FEW, OF_MANY, rng) } else { candidates.some(1, 1, rng) };
            for tid in tids {
                let nearby = self.last.take().filter(|last| last.member == member && last.tid.block() == tid.block());
                self.work += if nearby.is_some() { NEARBY_WORK } else { 1.0 };
                let row = match nearby {
                    Some(last) if last.tid == tid => last.row,
                    _ => candidates.fetch(tid, snapshot),
                };
                self.last = Some(Fetched { member, tid, row: row.clone() });
                if let Some(row) = row.filter(|row| walk.matches(row, &mut self.on)) {
                    walks.push(walk.then(row, weight * scale));
                }
            }
        }
    }

    /// The most that a wide [`Step::branch`] would multiply this walk's weight by.
    pub fn spread(&mut self, walk: &Walk, rng: &mut Random) -> f64 {
        let (members, scale) = super::some_members(self.accesses.len(), rng);
        let spread = |member: usize| {
            self.accesses[member].seek(Some(walk), rng);
            self.accesses[member].candidates().some(FEW, OF_MANY, rng).1
        };
        scale * members.map(spread).fold(1.0, f64::max)
    }
}
