//! Which FROM items are joined to which, and in what orders walks may visit them.

use super::super::evidence::Declined;
use super::super::level::QueryLevel;
use crate::pg::expr::Var;
use crate::pg::planner::{JoinKind, Rel};
use livesample_core::tuning::planner::{FAN_OUT_VARIANCE, FIRST_WALKS, WALK_GROWTH};

/// A set of FROM items, with a bit for each by its position.
pub type Relids = u64;

pub fn positions(set: Relids) -> impl Iterator<Item = usize> + Clone {
    (0..Relids::BITS as usize).filter(move |&at| set & 1 << at != 0)
}

struct Special {
    kind: JoinKind,
    left: Relids,
    right: Relids,
}

pub struct JoinGraph<'p> {
    pub rels: Vec<Rel<'p>>,
    neighbours: Vec<Relids>,
    specials: Vec<Special>,
    /// For each one, those neighbours whose rows have one match in it at most.
    unique_for: Vec<Relids>,
    /// Each one's rows before and after its filter.
    tuples: Vec<f64>,
    rows: Vec<f64>,
}

/// One step of a walk.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Edge {
    pub to: usize,
    pub kind: JoinKind,
}

impl<'p> JoinGraph<'p> {
    /// `None` if it has more FROM items than a set has bits.
    pub fn new(level: &QueryLevel<'p>) -> Option<Self> {
        let root = level.root;
        let rels: Vec<Rel> = root.base_rels().collect();
        if rels.is_empty() || rels.len() > Relids::BITS as usize {
            return None;
        }
        let mut graph = JoinGraph {
            neighbours: vec![0; rels.len()],
            unique_for: vec![0; rels.len()],
            tuples: rels.iter().map(|&rel| root.tuples(rel).max(1.0)).collect(),
            rows: rels.iter().map(|&rel| level.rows(rel).max(0.5)).collect(),
            specials: Vec::new(),
            rels,
        };
        for one in 0..graph.rels.len() {
            for other in (0..one).filter(|&other| root.are_related(graph.rels[one], graph.rels[other])) {
                let clauses = root.join_clauses(&[graph.rels[one].number()], graph.rels[other]);
                // A clause may relate the two only together with a third.
                if clauses.is_empty() {
                    continue;
                }
                let keys = clauses.iter().filter(|clause| clause.is_equality()).flat_map(|clause| clause.expr().vars());
                let keys: Vec<Var> = keys.collect();
                for (from, to) in [(one, other), (other, one)] {
                    graph.neighbours[to] |= 1 << from;
                    graph.unique_for[to] |= Relids::from(graph.rels[to].has_unique_key(&keys)) << from;
                }
            }
        }
        for join in root.special_joins() {
            graph.specials.push(Special {
                kind: join.kind,
                left: graph.set(&join.left),
                right: graph.set(&join.right),
            });
        }
        Some(graph)
    }

    pub fn set(&self, numbers: &[u32]) -> Relids {
        let members = self.rels.iter().enumerate().filter(|(_, rel)| numbers.contains(&rel.number()));
        members.fold(0, |set, (at, _)| set | 1 << at)
    }

    pub fn all(&self) -> Relids {
        Relids::MAX >> (Relids::BITS as usize - self.rels.len())
    }

    pub fn numbers(&self, set: Relids) -> Vec<u32> {
        positions(set).map(|at| self.rels[at].number()).collect()
    }

    /// The outer, semi and anti joins that are made within a set.
    fn specials_in(&self, set: Relids) -> impl Iterator<Item = &Special> + Clone {
        self.specials.iter().filter(move |join| set & join.right != 0 && set & !join.right != 0)
    }

    /// The two sides, if the set is nothing but a full join of two FROM items.
    pub fn full_join(&self, set: Relids) -> Option<[usize; 2]> {
        let join = self.specials_in(set).find(|join| join.kind == JoinKind::Full && join.left | join.right == set)?;
        (set.count_ones() == 2).then(|| [join.left, join.right].map(|side| side.trailing_zeros() as usize))
    }

    /// Those that walks may start from.
    pub fn starts(&self, set: Relids) -> Result<Vec<usize>, Declined> {
        let specials = self.specials_in(set);
        let is_walkable =
            |join: &Special| join.kind != JoinKind::Full && join.right.count_ones() == 1 && join.left & !set == 0;
        if !specials.clone().all(is_walkable) {
            return Err(Declined::JoinShape);
        }
        Ok(positions(specials.fold(set, |starts, join| starts & !join.right)).collect())
    }

    /// The order in which to visit the rest of a set, and how many walks that seems to need for the precision that one would
    /// give on a single table. Steps that end walks come early, so that later ones have fewer to take.
    pub fn route(&self, start: usize, set: Relids) -> Result<(Vec<Edge>, f64), Declined> {
        let mut visited: Relids = 1 << start;
        let mut route = Vec::new();
        // A start with few rows can be walked from all of them.
        let mut variance = (self.rows[start] / (FIRST_WALKS * WALK_GROWTH) as f64).min(1.0);
        while visited != set {
            let edge = |to: usize| match self.specials_in(set).find(|join| join.right == 1 << to) {
                Some(join) => (join.left & !visited == 0).then_some(Edge { to, kind: join.kind }),
                None => Some(Edge { to, kind: JoinKind::Inner }),
            };
            let order = |edge: &Edge| {
                let is_cross_join = self.neighbours[edge.to] & visited == 0;
                let Matches { mean, are_many } = self.matches(visited, edge.to);
                (is_cross_join, edge.kind != JoinKind::Inner, are_many && mean >= 1.0, mean.to_bits())
            };
            let next = positions(set & !visited).filter_map(edge).min_by_key(order).ok_or(Declined::JoinShape)?;
            let Matches { mean, are_many } = self.matches(visited, next.to);
            let survival = if next.kind == JoinKind::Inner { mean.min(1.0) } else { 1.0 };
            variance *= if are_many { FAN_OUT_VARIANCE } else { 1.0 } / survival;
            visited |= 1 << next.to;
            route.push(next);
        }
        Ok((route, variance))
    }

    /// Whether a unique index shows which way some join of it goes, so that the lack of one means something too.
    fn has_key(&self, at: usize) -> bool {
        self.rels[at].has_unique_index()
    }

    /// A guess from the tables' sizes, which takes each join to follow a foreign key to a unique one, or else to the smaller
    /// table.
    fn matches(&self, visited: Relids, to: usize) -> Matches {
        let passing = self.rows[to] / self.tuples[to];
        let from_one = |from: usize| {
            let is_unique = |of: usize, by: usize| self.unique_for[of] & 1 << by != 0;
            match (is_unique(to, from), is_unique(from, to)) {
                (true, false) => Matches { mean: passing, are_many: false },
                (false, false) if self.tuples[to] <= self.tuples[from] => {
                    Matches { mean: passing, are_many: self.has_key(from) || self.has_key(to) }
                }
                (is_unique, _) => Matches { mean: self.rows[to] / self.tuples[from], are_many: !is_unique },
            }
        };
        let all = positions(self.neighbours[to] & visited).map(from_one);
        let fewest = all.min_by_key(|matches| (matches.are_many, matches.mean.to_bits()));
        fewest.unwrap_or(Matches { mean: self.rows[to], are_many: false })
    }
}

/// What a walk is to expect of a table.
struct Matches {
    mean: f64,
    /// Whether some walks may have far more than others.
    are_many: bool,
}
