//! What the server's hooks call. The planner's are in [`planner`].

use crate::capture::{self, commit};
use crate::error::{self, Error, Result};
use crate::lifecycle::ddl;
use crate::pg::capture::{Observer, Old, clause};
use crate::pg::transaction::{self, Event};
use crate::pg::{Oid, export_raw_function, utility};
use crate::registration::{markers, triggers};
use crate::{maintain, pg, planner, shared};
use livesample_core::Tid;

pub fn install() {
    shared::install();
    transaction::install(on_transaction);
    pg::executor::install::<Capture>();
    utility::install(utility::UtilityListener {
        changed: ddl::changed,
        starting: ddl::starting,
        finished: ddl::finished,
        prepared_finished: || shared::get().prepared.resolve_ended(),
        loaded: Capture::statement_ended,
        our_triggers: triggers::find,
        writing_trigger: ddl::writing_trigger,
        becoming_view: markers::remove_without_trace,
    });
    planner::install();
}

export_raw_function!(livesample_inserted => clause::inserted::<Capture>);
export_raw_function!(livesample_updated => clause::updated::<Capture>);
export_raw_function!(livesample_deleted => clause::deleted::<Capture>);

struct Capture;

impl Observer for Capture {
    const TRIGGER_FUNCTION: &str = triggers::FUNCTION;

    #[inline]
    fn inserted(table: Oid, new: Tid) {
        capture::inserted(table, new);
    }

    #[inline]
    fn updated(table: Oid, old: Old, new: Tid) {
        capture::updated(table, old, new);
    }

    #[inline]
    fn deleted(table: Oid, old: Old) {
        capture::deleted(table, old);
    }

    #[inline]
    fn has_written_versions(table: Oid) -> bool {
        capture::has_written_versions(table)
    }

    #[inline]
    fn statement_ended(rows: u64) {
        capture::note_statement(rows);
        maintain::after_write(rows);
    }

    fn misuse() -> Error {
        error::internal_function()
    }
}

fn on_transaction(event: Event) -> Result<()> {
    const DDL: commit::Ddl = commit::Ddl { empties_on_commit: ddl::empties_on_commit, in_doubt: ddl::in_doubt };
    match event {
        Event::PreCommit | Event::PrePrepare => {
            ddl::before_commit(event)?;
            if let Some(xid) = transaction::xid() {
                commit::before_commit(xid, event, &DDL);
            }
        }
        Event::Commit | Event::Abort | Event::Prepare => {
            commit::after_transaction(event);
            ddl::after_transaction(event);
            shared::get().commits.end();
        }
        Event::Release(depth) | Event::Rollback(depth) => {
            let committed = matches!(event, Event::Release(_));
            capture::end_subtransaction(depth, committed);
            ddl::after_subtransaction(depth, committed);
        }
    }
    Ok(())
}
