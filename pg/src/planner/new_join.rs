//! A join during the planner's search for a join order.

use super::{Clause, JoinKind, Rel, Root, join_graph};
use pgrx::pg_sys::{self, List, RelOptKind};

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
        join_graph::kind_of(self.kind)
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
