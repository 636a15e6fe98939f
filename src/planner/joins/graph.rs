//! Which FROM items are joined to which, and in what orders walks may visit them.

use super::super::evidence::Declined;
use super::super::level::QueryLevel;
use crate::pg::planner::{JoinKind, Rel};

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
    /// The share of each one's rows that pass its filter.
    selectivities: Vec<f64>,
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
        if rels.len() > Relids::BITS as usize {
            return None;
        }
        let selectivity = |&rel: &Rel<'p>| level.revised_rows(rel).unwrap_or(rel.rows()) / tuples(level, rel).max(1.0);
        let selectivities = rels.iter().map(selectivity).collect();
        let mut graph = JoinGraph { neighbours: vec![0; rels.len()], rels, specials: Vec::new(), selectivities };
        for one in 0..graph.rels.len() {
            for other in (0..one).filter(|&other| root.are_related(graph.rels[one], graph.rels[other])) {
                graph.neighbours[one] |= 1 << other;
                graph.neighbours[other] |= 1 << one;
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

    /// The order in which to visit the rest of a set. Filters come early, so that later steps have fewer walks to take.
    pub fn route(&self, start: usize, set: Relids) -> Result<Vec<Edge>, Declined> {
        let mut visited: Relids = 1 << start;
        let mut route = Vec::new();
        while visited != set {
            let edge = |to: usize| match self.specials_in(set).find(|join| join.right == 1 << to) {
                Some(join) => (join.left & !visited == 0).then_some(Edge { to, kind: join.kind }),
                None => Some(Edge { to, kind: JoinKind::Inner }),
            };
            let order = |edge: &Edge| {
                let is_cross_join = self.neighbours[edge.to] & visited == 0;
                (is_cross_join, edge.kind != JoinKind::Inner, self.selectivities[edge.to].to_bits())
            };
            let next = positions(set & !visited).filter_map(edge).min_by_key(order).ok_or(Declined::JoinShape)?;
            visited |= 1 << next.to;
            route.push(next);
        }
        Ok(route)
    }

    pub fn selectivity(&self, at: usize) -> f64 {
        self.selectivities[at]
    }
}

/// A FROM item's rows before its filter. Before 18 a parent's own figure is that after it.
pub fn tuples<'p>(level: &QueryLevel<'p>, rel: Rel<'p>) -> f64 {
    level.root.leaves(rel).into_iter().map(Rel::tuples).sum()
}
