//! Taking a walk on to several of its matches, so that one look into an index serves them all.

use super::access::Candidates;
use super::{Access, Join, Step, Walk};
use crate::pg::Snapshot;
use crate::pg::expr::{Expr, Var};
use livesample_core::{Random, Tid};
use rand::seq::IndexedRandom;

/// Up to so many candidates are all taken, which leaves nothing to chance. Of more, so many are.
const FEW: usize = 8;
const OF_MANY: usize = 4;
/// The work of a row in a page that has just been read. The time goes mostly into the processor's cache misses.
pub const NEARBY_WORK: f64 = 0.2;

impl Candidates<'_> {
    /// All if there are `few` at most, else `most` at random; and how many candidates each stands for.
    pub fn some(&self, few: usize, most: usize, rng: &mut Random) -> (Vec<Tid>, f64) {
        let tids: Vec<Tid> = match self.listed() {
            Some(all) if all.len() <= few => all.to_vec(),
            Some(all) => all.choose_multiple(rng, most).copied().collect(),
            None => (0..most).filter_map(|_| self.pick(rng)).collect(),
        };
        let weight = self.count() / tids.len().max(1) as f64;
        (tids, weight)
    }
}

impl Step {
    pub fn inner(accesses: Vec<Access>, on: &[Expr]) -> Step {
        Step::new(Join::Inner, accesses, on, &[]).expect("an inner join needs no more than some of the matches")
    }

    pub fn accesses(&mut self) -> &mut [Access] {
        &mut self.accesses
    }

    /// Adds walks that together stand for this one's matches in an inner join: unless `wide`, at most one a member.
    pub fn branch(&mut self, walk: &Walk, wide: bool, snapshot: &Snapshot, rng: &mut Random, walks: &mut Vec<Walk>) {
        let (members, scale) = self.members(rng);
        for member in members {
            self.work += self.accesses[member].seek(Some(walk), rng) as f64;
            let candidates = self.accesses[member].candidates();
            let (tids, weight) = if wide { candidates.some(FEW, OF_MANY, rng) } else { candidates.some(1, 1, rng) };
            for tid in tids {
                let last = self.last.take().filter(|(of, last, _)| *of == member && last.block() == tid.block());
                self.work += if last.is_some() { NEARBY_WORK } else { 1.0 };
                let row = last.filter(|(_, last, _)| *last == tid).map(|(.., row)| row);
                let row = row.unwrap_or_else(|| candidates.fetch(tid, snapshot));
                self.last = Some((member, tid, row.clone()));
                let Some(row) = row else { continue };
                let value =
                    |var: Var| if var.relation == row.member.number { row.value(var.column) } else { walk.value(var) };
                if self.on.run(value).is_true() {
                    walks.push(walk.then(row, weight * scale));
                }
            }
        }
    }

    /// The most that a wide [`Step::branch`] would multiply this walk's weight by.
    pub fn spread(&mut self, walk: &Walk, rng: &mut Random) -> f64 {
        let (members, scale) = self.members(rng);
        let spread = |member: usize| {
            self.accesses[member].seek(Some(walk), rng);
            self.accesses[member].candidates().some(FEW, OF_MANY, rng).1
        };
        scale * members.map(spread).fold(1.0, f64::max)
    }
}
