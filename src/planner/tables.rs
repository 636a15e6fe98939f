//! The sampled tables that one run of the planner has met.

use crate::pg::planner::{NewTable, Origin, Rel, Root, RootId, Visibility};
use crate::pg::{Lock, Oid, Relation, entry};
use crate::read::Live;
use crate::shards;
use livesample_core::tuning::planner::COUNT_TOLERANCE;
use std::cell::RefCell;

/// In the order of their levels and numbers. They are known by those, not by the relation itself, which join removal may free.
#[derive(Clone, Default)]
pub struct Tables(RefCell<Vec<Sampled>>);

#[derive(Clone, Copy)]
struct Sampled {
    key: (RootId, u32),
    table: Oid,
    live: Live,
}

impl Tables {
    /// Notes the table if it has a live sample, and gives the planner its row count. Fewer rows make scanning it again and
    /// again look cheap, so where it may be, a lower count waits for a [review](Tables::lower_counts) that can refuse the plan.
    pub fn add(&self, table: &NewTable) {
        let Some(relation) = Relation::open(table.oid, Lock::Held) else { return };
        let live = match table.is_foreign() {
            // With use_remote_estimate the shard plans with its own sample, and is asked whatever we do.
            true => Live::of_shard(&relation, table.user()).filter(|_| !shards::asks_for_estimates(&relation)),
            false => Live::of(&relation),
        };
        let Some(live) = live else { return };
        // Even the live row count would tell when a hidden row comes or goes.
        if table.visibility() == Visibility::All {
            let rows = live.rows as f64;
            if table.is_alone() || rows >= table.tuples() * COUNT_TOLERANCE {
                table.set_tuples(rows);
            }
            if let Some(shard) = live.shard {
                table.set_pages(shard.pages);
            }
        }
        let key = (table.level(), table.number());
        let mut all = self.0.borrow_mut();
        let at = all.partition_point(|other| other.key < key);
        all.insert(at, Sampled { key, table: table.oid, live });
    }

    /// Gives a level's tables the row counts that were kept from its first plan.
    pub fn lower_counts(&self, root: Root) {
        for rel in root.rels() {
            let Some(live) = self.live(root, rel) else { continue };
            if live.rows as f64 * COUNT_TOLERANCE <= rel.tuples() && root.visibility(rel) == Visibility::All {
                rel.set_tuples(live.rows as f64);
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }

    pub fn live(&self, root: Root, rel: Rel) -> Option<Live> {
        let all = self.0.borrow();
        let found = &all[all.binary_search_by_key(&(root.id(), rel.number()), |it| it.key).ok()?];
        (root.table(rel) == Some(found.table)).then_some(found.live)
    }

    /// Whether a level reads any of them, itself or through a subquery or CTE.
    pub fn are_read_by(&self, root: Root) -> bool {
        self.are_read_unless_seen(root, &mut Vec::new())
    }

    /// In a chain of CTEs that each read the last twice, the ways to the first double with each.
    fn are_read_unless_seen(&self, root: Root, seen: &mut Vec<RootId>) -> bool {
        entry::check_stack_depth();
        if self.0.borrow().iter().any(|it| it.key.0 == root.id()) {
            return true;
        }
        root.rels().any(|rel| match root.origin(rel) {
            Some(Origin::Query(below)) if !seen.contains(&below.id()) => {
                seen.push(below.id());
                self.are_read_unless_seen(below, seen)
            }
            _ => false,
        })
    }

    /// Whether a FROM item or partition is one of them, or gets its rows from one.
    pub fn feed<'p>(&self, root: Root<'p>, rel: Rel<'p>) -> bool {
        if root.is_table(rel) {
            return self.live(root, rel).is_some();
        }
        matches!(root.origin(rel), Some(Origin::Query(below)) if self.are_read_by(below))
    }
}
