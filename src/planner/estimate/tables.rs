//! The sampled tables of one statement that the role may read. Each is looked up when it is first asked for.

use super::evidence::Declined;
use crate::pg::planner::{Origin, Privileges, Rel, Root, RootId, Screen};
use crate::pg::{Local, Oid, Readable};
use crate::read::{self, Columns, Lag, Live};
use crate::{shards, shared};
use livesample_core::cardinality::q_error;
use livesample_core::plan::Budget;
use livesample_core::tuning::planner::{MAX_BUDGET, MIN_BUDGET, TOLERANCE};
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::RefCell;
use std::rc::Rc;

static CEILING: Local<f64> = Local::new(MAX_BUDGET);

/// Runs `body` with the least budget for what it plans: a query that will probably be estimated and not run.
pub fn with_minimum<R>(body: impl FnOnce() -> R) -> R {
    CEILING.during(MIN_BUDGET, body)
}

/// Takes no lock, and is seldom wrong.
#[inline]
pub fn may_have_sample(table: Oid) -> bool {
    shared::get().directory.may_have(shared::Key::of(table))
}

#[derive(Clone, Copy)]
pub struct Table {
    pub live: Live,
    pub privileges: Privileges,
}

pub struct Tables {
    /// Why none is to be read, if so.
    pub withheld: Option<Declined>,
    known: RefCell<FxHashMap<(RootId, u32), Result<Table, Declined>>>,
    pub screen: Screen,
    pub budget: Rc<Budget>,
}

impl Tables {
    pub fn new(withheld: Option<Declined>) -> Tables {
        let budget = Rc::new(Budget::new(CEILING.get()));
        Tables { withheld, known: RefCell::default(), screen: Screen::default(), budget }
    }

    pub fn find(&self, root: Root, rel: Rel) -> Result<Table, Declined> {
        self.withheld.map_or(Ok(()), Err)?;
        root.table(rel)
            .filter(|&table| !root.has_members(rel) && may_have_sample(table))
            .ok_or(Declined::NotSampled)?;
        let key = (root.id(), rel.number());
        let known = self.known.borrow().get(&key).copied();
        known.unwrap_or_else(|| {
            let table = self.open(root, rel);
            self.known.borrow_mut().insert(key, table);
            table
        })
    }

    fn open(&self, root: Root, rel: Rel) -> Result<Table, Declined> {
        let privileges = self.screen.privileges(root, rel).ok_or(Declined::NotAllowed)?;
        let relation = privileges.permit.open().ok_or(Declined::NotSampled)?;
        let live = match rel.is_foreign() {
            // With use_remote_estimate the shard plans with its own sample, and is asked whatever we do.
            true => Live::of_shard(&relation, privileges.role).filter(|_| !shards::asks_for_estimates(&relation)),
            false => Live::of(&relation),
        };
        let live = live.ok_or(Declined::NotSampled)?;
        // Another role may have another user mapping, and so no right to this copy.
        if live.shard.is_some() {
            root.depend_on_role();
        }
        Ok(Table { live, privileges })
    }

    /// Those that have been asked for.
    pub fn opened(&self) -> Vec<Live> {
        self.known.borrow().values().flatten().map(|table| table.live).collect()
    }

    pub fn live(&self, root: Root, rel: Rel) -> Option<Live> {
        self.find(root, rel).ok().map(|table| table.live)
    }

    /// Under a policy even the live row count would tell when a hidden row comes or goes.
    pub fn count(&self, root: Root, rel: Rel) -> Option<f64> {
        self.find(root, rel).ok().filter(|table| !table.privileges.has_policy).map(|table| table.live.rows as f64)
    }

    /// For any table, sampled or not.
    pub fn privileges(&self, root: Root, rel: Rel) -> Option<Privileges> {
        self.find(root, rel).ok().map(|table| table.privileges).or_else(|| self.screen.privileges(root, rel))
    }

    /// As much of a sample as is affordable. May raise an error.
    pub fn sample(&self, table: &Readable, live: &Live, lag: Lag) -> Option<Rc<Columns>> {
        self.budget.load(|allowance| {
            let sample = read::within(table, live, lag, allowance);
            let is_settled = sample.as_ref().is_some_and(|sample| !sample.is_growing());
            (sample, is_settled)
        })
    }

    /// Gives the relations of a finished level their live row counts, for the estimators to start from.
    pub fn recount(&self, root: Root) {
        for rel in root.rels().filter(|rel| !rel.is_empty()) {
            let Some(count) = self.count(root, rel) else { continue };
            let before = rel.tuples();
            rel.set_tuples(count);
            if let Some(shard) = self.live(root, rel).and_then(|live| live.shard) {
                rel.set_pages(shard.pages);
            }
            // A selectivity can rest on the table's size, and one row may have been rounded up from any fraction.
            if q_error(count, before) >= TOLERANCE {
                rel.filter().for_each(|clause| clause.forget_selectivity());
                rel.set_rows(count * root.selectivity(rel.filter()));
            } else {
                rel.set_rows(rel.rows() * count / before.max(1.0));
            }
        }
    }

    /// Whether a level reads any of them, itself or through a subquery or CTE.
    pub fn are_read_by(&self, root: Root) -> bool {
        // In a chain of CTEs that each read the last twice, the ways to the first double with each.
        let mut seen = FxHashSet::default();
        let mut pending = vec![root];
        while let Some(level) = pending.pop() {
            if level.rels().any(|rel| self.find(level, rel).is_ok()) {
                return true;
            }
            pending.extend(level.rels().filter_map(|rel| match level.origin(rel) {
                Some(Origin::Query(below)) if seen.insert(below.id()) => Some(below),
                _ => None,
            }));
        }
        false
    }

    /// Whether a FROM item or partition is one of them, or gets its rows from one.
    pub fn feed<'p>(&self, root: Root<'p>, rel: Rel<'p>) -> bool {
        self.find(root, rel).is_ok()
            || matches!(root.origin(rel), Some(Origin::Query(below)) if self.are_read_by(below))
    }
}
