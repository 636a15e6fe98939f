//! What shared memory holds of a shard, and who may see it.

use super::decode::{self, Decoded};
use super::messages::{FetchedSample, RemoteSketch, RemoteTypes};
use super::route::{RemoteColumn, Route};
use crate::error::{self, Result};
use crate::pg::hash::Fingerprinter;
use crate::pg::relation::Attno;
use crate::pg::text_form::{self, BaseType};
use crate::pg::{Oid, Readable, Relation, acl, server, timeout};
use crate::settings;
use crate::shared::{self, Handle};
use livesample_core::distributed::{Exported, FetchedRows, Provenance, ShardState};
use livesample_core::sample::Remote;
use livesample_core::sketch::Sketch;

pub fn report(handle: &Handle) -> ShardState {
    handle.sample.load_remote(Remote::Report).and_then(|bytes| ShardState::from_bytes(&bytes)).unwrap_or_default()
}

pub(super) fn store_report(handle: &Handle, report: &ShardState) {
    if report.held.is_none() {
        handle.sample.store_remote(Remote::Rows, &[]);
        handle.sample.store_remote(Remote::Sketches, &[]);
    }
    handle.entry.shard_rows.set(report.census.rows);
    handle.sample.store_remote(Remote::Report, &report.to_bytes());
}

/// The parts of a copy are stored one by one, so each says what it came by.
fn stamp(route: u64, provenance: Provenance) -> u64 {
    shared::get().fingerprint((route, provenance))
}

fn input_settings() -> u64 {
    shared::get().fingerprint(text_form::input_settings())
}

/// Whether this process would have parsed the rows as they were.
pub(super) fn is_parsed_alike(held: &FetchedRows) -> bool {
    held.provenance.input_settings.is_none_or(|settings| settings == input_settings())
}

/// A shard's copy, for a user whose own mapping and settings would have given the same rows.
pub struct Permitted {
    pub handle: Handle,
    pub report: ShardState,
    pub stamp: u64,
}

impl Permitted {
    pub fn of(relation: &Relation, user: Oid) -> Option<Permitted> {
        Permitted::by(relation, &Route::of(relation, user).ok()?)
    }

    pub(super) fn by(relation: &Relation, route: &Route) -> Option<Permitted> {
        let handle = shared::directory::find(relation.oid())?;
        let report = report(&handle);
        let held = report.held.as_ref()?;
        let may_log_in = !route.login.needs_password || held.provenance.used_password && route.login.has_password();
        if report.route != route.key || !may_log_in || !is_parsed_alike(held) {
            return None;
        }
        let stamp = stamp(route.key, held.provenance);
        Some(Permitted { handle, report, stamp })
    }
}

/// The shard's sketch of a column, if the current user may see it.
pub fn sketch_of(relation: &Readable, column: Attno) -> Option<Sketch> {
    let Permitted { handle, stamp, .. } = Permitted::of(relation, acl::user())?;
    let exported =
        Exported::from_bytes(&handle.sample.load_remote(Remote::Sketches)?).filter(|it| it.stamp == stamp)?;
    Sketch::import(&exported.columns.iter().find(|(number, _)| *number == column)?.1)
}

/// The shard has counted its own values. The count holds here only if parsing changes none, and both sides hash alike.
fn is_mergeable(sketch: &RemoteSketch, column: &RemoteColumn, types: &RemoteTypes) -> bool {
    let kind = column.attribute.kind;
    let Some(remote) = types.get(&column.name) else { return false };
    BaseType::of(kind).preserves(remote.base)
        && remote.deterministic
        && text_form::is_deterministic(kind)
        && Fingerprinter::new(kind).portable() == Some(sketch.method)
}

/// Makes what was fetched by the owner's route the shard's copy.
pub(super) fn store(relation: &Relation, handle: &Handle, route: &Route, fetched: FetchedSample) -> Result<()> {
    let FetchedSample { census, sketch, sketches, types, rows, used_password } = fetched;
    let columns = route.analyzed();
    let depends_on_settings = columns.iter().any(|column| {
        let local = BaseType::of(column.attribute.kind);
        types.get(&column.name).is_none_or(|remote| local.input_depends_on_settings(remote.base))
    });
    let provenance = Provenance { used_password, input_settings: depends_on_settings.then(input_settings) };
    let stamp = stamp(route.key, provenance);

    let now = server::now();
    // A domain's constraints are the code of whoever made it.
    let decode = || acl::restricted_to(relation.owner(), || decode::lenient(&columns, &rows, stamp));
    let Decoded { packed, unreadable } =
        timeout::until(now + settings::shard_timeout(), decode).ok_or_else(|| error::slow_input(relation))?;
    let mut exported = Exported { stamp, columns: Vec::new() };
    for column in &columns {
        let sketch = sketches.iter().find(|it| it.column == column.name && is_mergeable(it, column, &types));
        exported.columns.extend(sketch.map(|sketch| (column.attribute.number, sketch.bytes.clone())));
    }

    let stored = handle.sample.store_remote(Remote::Rows, &packed.into_bytes().unwrap_or_default())
        && handle.sample.store_remote(Remote::Sketches, &exported.to_bytes());
    let before = report(handle);
    let drift = before.held.map_or(1.0, |held| held.drift);
    handle.entry.unplanned_drift.set(handle.entry.unplanned_drift.get() + drift);
    let held = FetchedRows {
        rows: rows.len(),
        provenance,
        unreadable,
        census,
        sketch,
        drift: 0.0,
        fetched_at: now,
        confirmed_at: now,
    };
    let fetches = before.fetches + 1;
    store_report(handle, &ShardState { route: route.key, census, held: stored.then_some(held), error: None, fetches });
    if stored { Ok(()) } else { Err(error::out_of_memory(relation)) }
}
