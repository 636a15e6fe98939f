//! The planner's search for a join order, and making it again.

use super::fields::set;
use super::repath::SavedPaths;
use super::{Clause, JoinKind, Rel, Root};
use crate::list;
use pgrx::pg_sys::{self, List, RelOptKind};
use std::ptr::null_mut;

/// A list of relations that the planner has joined by themselves. `join_collapse_limit` and full joins make several.
#[derive(Clone, Copy)]
pub(super) struct Problem<'p> {
    pub root: Root<'p>,
    pub inputs: *mut List,
    pub result: Rel<'p>,
    /// The pairs of relations that it made paths for.
    pub pairs: usize,
}

/// The finished search for all joins of a level. Its last problem takes in the results of the others.
pub struct JoinSearch<'p> {
    root: Root<'p>,
    problems: Vec<Problem<'p>>,
}

impl<'p> JoinSearch<'p> {
    pub(super) fn new(root: Root<'p>, problems: Vec<Problem<'p>>) -> Self {
        JoinSearch { root, problems }
    }

    /// For going back to this search's joins after it has been repeated.
    pub fn save(&self) -> SavedPaths<'p> {
        SavedPaths { rels: Vec::new(), joins: Some((self.root, self.root.data().join_rel_list)) }
    }
    /// How many pairs of relations it made paths for, which is what its time goes by.
    pub fn pairs(&self) -> usize {
        self.problems.iter().map(|problem| problem.pairs).sum()
    }

    /// Searches again from the FROM items' present paths, and returns the join of them all. The joins made so far are
    /// forgotten, as GEQO forgets those of a tour.
    pub fn repeat(&self) -> Option<Rel<'p>> {
        let root = self.root;
        set!(root, join_rel_list = null_mut(), join_rel_hash = null_mut());
        let mut results: Vec<Rel> = Vec::new();
        for problem in &self.problems {
            let renewed = |input| {
                let earlier = self.problems.iter().zip(&results).find(|(earlier, _)| earlier.result.0 == input);
                earlier.map_or(input, |(_, result)| result.0)
            };
            // SAFETY: this is a list of relations of the level, all with paths.
            let result = unsafe {
                let inputs = list::of(list::pointers(problem.inputs).map(renewed));
                (*root.0).initial_rels = inputs;
                super::hooks::search_joins(root.0, inputs)
            };
            results.push(Rel::new(result));
        }
        results.pop()
    }
}

/// A join that has just got its paths for one pair of inputs. Under GEQO it is freed soon after.
pub struct NewJoin<'j> {
    pub(super) root: Root<'j>,
    pub(super) rel: Rel<'j>,
    pub(super) inputs: [Rel<'j>; 2],
    pub(super) kind: pg_sys::JoinType::Type,
    pub(super) clauses: *mut List,
}

impl<'j> NewJoin<'j> {
    /// Those of its FROM items, or of its partitions if it joins those.
    pub fn numbers(&self) -> Vec<u32> {
        self.root.numbers(self.rel)
    }

    /// For a join of partitions, the numbers of their FROM items.
    pub fn parent_numbers(&self) -> Option<Vec<u32>> {
        let data = self.rel.data();
        (data.reloptkind == RelOptKind::RELOPT_OTHER_JOINREL)
            .then(|| self.root.members_of(data.top_parent_relids).collect())
    }

    pub fn kind(&self) -> Option<JoinKind> {
        JoinKind::of(self.kind)
    }

    pub fn rows(&self) -> f64 {
        self.rel.rows()
    }

    /// The size of the cross product of its inputs.
    pub fn input_pairs(&self) -> f64 {
        self.inputs[0].rows() * self.inputs[1].rows()
    }

    pub fn clauses(&self) -> impl Iterator<Item = Clause<'j>> {
        // SAFETY: this is a list of clauses.
        unsafe { Clause::all(self.clauses) }
    }

    /// The costs of its own paths hardly depend on this, and those of larger joins are yet to come.
    pub fn set_rows(&self, rows: f64) {
        self.rel.set_rows_of_paths(rows);
    }
}
