//! The view `sample_health`: the memory and the workers of the whole server. It reads only shared memory.

use crate::error::Result;
use crate::pg::call::{Call, Returned, Time};
use crate::pg::{Oid, server};
use crate::shared::{self, Handle};
use livesample_core::quota::EXEMPT;
use rustc_hash::FxHashMap;

pub fn health(call: &mut Call) -> Result<()> {
    shared::require()?;
    let shared = shared::get();
    let handles = shared.directory.all();
    let count = |is: fn(&Handle) -> bool| handles.iter().filter(|handle| is(handle)).count() as i32;
    let mut by_role: FxHashMap<u32, usize> = FxHashMap::default();
    for account in shared.directory.quotas.accounts.iter().filter(|account| account.role() != EXEMPT) {
        *by_role.entry(account.role()).or_default() += account.bytes();
    }
    let largest = by_role.into_iter().max_by_key(|&(_, bytes)| bytes);
    let workers = shared.signals.health;
    let launcher = workers.launcher.get() as i32;
    let time = |time| (time != 0).then_some(Time(time));
    call.rows().push([
        (shared.arena.used_bytes() as i64).into_value(),
        (shared.arena.free_bytes() as i64).into_value(),
        (handles.len() as i32).into_value(),
        (shared.directory.quotas.accounts.len() as i32).into_value(),
        count(|handle| handle.sample.is_starved()).into_value(),
        count(|handle| handle.is_served() && !handle.sample.is_live() && !handle.sample.is_starved()).into_value(),
        largest.map(|(role, _)| Oid::from(role)).into_value(),
        largest.map(|(_, bytes)| bytes as i64).into_value(),
        server::is_running(launcher).then_some(launcher).into_value(),
        time(workers.launcher_seen_at.get()).into_value(),
        (workers.running.get() as i32).into_value(),
        time(workers.finished_at.get()).into_value(),
        time(workers.start_failed_at.get()).into_value(),
        time(workers.error_at.get()).into_value(),
    ]);
    Ok(())
}
