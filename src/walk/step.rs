//! Taking walks one relation further.

use super::{Access, Row, Walk};
use crate::pg::Snapshot;
use crate::pg::expr::Expr;
use crate::pg::program::Program;
use livesample_core::{Random, Tid};
use rand::Rng;
use rand::seq::IndexedRandom;

#[derive(Clone, Copy, PartialEq)]
pub enum Join {
    Inner,
    Left,
    Semi,
    Anti,
}

/// Of more members than this, an inner join looks in so many at random.
const MOST_MEMBERS: usize = 8;
/// The candidates of a member that are read to learn what share of them match. Up to so many, the count is exact.
const TRIED_FOR_SHARE: usize = 2;
/// The candidates that are read before it is taken that none matches.
const TRIED_FOR_ANY: usize = 24;

pub struct Step {
    join: Join,
    /// One for each member of the relation.
    pub(super) accesses: Vec<Access>,
    /// What a match must meet, and what the joined row must then.
    pub(super) on: Program,
    after: Option<Program>,
    /// The pages and rows read so far.
    pub work: f64,
    /// The candidate that was fetched last for a branch, with its member.
    pub(super) last: Option<(usize, Tid, Option<Row>)>,
    /// Whether any weight so far was left to chance.
    pub guessed: bool,
}

impl Step {
    /// `on` holds the join's conditions and the relation's own filter, and `after` the WHERE clauses above an outer join.
    /// `None` unless it could be told whether there is any match, where the join needs that.
    pub fn new(join: Join, accesses: Vec<Access>, on: &[Expr], after: &[Expr]) -> Option<Step> {
        let complete = accesses.len() <= MOST_MEMBERS && accesses.iter().all(|access| access.weight() <= 1.0);
        let after = (!after.is_empty()).then(|| Program::new(Expr::and(after)));
        (complete || join == Join::Inner).then(|| Step {
            join,
            accesses,
            on: Program::new(Expr::and(on)),
            after,
            work: 0.0,
            last: None,
            guessed: !complete,
        })
    }

    /// The rows that a single match found stands for.
    pub fn least_weight(&self) -> f64 {
        let unvisited = self.accesses.len() as f64 / MOST_MEMBERS as f64;
        self.accesses.iter().map(Access::weight).fold(1.0, f64::max) * unvisited.max(1.0)
    }

    /// The walk with a random one of its matches, or `None` if it ends here.
    pub fn take(&mut self, walk: &Walk, snapshot: &Snapshot, rng: &mut Random) -> Option<Walk> {
        let (members, scale) = self.members(rng);
        let (mut chosen, mut matches) = (None, 0.0);
        for member in members {
            if let Some((row, count)) = self.find(member, walk, snapshot, rng) {
                matches += count;
                if chosen.is_none() || rng.random::<f64>() * matches < count {
                    chosen = Some(row);
                }
            }
        }
        let next = match (self.join, chosen) {
            (Join::Inner | Join::Left, Some(row)) => walk.then(row, matches * scale),
            (Join::Semi, Some(row)) => walk.then(row, 1.0),
            (Join::Left | Join::Anti, None) => walk.clone(),
            (Join::Inner | Join::Semi, None) | (Join::Anti, Some(_)) => return None,
        };
        // The one match stands for the others from here on.
        self.guessed |= next.weight != walk.weight && self.after.is_some();
        self.after.as_mut().is_none_or(|after| after.run(|var| next.value(var)).is_true()).then_some(next)
    }

    /// The members to look in, and how many each stands for.
    pub(super) fn members(&self, rng: &mut Random) -> (impl Iterator<Item = usize> + use<>, f64) {
        let (members, looked_in) = (self.accesses.len(), self.accesses.len().min(MOST_MEMBERS));
        let first = if members > MOST_MEMBERS { rng.random_range(0..members) } else { 0 };
        (
            (0..looked_in).map(move |turn| (first + turn * members / looked_in) % members),
            members as f64 / looked_in as f64,
        )
    }

    /// A random match in one member, and an estimate of how many there are.
    fn find(&mut self, member: usize, walk: &Walk, snapshot: &Snapshot, rng: &mut Random) -> Option<(Row, f64)> {
        self.work += self.accesses[member].seek(Some(walk), rng) as f64;
        let candidates = self.accesses[member].candidates();
        let most = if self.join == Join::Inner { TRIED_FOR_SHARE } else { TRIED_FOR_ANY };
        let tids: Vec<_> = match candidates.listed() {
            Some(all) if all.len() <= 1 => all.to_vec(),
            Some(all) => all.choose_multiple(rng, most).copied().collect(),
            None => (0..most).filter_map(|_| candidates.pick(rng)).collect(),
        };
        let enough = if matches!(self.join, Join::Semi | Join::Anti) { 1 } else { TRIED_FOR_SHARE };
        let (mut chosen, mut passed, mut tried) = (None, 0.0, 0);
        for tid in tids {
            if tried >= enough && chosen.is_some() {
                break;
            }
            tried += 1;
            let Some(row) = candidates.fetch(tid, snapshot) else { continue };
            let value = |var: crate::pg::expr::Var| {
                if var.relation == row.member.number { row.value(var.column) } else { walk.value(var) }
            };
            if self.on.run(value).is_true() {
                let share = candidates.share(&row, walk);
                passed += share;
                if chosen.is_none() || rng.random::<f64>() * passed < share {
                    chosen = Some(row);
                }
            }
        }
        self.work += tried as f64;
        self.guessed |= candidates.count() > tried as f64 && (enough > 1 || chosen.is_none());
        chosen.map(|row| (row, candidates.count() * passed / tried as f64))
    }
}
