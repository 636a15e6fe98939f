//! What shared memory holds of a shard, and who may see it.

use super::Route;
use super::messages::Fetched;
use crate::error::{Error, Result};
use crate::pg::hash::Fingerprinter;
use crate::pg::libpq::Row;
use crate::pg::relation::{Attno, Attribute};
use crate::pg::value::{Image, Input};
use crate::pg::{Oid, Relation, acl, memory, server, timeout};
use crate::read::pack;
use crate::settings;
use crate::shared::{self, Handle};
use livesample_core::distributed::{Exported, Held, Report};
use livesample_core::packed::{self, ColumnBuilder, Packed};
use livesample_core::sample::Remote;
use livesample_core::sketch::Sketch;

pub fn report(handle: &Handle) -> Report {
    handle.sample.load_remote(Remote::Report).and_then(|bytes| Report::from_bytes(&bytes)).unwrap_or_default()
}

pub(super) fn store_report(handle: &Handle, report: &Report) {
    if report.held.is_none() {
        handle.sample.store_remote(Remote::Rows, &[]);
        handle.sample.store_remote(Remote::Sketches, &[]);
    }
    handle.entry.shard_rows.set(report.census.rows);
    handle.sample.store_remote(Remote::Report, &report.to_bytes());
}

/// The parts of a copy are stored one by one, so each says what it came by.
fn stamp(route: u64, used_password: bool) -> u64 {
    route ^ u64::from(used_password)
}

/// A shard's copy, for a user whose own mapping would have fetched the same rows.
pub struct Permitted {
    pub handle: Handle,
    pub report: Report,
    pub stamp: u64,
}

impl Permitted {
    pub fn of(relation: &Relation, user: Oid) -> Option<Permitted> {
        Permitted::by(relation, &Route::of(relation, user).ok()?)
    }

    pub(super) fn by(relation: &Relation, route: &Route) -> Option<Permitted> {
        let handle = shared::directory::find(relation.oid())?;
        let report = report(&handle);
        let used_password = report.held.as_ref()?.used_password;
        let accepted = !route.login.needs_password || used_password && route.login.has_password();
        (report.route == route.key && accepted).then(|| Permitted {
            handle,
            report,
            stamp: stamp(route.key, used_password),
        })
    }
}

/// The shard's sketch of a column, if the current user may see it.
pub fn sketch_of(relation: &Relation, column: Attno) -> Option<Sketch> {
    let Permitted { handle, stamp, .. } = Permitted::of(relation, acl::user())?;
    let exported =
        Exported::from_bytes(&handle.sample.load_remote(Remote::Sketches)?).filter(|it| it.stamp == stamp)?;
    Sketch::import(&exported.columns.iter().find(|(number, _)| *number == column)?.1)
}

/// Reads rows of text as values of these columns. No value is left out, as there is no heap to read it from later.
pub(super) fn decode(columns: &[(Attribute, String)], rows: &[Row], stamp: u64) -> Packed {
    let attributes: Vec<Attribute> = columns.iter().map(|(attribute, _)| *attribute).collect();
    let build = |(position, attribute): (usize, &Attribute)| {
        memory::scratch(|| {
            let (mut builder, mut input) = (ColumnBuilder::default(), Input::new(attribute.kind));
            for row in rows {
                attribute.kind.with_whole_image(input.read(row[position].as_deref()), |image| match image {
                    Image::Word(word) => builder.push(packed::Value::Word(word)),
                    Image::Bytes(bytes) => builder.push(packed::Value::Bytes(bytes)),
                    Image::Null | Image::Wide { .. } => builder.push_code(packed::NULL),
                });
            }
            (builder, 0)
        })
    };
    let columns = pack::finish(&attributes, attributes.iter().enumerate().map(build).collect());
    // Drift is measured on the shard, so the rows need no hashes here.
    Packed::new(stamp, 0, vec![0; rows.len()], columns)
}

/// Makes what was fetched by the owner's route the shard's copy.
pub(super) fn store(relation: &Relation, handle: &Handle, route: &Route, fetched: Fetched) -> Result<()> {
    let Fetched { census, sketch, sketches, rows, used_password } = fetched;
    let (stamp, columns, now) = (stamp(route.key, used_password), route.analyzed(), server::now());
    // A domain's constraints are the code of whoever made it.
    let decode = || acl::restricted_to(relation.owner(), || decode(&columns, &rows, stamp));
    let packed = timeout::until(now + settings::shard_timeout(), decode).ok_or_else(|| Error::slow_input(relation))?;
    let comparable = |(name, method, bytes): (String, i64, Vec<u8>)| {
        let (attribute, _) = columns.iter().find(|(_, known)| *known == name)?;
        (Fingerprinter::new(attribute.kind).portable() == Some(method)).then_some((attribute.number, bytes))
    };
    let sketches = Exported { stamp, columns: sketches.into_iter().filter_map(comparable).collect() };
    let stored = handle.sample.store_remote(Remote::Rows, &packed.into_bytes().unwrap_or_default())
        && handle.sample.store_remote(Remote::Sketches, &sketches.to_bytes());
    let before = report(handle);
    let drift = before.held.map_or(1.0, |held| held.drift);
    handle.entry.unplanned_drift.set(handle.entry.unplanned_drift.get() + drift);
    let held = Held { rows: rows.len(), used_password, census, sketch, drift: 0.0, fetched_at: now, confirmed_at: now };
    let fetches = before.fetches + 1;
    store_report(handle, &Report { route: route.key, census, held: stored.then_some(held), error: None, fetches });
    if stored { Ok(()) } else { Err(Error::out_of_memory(relation)) }
}
