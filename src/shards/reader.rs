//! The shards of a table as the SQL functions read them: from the shared copy where that will do, and otherwise from the
//! shard itself, through the caller's own user mapping.

use super::copy::{self, Permitted};
use super::courier::{Courier, Purpose};
use super::{Route, messages};
use crate::error::{Code, Error, Result};
use crate::pg::server::Timestamp;
use crate::pg::{Relation, acl, entry};
use crate::read;
use livesample_core::distributed::Census;
use livesample_core::packed::Packed;
use std::collections::BTreeMap;
use std::rc::Rc;

struct Shard {
    route: Route,
    census: Census,
    rows: Option<Rc<Packed>>,
}

/// The shards among some members, by their positions.
pub struct Reader {
    shards: BTreeMap<usize, Shard>,
    courier: Courier<usize>,
}

impl Reader {
    pub fn open(members: &[Relation]) -> Result<Reader> {
        let mut reader = Reader { shards: BTreeMap::new(), courier: Courier::new(Purpose::Samples) };
        for (at, member) in members.iter().enumerate().filter(|(_, member)| super::is_shard(member)) {
            let mut shard = Shard { route: Route::of(member, acl::user())?, census: Census::default(), rows: None };
            if let Some(Permitted { handle, report, stamp }) = Permitted::by(member, &shard.route) {
                let has_all_columns = shard.route.columns.iter().all(|(attribute, _)| attribute.analyzed);
                shard.census = report.census;
                shard.rows = has_all_columns.then(|| read::fetched(member, &handle, stamp)).flatten();
            } else {
                reader.courier.send(&shard.route.login, at, messages::poll(&shard.route, None));
            }
            reader.shards.insert(at, shard);
        }
        for (at, outcome) in reader.courier.collect(Timestamp::MAX) {
            if let Some(shard) = reader.shards.get_mut(&at) {
                shard.census = outcome.and_then(messages::read_poll).map_err(|fault| fault.explain(&shard.route))?.0;
            }
        }
        Ok(reader)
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
    pub fn top_up(&mut self, shares: &[usize]) -> Result<()> {
        for (&at, shard) in &self.shards {
            if shard.rows.as_ref().map_or(0, |rows| rows.hashes.len()) < shares[at] {
                self.courier.send(&shard.route.login, at, messages::rows(&shard.route, shares[at]));
            }
        }
        for (at, outcome) in self.courier.collect(Timestamp::MAX) {
            let Some(Shard { route, rows, .. }) = self.shards.get_mut(&at) else { continue };
            match outcome.and_then(|reply| messages::read_rows(reply, route, shares[at])) {
                Ok(sent) => *rows = Some(Rc::new(copy::decode(&route.columns, &sent, 0))),
                Err(fault) if fault.is_passing() && rows.is_some() => {
                    let (error, detail) = (fault.explain(route), "The sample is smaller than it would be.");
                    entry::warn(&Error { code: Code::ERRCODE_WARNING, ..error.because(detail) });
                }
                Err(fault) => return Err(fault.explain(route)),
            }
        }
        Ok(())
    }
}
