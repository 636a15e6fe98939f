//! Keeping a subquery's corrected cardinality from the first plan of the join above it.
//!
//! That plan is what any other has to beat, so it must be the one that PostgreSQL would have chosen by itself. The correction
//! comes in when the level is examined.

use crate::pg::planner::sandbox::Silence;
use crate::pg::planner::{Origin, Path, Rel, Root, RootId};
use rustc_hash::FxHashMap;
use std::cell::RefCell;

#[derive(Default)]
pub struct Withheld {
    /// What PostgreSQL would have expected of the levels whose rows were corrected.
    stock: RefCell<FxHashMap<RootId, f64>>,
    /// The corrected rows of FROM items and their members, by their levels and numbers.
    corrected: RefCell<Vec<(RootId, u32, f64)>>,
}

impl Withheld {
    /// PostgreSQL's own rows for a relation that has not been reviewed yet.
    pub fn stock_rows<'p>(&self, root: Root<'p>, rel: Rel<'p>) -> f64 {
        if rel.is_join() || self.stock.borrow().is_empty() || root.is_table(rel) {
            return rel.rows();
        } else if root.has_members(rel) {
            return root.members(rel).into_iter().map(|member| self.stock_rows(root, member)).sum();
        }
        let Some(Origin::Query(below)) = root.origin(rel) else { return rel.rows() };
        // A filter's one row was rounded up from an unknown fraction, so it cannot be scaled.
        if rel.rows() <= 1.0 && rel.filter().next().is_some() {
            return rel.rows();
        }
        let stock = self.stock.borrow().get(&below.id()).copied();
        stock.map_or(rel.rows(), |stock| (rel.rows() * stock / rel.tuples().max(1.0)).round().max(1.0))
    }

    /// For a level whose FROM clause now has `rows`. What PostgreSQL would have made of groups cannot be told afterwards.
    pub fn note(&self, root: Root, stock: f64, rows: f64) {
        if stock != rows
            && !(root.is_grouped() || root.aggregates())
            && let Some(limit) = root.limit()
        {
            self.stock.borrow_mut().insert(root.id(), stock.min(limit));
        }
    }

    /// For a join's level. The earliest moment is when its `first` FROM item has its paths.
    #[inline]
    pub fn withhold_all<'p>(&self, root: Root<'p>, first: Rel<'p>) {
        if self.stock.borrow().is_empty() || !self.of(root).is_empty() {
            return;
        }
        root.base_rels().for_each(|rel| self.withhold(root, rel));
        // A look-up costs less the more often it is expected to run, and the first item's have been costed already.
        let calls_user = || root.joins_call_user_function() || first.filter().any(|it| it.expr().calls_user_function());
        if !self.of(root).is_empty()
            && root.is_table(first)
            && first.paths().any(Path::is_parameterized)
            && !calls_user()
        {
            let _silence = Silence::begin();
            first.make_paths_again(root, &|_| false, &|_| {});
        }
    }

    fn withhold<'p>(&self, root: Root<'p>, rel: Rel<'p>) {
        let stock = self.stock_rows(root, rel);
        if stock == rel.rows() || rel.is_lateral() || rel.is_empty() {
            return;
        } else if root.has_members(rel) {
            root.members(rel).into_iter().for_each(|member| self.withhold(root, member));
        }
        self.corrected.borrow_mut().push((root.id(), rel.number(), rel.rows()));
        rel.correct_rows(stock);
    }

    /// What was kept from a level, by the numbers of its relations.
    pub fn of(&self, root: Root) -> FxHashMap<u32, f64> {
        let corrected = self.corrected.borrow();
        corrected.iter().filter(|(level, ..)| *level == root.id()).map(|&(_, number, rows)| (number, rows)).collect()
    }
}
