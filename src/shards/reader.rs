//! The shards of a table as the SQL functions read them: from the shared copy where that will do, and otherwise from the
//! shard itself, through the caller's own user mapping.

use super::copy::Permitted;
use super::pool::{Pool, Purpose};
use super::route::{RemoteColumn, Route};
use super::{decode, messages};
use crate::error::{Code, Error, Result};
use crate::pg::relation::Attno;
use crate::pg::server::Timestamp;
use crate::pg::{Readable, Relation, acl, entry};
use crate::registration::is_shard;
use crate::shared::Handle;
use livesample_core::distributed::Census;
use livesample_core::packed::Packed;
use std::collections::BTreeMap;
use std::rc::Rc;

/// The columns that a caller will read. As with postgres_fdw, a value in any other cannot make it fail.
#[derive(Clone, Copy)]
pub enum Needed<'a> {
    All,
    /// These of a table that the members belong to.
    Columns(&'a Relation, &'a [Attno]),
}

impl Needed<'_> {
    fn of(self, member: &Relation, route: &Route) -> Vec<RemoteColumn> {
        let mut columns = route.columns.clone();
        let Needed::Columns(root, numbers) = self else { return columns };
        let own = member.columns_of(root);
        let user_columns = || numbers.iter().filter(|&&number| number > 0);
        // A virtual generated column is computed from others.
        if !numbers.contains(&0) && user_columns().all(|&number| root.stores(number)) {
            columns.retain(|column| user_columns().any(|&number| own[number as usize - 1] == column.attribute.number));
        }
        columns
    }
}

struct ShardRows {
    route: Route,
    columns: Vec<RemoteColumn>,
    census: Census,
    rows: Option<Rc<Packed>>,
}

impl ShardRows {
    fn rows_at_hand(&self) -> usize {
        self.rows.as_ref().map_or(0, |rows| rows.hashes.len())
    }
}

/// Gives the rows that shared memory holds of a shard, if they came by what the stamp names.
pub type LoadCopy = fn(&Readable, &Handle, u64) -> Option<Rc<Packed>>;

/// The shards among some members, by their positions.
pub struct Reader {
    shards: BTreeMap<usize, ShardRows>,
    pool: Pool<usize>,
}

/// What became of the row counts that shares were drawn from.
#[derive(PartialEq)]
pub enum ShardCounts {
    Unchanged,
    /// A shard has shrunk, so the shares have to be drawn again.
    Changed,
}

impl Reader {
    pub fn open(members: &[Readable], needed: Needed, load: LoadCopy) -> Result<Reader> {
        let mut reader = Reader { shards: BTreeMap::new(), pool: Pool::new(Purpose::Samples) };
        for (at, member) in members.iter().enumerate().filter(|(_, member)| is_shard(member)) {
            let route = Route::of(member, acl::user())?;
            let mut shard =
                ShardRows { columns: needed.of(member, &route), route, census: Census::default(), rows: None };
            if let Some(Permitted { handle, report, stamp }) = Permitted::by(member, &shard.route) {
                let unreadable = || report.held.iter().flat_map(|held| &held.unreadable);
                let is_copied = |RemoteColumn { attribute, .. }: &RemoteColumn| {
                    attribute.analyzed && unreadable().all(|it| it.column != attribute.number)
                };
                if shard.columns.iter().all(is_copied) {
                    shard.census = report.census;
                    shard.rows = load(member, &handle, stamp);
                }
            }
            // Rows that come from the shard go with the shard's own count.
            if shard.rows.is_none() {
                reader.pool.send(&shard.route.login, at, messages::poll(&shard.route, None));
            }
            reader.shards.insert(at, shard);
        }
        reader.collect_polls()?;
        Ok(reader)
    }

    fn collect_polls(&mut self) -> Result<()> {
        for (at, outcome) in self.pool.collect(Timestamp::MAX) {
            if let Some(shard) = self.shards.get_mut(&at) {
                shard.census = outcome.and_then(messages::read_poll).map_err(|fault| fault.explain(&shard.route))?.0;
            }
        }
        Ok(())
    }

    /// `None` for a member that is no shard.
    pub fn census(&self, at: usize) -> Option<Census> {
        self.shards.get(&at).map(|shard| shard.census)
    }

    /// A uniform sample of a shard, unless it has none at hand.
    pub fn rows(&self, at: usize) -> Option<Rc<Packed>> {
        self.shards.get(&at)?.rows.clone()
    }

    /// Asks each shard that has fewer rows at hand than its share. One that is out of reach is left with those it has.
    pub fn top_up(&mut self, shares: &[usize]) -> Result<ShardCounts> {
        for (&at, shard) in &self.shards {
            if shard.rows_at_hand() < shares[at] {
                self.pool.send(&shard.route.login, at, messages::rows(&shard.route, &shard.columns, shares[at]));
            }
        }
        let mut counts = ShardCounts::Unchanged;
        for (at, outcome) in self.pool.collect(Timestamp::MAX) {
            let Some(ShardRows { route, columns, rows, .. }) = self.shards.get_mut(&at) else { continue };
            match outcome.and_then(|reply| messages::read_rows(reply, columns, shares[at])) {
                Ok(sent) => {
                    *rows = Some(Rc::new(decode::strict(columns, &sent)));
                    if sent.len() < shares[at] {
                        self.pool.send(&route.login, at, messages::poll(route, None));
                        counts = ShardCounts::Changed;
                    }
                }
                Err(fault) if fault.is_transient() && rows.is_some() => {
                    let error = fault.explain(route).because("The sample is smaller than it would be.");
                    entry::warn(&Error { code: Code::ERRCODE_WARNING, ..error });
                }
                Err(fault) => return Err(fault.explain(route)),
            }
        }
        self.collect_polls()?;
        Ok(counts)
    }
}
