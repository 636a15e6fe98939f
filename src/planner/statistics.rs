//! Serving column statistics to the server's own estimators, which generic plans and join costs still go through.

use super::columns;
use super::level::{Leaf, Level};
use crate::pg::Oid;
use crate::pg::expr::Var;
use crate::pg::planner::Rel;
use crate::pg::planner::statistics::{Analyzed, Statistics};
use crate::pg::relation::Attno;
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// Of a table with more partitions, the statistics come from so many.
const MOST_MEMBERS: usize = 128;

/// The statistics that the server has been given, and may point into until its run ends.
#[derive(Default)]
pub struct Served {
    columns: RefCell<FxHashMap<Var, Option<Rc<Statistics>>>>,
    claims: RefCell<Vec<Rc<Statistics>>>,
    prefer_analyze: Cell<bool>,
}

impl Served {
    /// Runs `body` with the statistics that ANALYZE wrote, for the columns that have any.
    pub fn preferring_analyze<R>(&self, body: impl FnOnce() -> R) -> R {
        self.prefer_analyze.set(true);
        let result = body();
        self.prefer_analyze.set(false);
        result
    }
}

impl Level {
    /// Whether the query is nothing but a look-up of this table by a key, and of any others by unique ones.
    fn is_trivial(&self, leaf: &Leaf) -> bool {
        let mut tables = self.root.rels().filter(|rel| rel.is_base());
        leaf.lookup(self.root).is_some() && (self.root.width() == 1 || tables.all(Rel::is_unique_lookup))
    }

    pub fn statistics(&self, rel: Rel, column: Attno) -> Option<(Rc<Statistics>, bool)> {
        if self.leaf(rel).is_some_and(|leaf| self.is_trivial(&leaf)) || column <= 0 {
            return None;
        }
        let (var, served) = (Var { relation: rel.number(), column }, &self.statistics);
        if served.prefer_analyze.get()
            && Analyzed::of(self.root.table(rel)?, column, self.root.has_members(rel)).is_some()
        {
            return None;
        }
        let known = served.columns.borrow().get(&var).cloned();
        let statistics = known.unwrap_or_else(|| {
            let statistics = self.current_statistics(rel, column);
            served.columns.borrow_mut().insert(var, statistics.clone());
            statistics
        })?;
        let Some(distinct) = self.claimed_distinct(var) else { return Some((statistics, false)) };
        let claim = Rc::new(statistics.with_distinct(distinct));
        served.claims.borrow_mut().push(claim.clone());
        Some((claim, true))
    }

    /// Common values and bounds are values of rows, so those who may not read all rows get none of ours.
    fn current_statistics(&self, rel: Rel, column: Attno) -> Option<Rc<Statistics>> {
        let leaves =
            self.leaves_of(rel).ok().filter(|_| !self.root.is_behind_barrier() && self.root.may_read(rel, [column]))?;
        // A partition is one of many, and its parent's statistics serve the joins.
        (!rel.is_member() || self.budget.take_column()).then_some(())?;
        let in_member = |leaf: &Leaf| {
            if leaf.rel == rel {
                Some(column)
            } else {
                self.root.columns_of(leaf.rel, rel)?.get(column as usize - 1).copied()
            }
        };
        let chosen = leaves.iter().step_by(leaves.len().div_ceil(MOST_MEMBERS));
        let members =
            chosen.map(|leaf| Some(columns::Member { table: leaf.table, live: leaf.live, column: in_member(leaf)? }));
        let subject = columns::Subject {
            table: self.root.table(rel)?,
            column,
            has_members: self.root.has_members(rel),
            rows: leaves.iter().map(|leaf| leaf.live.rows).sum(),
            members: members.collect::<Option<_>>()?,
        };
        subject.cached().or_else(|| self.attempt(|| subject.compute()).ok()?)
    }

    pub fn width(&self, table: Oid, column: Attno) -> Option<i32> {
        let leaf = self.leaf_of_table(table).filter(|leaf| !self.is_trivial(leaf) && !leaf.rel.is_member())?;
        let is_allowed = || !self.root.is_behind_barrier() && self.root.may_read(leaf.rel, [column]);
        columns::width(table, &leaf.live, column, is_allowed, |compute| self.attempt(compute).ok()?)
    }
}
