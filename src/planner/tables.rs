//! The sampled tables that one run of the planner has met.

use crate::pg::planner::{NewTable, Origin, Rel, Root, RootId, Visibility};
use crate::pg::{Lock, Oid, Relation, entry};
use crate::read::Live;
use crate::shards;
use rustc_hash::FxHashMap;
use std::cell::RefCell;

/// By level and number, not by the relation itself, which join removal may free.
#[derive(Default)]
pub struct Tables(RefCell<FxHashMap<(RootId, u32), (Oid, Live)>>);

impl Tables {
    /// Notes the table if it has a live sample, and gives the planner its row count.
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
            table.set_tuples(live.rows as f64);
            if let Some(shard) = live.shard {
                table.set_pages(shard.pages);
            }
        }
        self.0.borrow_mut().insert((table.level(), table.number()), (table.oid, live));
    }

    pub fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }

    pub fn live(&self, root: Root, rel: Rel) -> Option<Live> {
        let (table, live) = *self.0.borrow().get(&(root.id(), rel.number()))?;
        (root.table(rel) == Some(table)).then_some(live)
    }

    /// Whether a level reads any of them, itself or through a subquery or CTE.
    pub fn are_read_by(&self, root: Root) -> bool {
        root.rels().any(|rel| self.feed(root, rel))
    }

    /// Whether a FROM item or partition is one of them, or gets its rows from one.
    pub fn feed<'p>(&self, root: Root<'p>, rel: Rel<'p>) -> bool {
        entry::check_stack_depth();
        if root.is_table(rel) {
            return self.0.borrow().contains_key(&(root.id(), rel.number()));
        }
        matches!(root.origin(rel), Some(Origin::Query(below)) if self.are_read_by(below))
    }
}
