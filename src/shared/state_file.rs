//! Keeping the samples over a clean restart. Whatever goes wrong here, the server starts, and the worker draws anew.

use super::{Handle, Key};
use crate::error::Error;
use crate::pg::{entry, server};
use livesample_core::Random;
use livesample_core::state_file::{SavedTable, StateFile};
use rand::SeedableRng;
use std::fs;

/// Relative to the data directory, where the server's processes run.
const FILE: &str = "pg_stat/pg_livesample.state";
const PARTIAL_FILE: &str = "pg_stat/pg_livesample.state.tmp";

pub fn save() {
    // First, because an immediate shutdown may have left locks held.
    let Some(shutdown) = server::clean_shutdown() else { return };
    let tables: Vec<SavedTable> = super::get().directory.all().iter().filter_map(describe).collect();
    if tables.is_empty() {
        return;
    }
    let bytes = StateFile { shutdown, tables }.to_bytes().map_err(std::io::Error::other);
    match bytes.and_then(|bytes| fs::write(PARTIAL_FILE, bytes)) {
        Ok(()) => server::rename_durably(PARTIAL_FILE, FILE),
        Err(error) => entry::log(&Error::note(format!("could not write \"{PARTIAL_FILE}\": {error}"))),
    }
}

fn describe(Handle { key, sample, entry, .. }: &Handle) -> Option<SavedTable> {
    let unfit = [&entry.temporary, &entry.standby_look, &entry.wants_redraw].iter().any(|word| word.get() != 0);
    (!unfit && !sample.is_settling() && super::get().prepared.involving(*key).is_empty()).then_some(SavedTable {
        database: key.database,
        relation: key.relation,
        filenode: entry.filenode.get() as u32,
        contents: sample.contents()?,
        sketches: sample.sketches().save(),
        drawn_at: entry.drawn_at.get(),
        refills: entry.refills.get(),
        rebuilds: entry.rebuilds.get(),
        recompressions: entry.recompressions.get(),
    })
}

pub fn load() {
    let read = fs::read(FILE);
    if read.as_ref().is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound) {
        return;
    }
    // From the first write on it is out of date. If it cannot be removed, the checkpoint that it names will show that.
    fs::remove_file(FILE).ok();
    let state = read.map_err(|error| error.to_string());
    match state.and_then(|bytes| StateFile::from_bytes(&bytes).map_err(|reason| reason.to_string())) {
        Ok(state) if Some(state.shutdown) == server::clean_shutdown() => state.tables.iter().for_each(restore),
        other => {
            let reason = other.err().unwrap_or("the database has changed since it was written".into());
            entry::log(&Error::note(format!("ignoring \"{FILE}\", as {reason}; the samples will be drawn anew")));
        }
    }
}

fn restore(table: &SavedTable) {
    let key = Key { database: table.database, relation: table.relation };
    let Some(Handle { sample, entry, .. }) = super::get().directory.restore(key, table.contents.capacity) else {
        return;
    };
    sample.replace(&table.contents, &mut Random::from_os_rng());
    sample.sketches().replace(table.sketches.clone());
    entry.filenode.set(table.filenode.into());
    entry.drawn_at.set(table.drawn_at);
    entry.planned_rows.set(table.contents.rows);
    entry.refills.set(table.refills);
    entry.rebuilds.set(table.rebuilds);
    entry.recompressions.set(table.recompressions);
}
