//! What joins a level's relations: its clauses, and its outer, semi and anti joins.

use super::{Clause, JoinKind, Rel, Root};
use crate::{list, version};
use pgrx::pg_sys::{self, JoinType};
use std::ptr::null_mut;

/// `None` for a kind that is another's with its sides swapped, or that makes one side unique first.
pub(super) fn kind_of(kind: JoinType::Type) -> Option<JoinKind> {
    match kind {
        JoinType::JOIN_INNER => Some(JoinKind::Inner),
        JoinType::JOIN_LEFT => Some(JoinKind::Left),
        JoinType::JOIN_SEMI => Some(JoinKind::Semi),
        JoinType::JOIN_ANTI => Some(JoinKind::Anti),
        JoinType::JOIN_FULL => Some(JoinKind::Full),
        _ => None,
    }
}

/// A join that is not an inner one, with the numbers of the relations that each side must have at least.
pub struct SpecialJoin {
    pub kind: JoinKind,
    pub left: Vec<u32>,
    pub right: Vec<u32>,
}

impl<'p> Root<'p> {
    fn special_join_infos(self) -> impl Iterator<Item = &'p pg_sys::SpecialJoinInfo> {
        // SAFETY: this is a list of them.
        unsafe { list::pointers::<pg_sys::SpecialJoinInfo>(self.data().join_info_list).map(|join| &*join) }
    }

    pub fn special_joins(self) -> Vec<SpecialJoin> {
        let describe = |join: &pg_sys::SpecialJoinInfo| SpecialJoin {
            kind: kind_of(join.jointype).unwrap_or(JoinKind::Full),
            left: self.members_of(join.min_lefthand).collect(),
            right: self.members_of(join.min_righthand).collect(),
        };
        self.special_join_infos().map(describe).collect()
    }

    /// The join of the FROM items with these numbers, if the planner has made it. GEQO keeps only those of its best tour.
    pub fn join(self, numbers: &[u32]) -> Option<Rel<'p>> {
        // SAFETY: searches the level's joins for a valid set.
        Rel::of(unsafe { pg_sys::find_join_rel(self.0, self.relids(numbers)) })
    }

    /// Whether some clause relates two FROM items.
    pub fn are_related(self, one: Rel<'p>, other: Rel<'p>) -> bool {
        // SAFETY: both are relations of this level.
        unsafe { version::have_relevant_joinclause(self.0, one.0, other.0) }
    }

    /// The clauses that come to apply when a FROM item is joined to those with these numbers.
    pub fn join_clauses(self, joined: &[u32], rel: Rel<'p>) -> Vec<Clause<'p>> {
        let outer = self.relids(joined);
        let all = self.relids(&[joined, &[rel.number()]].concat());
        // SAFETY: these are valid sets and lists of clauses, and the call is the one that the planner makes for a join.
        unsafe {
            let is_due = |clause: &Clause| pg_sys::bms_is_subset(clause.data().required_relids, all);
            let mut clauses: Vec<Clause> = Vec::new();
            for clause in Clause::all(rel.data().joininfo).filter(is_due) {
                // From 16 on an outer join's clause has a copy for each order that the joins may be made in.
                if !clauses.iter().any(|other| version::are_copies(&other.data(), &clause.data())) {
                    clauses.push(clause);
                }
            }
            clauses.extend(Clause::all(version::implied_equalities(self.0, all, outer, rel.0)));
            clauses
        }
    }

    /// The set of these relations, and from 16 on of the outer joins among them.
    fn relids(self, numbers: &[u32]) -> pg_sys::Relids {
        let has_all = |set| self.members_of(set).all(|number| numbers.contains(&number));
        let formed = self.special_join_infos().filter(|join| has_all(join.min_lefthand) && has_all(join.min_righthand));
        let members = numbers.iter().copied().chain(formed.filter_map(version::outer_join_number));
        // SAFETY: adds to a set of our own.
        members.fold(null_mut(), |set, number| unsafe { pg_sys::bms_add_member(set, number as i32) })
    }
}
