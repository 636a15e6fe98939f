//! The sampled tables that one run of the planner has met, and that the role may read.

use super::evidence::Declined;
use crate::pg::planner::{NewTable, Origin, Privileges, Rel, Root, RootId, Screen};
use crate::read::Live;
use crate::shards;
use livesample_core::tuning::planner::COUNT_TOLERANCE;
use rustc_hash::FxHashSet;
use std::cell::RefCell;

/// In the order of their levels and numbers. They are known by those, not by the relation itself, which join removal may free.
#[derive(Default)]
pub struct Tables {
    sampled: RefCell<Vec<Sampled>>,
    pub screen: Screen,
}

#[derive(Clone, Copy)]
struct Sampled {
    key: (RootId, u32),
    live: Live,
}

impl Tables {
    /// Notes the table if it has a live sample, and gives the planner its row count. Fewer rows make scanning it again and
    /// again look cheap, so where it may be, a lower count waits for a [review](Tables::lower_counts) that can refuse the plan.
    pub fn add(&self, table: &NewTable) -> Result<(), Declined> {
        let privileges = table.privileges(&self.screen).ok_or(Declined::NotAllowed)?;
        let relation = privileges.permit.open().ok_or(Declined::NotSampled)?;
        let live = match table.is_foreign() {
            // With use_remote_estimate the shard plans with its own sample, and is asked whatever we do.
            true => Live::of_shard(&relation, privileges.role).filter(|_| !shards::asks_for_estimates(&relation)),
            false => Live::of(&relation),
        };
        let live = live.ok_or(Declined::NotSampled)?;
        // Another role may have another user mapping, and so no right to this copy.
        if live.shard.is_some() {
            table.depend_on_role();
        }
        // Even the live row count would tell when a hidden row comes or goes.
        if !privileges.has_policy {
            let rows = live.rows as f64;
            if table.is_alone() || rows >= table.tuples() * COUNT_TOLERANCE {
                table.set_tuples(rows);
            }
            if let Some(shard) = live.shard {
                table.set_pages(shard.pages);
            }
        }
        let key = (table.level(), table.number());
        let mut all = self.sampled.borrow_mut();
        let at = all.partition_point(|other| other.key < key);
        all.insert(at, Sampled { key, live });
        Ok(())
    }

    /// For any table, sampled or not.
    pub fn privileges(&self, root: Root, rel: Rel) -> Option<Privileges> {
        self.screen.privileges(root, rel)
    }

    /// Gives a level's tables the row counts that were kept from its first plan.
    pub fn lower_counts(&self, root: Root) {
        for rel in root.rels() {
            let Some(live) = self.live(root, rel) else { continue };
            if live.rows as f64 * COUNT_TOLERANCE <= rel.tuples() && !root.has_policy(rel) {
                rel.set_tuples(live.rows as f64);
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.sampled.borrow().is_empty()
    }

    pub fn live(&self, root: Root, rel: Rel) -> Option<Live> {
        let all = self.sampled.borrow();
        let found = &all[all.binary_search_by_key(&(root.id(), rel.number()), |it| it.key).ok()?];
        (root.table(rel) == Some(found.live.permit.table())).then_some(found.live)
    }

    /// Whether a level reads any of them, itself or through a subquery or CTE.
    pub fn are_read_by(&self, root: Root) -> bool {
        // In a chain of CTEs that each read the last twice, the ways to the first double with each.
        let mut seen = FxHashSet::default();
        let mut pending = Vec::new();
        let mut next = Some(root);
        while let Some(level) = next {
            if self.sampled.borrow().binary_search_by_key(&level.id(), |it| it.key.0).is_ok() {
                return true;
            }
            pending.extend(level.rels().filter_map(|rel| match level.origin(rel) {
                Some(Origin::Query(below)) if seen.insert(below.id()) => Some(below),
                _ => None,
            }));
            next = pending.pop();
        }
        false
    }

    /// Whether a FROM item or partition is one of them, or gets its rows from one.
    pub fn feed<'p>(&self, root: Root<'p>, rel: Rel<'p>) -> bool {
        if root.is_table(rel) {
            return self.live(root, rel).is_some();
        }
        matches!(root.origin(rel), Some(Origin::Query(below)) if self.are_read_by(below))
    }
}
