//! Keeping samples full, true and compressed. The background worker does this, and so does a session for the tables
//! that no worker can serve. Nothing here runs a user's code, or waits for a lock on a table.

mod compress;
mod draw;
mod plans;
mod private;
mod reading;
mod redraw;
mod sketches;
mod verify;

use crate::pg::{Lock, Relation, server, transaction};
use crate::shared::{self, Handle};
use crate::{rows, settings};
pub use compress::{drift, note_reader, recompress};
pub use draw::{count_up_to, draw_exclusively, draw_privately};
pub use livesample_core::policy::maintenance::Reason;
use livesample_core::policy::maintenance::gain_from_redraw;
use livesample_core::tuning::maintenance::STARVED_PAUSE;
pub use plans::{after_write, invalidate_if_outdated, note_plan};
pub use private::PrivateSamples;
pub use redraw::redraw;
pub use sketches::{count_sketches, sketch_exclusively, sketches_due};
pub use verify::{has_changed_on_standby, is_verified, verify};

/// Why the sample should be drawn anew, if it should.
pub fn redraw_reason(handle: &Handle) -> Option<Reason> {
    let Some(summary) = handle.sample.summary() else { return Some(Reason::Rebuild) };
    let standby = handle.entry.standby_look.get() != 0;
    let drawer = handle.entry.drawer.get() as i32;
    let abandoned = drawer != 0 && !server::is_running(drawer);
    if handle.entry.wants_redraw.get() != 0 || abandoned || standby && !server::is_standby() {
        Some(Reason::Rebuild)
    } else if standby {
        None
    } else {
        gain_from_redraw(&summary, settings::REFILL_THRESHOLD.get())
    }
}

/// As [`redraw_reason`], if a worker may start on it now.
pub fn redraw_due(handle: &Handle) -> Option<Reason> {
    let entry = handle.entry;
    let hopeless =
        handle.sample.is_starved() && shared::get().arena.free_bytes() as u64 <= entry.free_when_starved.get();
    let after = entry.redraw_after.get() + if hopeless { STARVED_PAUSE } else { 0 };
    redraw_reason(handle).filter(|_| server::now() >= after && !server::is_running(entry.drawer.get() as i32))
}

/// Whether [`tend`] may find something to do. Looks only at shared memory.
pub fn needs_tending(handle: &Handle) -> bool {
    handle.entry.poked.get() != 0
        || redraw_due(handle).is_some_and(|reason| reason != Reason::Count)
        || compress::is_due(handle)
        || plans::outdated(handle).is_some()
}

/// Does all that is due but counting, which can take long.
pub fn tend(handle: &Handle) {
    let visit = || Relation::visit(handle.key.relation.into(), Lock::AccessShare).open();
    let Some(relation) = visit() else { return };
    let is_poked = handle.entry.poked.get() != 0;
    handle.entry.poked.set(0);
    shared::get().directory.charge_owner(&relation);
    if handle.sample.is_live() && !handle.is_live_for(&relation) {
        handle.sample.discard();
    }
    sketches::follow_catalog(&relation, handle);
    drop(relation);
    if let Some(reason) = redraw_due(handle).filter(|&reason| reason != Reason::Count) {
        redraw(handle, reason);
    }
    if let Some(relation) = visit().filter(|relation| handle.is_live_for(relation)) {
        rows::settle(&relation, handle);
        if is_poked || compress::is_due(handle) {
            compress::keep_current(&relation, handle);
        }
        invalidate_if_outdated(&relation, handle);
    }
}

/// Whether it falls to the session to maintain this table's sample.
pub fn is_own_duty(relation: &Relation) -> bool {
    (relation.is_temporary() || !server::has_postmaster() && relation.kind().has_rows()) && !transaction::is_parallel()
}

/// Redraws a sample that no worker will, if that is due. An exact count is only worth a scan to those who ask for it.
pub fn redraw_if_own_duty(relation: &Relation, handle: &Handle, count: bool) {
    if is_own_duty(relation) && !crate::capture::has_replaced(relation.oid()) {
        let reason = if handle.is_live_for(relation) { redraw_reason(handle) } else { Some(Reason::Rebuild) };
        if let Some(reason) = reason.filter(|&reason| count || reason != Reason::Count) {
            redraw(handle, reason);
        }
        if count && handle.sample.sketches().needs_count() {
            count_sketches(handle);
        }
    }
}
