//! The worker that polls one database's shards. It stays until there are none, or the database is needed alone.

use crate::error::{Error, Result};
use crate::pg::server::{self, SECOND, Timestamp};
use crate::pg::{Lock, Relation, background, entry, transaction};
use crate::registration::Registration;
use crate::shards::refresh::{self, Answer, Refresh, Refresher};
use crate::shared::signals::{enter_database, must_leave};
use crate::shared::{self, Handle};
use crate::{maintain, settings};
use rustc_hash::{FxHashMap, FxHashSet};
use std::time::Duration;

/// The longest that an answer waits for those of other shards, and that a request to leave goes unheard.
const TICK: Timestamp = SECOND / 4;
/// A shard whose rows came and could not be kept sits out so many polls, as they would most likely come in vain again.
const BACKOFF_POLLS: Timestamp = 5;

#[derive(Default)]
struct Poller {
    refresher: Refresher,
    /// By the ID of each shard's entry, the time from which its next poll is counted.
    polled_at: FxHashMap<u64, Timestamp>,
}

pub fn main(database: u64) {
    let database = database as u32;
    let shared = shared::get();
    if !enter_database(database) {
        return;
    }
    let mut poller = Poller::default();
    loop {
        background::reload_settings();
        let mut shards = shared.directory.in_database(database);
        shards.retain(Handle::is_shard);
        if shards.is_empty() || must_leave() {
            return;
        }
        poller.poll(&shards);
        poller.take_answers();
        if poller.refresher.pending().next().is_none() {
            background::sleep(Duration::from_micros(TICK.min(settings::shard_poll_interval()) as u64));
        }
    }
}

/// Runs `body` in a transaction of its own, unless the table is locked, or is not yet or no longer sampled.
fn visit(handle: &Handle, body: impl FnOnce(&Relation) -> Result<()>) -> Result<(), String> {
    transaction::run(|| {
        let relation = Relation::visit(handle.key.relation.into(), Lock::AccessShare).open();
        relation.filter(|relation| Registration::of(relation).is_some()).map_or(Ok(()), |relation| body(&relation))
    })
}

impl Poller {
    fn poll(&mut self, shards: &[Handle]) {
        let now = server::now();
        let interval = settings::shard_poll_interval();
        self.polled_at.retain(|_, polled_at| now < *polled_at + interval);
        let pending: FxHashSet<u64> = self.refresher.pending().map(|handle| handle.id).collect();
        for handle in shards.iter().filter(|handle| !pending.contains(&handle.id)) {
            if self.polled_at.contains_key(&handle.id) {
                continue;
            }
            self.polled_at.insert(handle.id, now);
            let polled = visit(handle, |relation| {
                maintain::invalidate_if_outdated(relation, handle);
                self.refresher.poll(relation, *handle)
            });
            polled.unwrap_or_else(|message| refresh::note_failure(handle, None, message, false));
        }
    }

    fn take_answers(&mut self) {
        let mut polled = Vec::new();
        for (shard, answer) in self.refresher.collect(server::now() + TICK) {
            let Refresh { handle, route, .. } = &shard;
            let (message, transient) = match answer {
                Answer::Polled => {
                    polled.push(shard);
                    continue;
                }
                Answer::Fetched(fetched) => {
                    let store = |relation: &Relation| {
                        shard.store(relation, *fetched).map(|()| maintain::invalidate_if_outdated(relation, handle))
                    };
                    let Err(message) = visit(handle, store) else { continue };
                    (message, false)
                }
                Answer::Failed(fault) => (fault.explain(route).to_line(), fault.is_transient()),
            };
            if shard.is_fetch() && !transient {
                self.polled_at.insert(handle.id, server::now() + BACKOFF_POLLS * settings::shard_poll_interval());
            }
            refresh::note_failure(handle, Some(route), message, transient);
        }
        if !polled.is_empty()
            && let Err(message) = transaction::run(|| {
                self.refresher.follow_up(polled, false);
                Ok(())
            })
        {
            entry::log(&Error::note(format!("while refreshing shards: {message}")));
        }
        self.refresher.close_old_connections();
    }
}
