//! Keeping the samples and the statements' histories over a clean restart. Whatever goes wrong here, the server starts, and the worker draws anew.

use super::{Handle, Key};
use crate::error::Error;
use crate::pg::{entry, server};
use livesample_core::Random;
use livesample_core::history::HistoryFile;
use livesample_core::state_file::{SavedTable, StateFile, StateFileError};
use rand::SeedableRng;
use std::{fs, io};

/// Relative to the data directory, where the server's processes run.
const FILE: &str = "pg_stat/pg_livesample.state";
const HISTORY_FILE: &str = "pg_stat/pg_livesample.history";

pub fn save() {
    // First, because an immediate shutdown may have left locks held.
    let Some(shutdown) = server::clean_shutdown() else { return };
    let tables: Vec<SavedTable> = super::get().directory.all().iter().filter_map(describe).collect();
    if !tables.is_empty() {
        write(FILE, StateFile { shutdown, tables }.to_bytes().map_err(io::Error::other));
    }
    let history = super::get().statements.save();
    if !history.statements.is_empty() || !history.savings.is_empty() {
        write(HISTORY_FILE, history.to_bytes().map_err(io::Error::other));
    }
}

fn write(file: &str, bytes: io::Result<Vec<u8>>) {
    let partial = format!("{file}.tmp");
    match bytes.and_then(|bytes| fs::write(&partial, bytes)) {
        Ok(()) => server::rename_durably(&partial, file),
        Err(error) => entry::log(&Error::note(format!("could not write \"{partial}\": {error}"))),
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
    // If it cannot be removed, the checkpoint that it names will show that it is out of date.
    let is_current = |state: &StateFile| Some(state.shutdown) == server::clean_shutdown();
    match take(FILE, StateFile::from_bytes) {
        Some(Ok(state)) if is_current(&state) => state.tables.iter().for_each(restore),
        Some(other) => {
            let reason = other.err().unwrap_or("the database has changed since it was written".into());
            entry::log(&Error::note(format!("ignoring \"{FILE}\", as {reason}; the samples will be drawn anew")));
        }
        None => {}
    }
    match take(HISTORY_FILE, HistoryFile::from_bytes) {
        Some(Ok(history)) => super::get().statements.restore(history),
        Some(Err(reason)) => entry::log(&Error::note(format!("ignoring \"{HISTORY_FILE}\", as {reason}"))),
        None => {}
    }
}

/// Reads a file, if there is one, and removes it. From the first write on it is out of date.
fn take<T>(file: &str, parse: fn(&[u8]) -> Result<T, StateFileError>) -> Option<Result<T, String>> {
    let read =
        Some(fs::read(file)).filter(|read| !read.as_ref().is_err_and(|it| it.kind() == io::ErrorKind::NotFound))?;
    fs::remove_file(file).ok();
    Some(read.map_err(|error| error.to_string()).and_then(|bytes| parse(&bytes).map_err(|reason| reason.to_string())))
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
