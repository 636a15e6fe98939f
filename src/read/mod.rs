//! Reading samples: which rows are in one as this transaction sees it, their values in columns, and filters on those.

mod age;
mod cache;
pub mod family;
pub mod filter;
mod lead;
pub mod rank;
pub mod statistics;

use crate::pg::heap::RowCopy;
use crate::pg::planner::Plan;
use crate::pg::relation::Kind;
use crate::pg::{Oid, Permit, Readable, Snapshot, acl};
pub use crate::rows::{fetch, place};
use crate::shards::copy::Permitted;
use crate::shared::{self, Handle};
use crate::{capture, maintain};
pub use age::{Age, Epoch, age_of, hash_epoch_of};
pub use cache::{Lag, columns_of, fetched, within};
pub use lead::Lead;
use livesample_core::bitmap::Bitmap;
use livesample_core::packed::Packed;
use livesample_core::sample::{SampledRow, View};
use livesample_core::{Tid, random};
use std::rc::Rc;

/// Drops what this backend keeps of a table's sample, or of all.
pub fn forget(table: Option<Oid>) {
    cache::forget(table);
    statistics::forget(table);
}

/// A table's live sample.
#[derive(Clone, Copy)]
pub struct Live {
    handle: Handle,
    pub permit: Permit,
    /// The table's rows, with this transaction's own writes.
    pub rows: u64,
    pub shard: Option<Shard>,
}

/// What there is to know besides of a table on another server.
#[derive(Clone, Copy)]
pub struct Shard {
    pub pages: u32,
    /// That of the copy that the user may see.
    stamp: u64,
}

/// The rows of a sample.
pub struct Sampled {
    pub rows: Vec<SampledRow>,
    /// How many rows they were drawn from.
    pub population: u64,
    /// The sample and its compressed copy that the rows' origins refer to.
    source: Option<(Handle, u64)>,
    /// For a shard, the values of the rows, each at its [`place`].
    pub fetched: Option<Rc<Packed>>,
}

impl Sampled {
    /// The rows that the snapshot sees, in the order of the heap.
    pub fn read<'a>(&'a self, relation: &'a Readable, snapshot: &'a Snapshot) -> impl Iterator<Item = RowCopy> {
        let mut tids: Vec<Tid> = self.rows.iter().map(|row| row.tid).collect();
        tids.sort_unstable();
        tids.into_iter().filter_map(|tid| fetch(relation, self.fetched.as_deref(), tid, snapshot))
    }
}

/// Some of a sample's rows in columns.
pub struct Part {
    pub packed: Rc<Packed>,
    /// Those of the packed rows that are in the sample, and where they are in the table.
    pub live: Bitmap,
    pub tids: Vec<Option<Tid>>,
}

/// A sample in columns: what is still true of the compressed copy, and beside it the rows that have changed since.
pub struct Columns {
    pub parts: Vec<Part>,
    pub sampled: usize,
    /// If it is only a random part of the sample, the allowance that the rest would take to load.
    rest: f64,
}

impl Live {
    /// `None` if the table has no sample that can be trusted just now.
    pub fn of(relation: &Readable) -> Option<Live> {
        if relation.kind() == Kind::Foreign {
            return Live::of_shard(relation, acl::user());
        }
        let handle =
            shared::directory::find(relation.oid()).filter(|_| relation.is_heap() && relation.is_readable())?;
        maintain::redraw_if_own_duty(relation, &handle, false);
        let committed = handle.sample.rows().filter(|_| handle.is_live_for(relation));
        let own = capture::with_writes(relation.oid(), |writes| {
            if writes.is_replaced() { Some(writes.rows(0)) } else { committed.map(|rows| writes.rows(rows)) }
        });
        Some(Live { handle, permit: relation.permit(), rows: own.unwrap_or(committed)?, shard: None })
    }

    /// `None` unless the copy is one that this user's own mapping would give.
    pub fn of_shard(relation: &Readable, user: Oid) -> Option<Live> {
        let Permitted { handle, report, stamp } = Permitted::of(relation, user)?;
        Some(Live {
            handle,
            permit: relation.permit(),
            rows: report.census.rows,
            shard: Some(Shard { pages: report.census.pages, stamp }),
        })
    }

    /// The rows of a shard's copy.
    pub fn fetched(&self, relation: &Readable) -> Option<Rc<Packed>> {
        fetched(relation, &self.handle, self.shard?.stamp)
    }

    /// Has the cached plan made again once the sample has drifted.
    pub fn watch_for(&self, plan: &mut Plan) {
        plan.rest_on(self.handle.key.relation.into());
        maintain::note_plan(&self.handle);
    }

    /// The rows that the sample has when it is full.
    pub fn capacity(&self) -> u64 {
        self.handle.entry.size.get().max(1)
    }

    /// Whether `rows` is known to have been counted, not estimated.
    pub fn is_exact(&self) -> bool {
        self.handle.sample.summary().is_some_and(|summary| summary.exact)
            && !capture::has_replaced(self.handle.key.relation.into())
    }

    /// The same for the same sample, and unrelated for another.
    pub fn seed(&self) -> u64 {
        age::identity(&self.handle) ^ self.handle.sample.rows_version() ^ self.own_revision().unwrap_or(0) << 20
    }

    fn own_revision(&self) -> Option<u64> {
        capture::with_writes(self.handle.key.relation.into(), |_| capture::revision())
    }

    pub fn sampled(&self, relation: &Readable) -> Option<Sampled> {
        capture::catch_up(relation);
        let sample = self.handle.sample;
        let View { rows, compressed, .. } =
            if capture::has_replaced(relation.oid()) { View::default() } else { sample.view()? };
        let committed = sample.rows().unwrap_or(0);
        let rng = &mut random::seeded(self.seed());
        let rows = match self.own_revision() {
            // No shared slot has a stamp this high.
            Some(revision) => {
                capture::with_writes(relation.oid(), |writes| writes.apply(rows, committed, 1 << 63 | revision, rng))?
            }
            None => rows,
        };
        Some(Sampled {
            population: self.rows.max(rows.len() as u64),
            rows,
            source: Some((self.handle, compressed)),
            fetched: None,
        })
    }
}
