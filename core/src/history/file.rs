//! The file that carries the statements' histories over a clean restart. It is framed as the state file is.

use super::{History, Names, Savings, StatementKey};
use crate::state_file::{Format, StateFileError};
use serde::{Deserialize, Serialize};

/// Any change to [`HistoryFile`], or to what it holds, needs a new version and a reader for the old one.
const FORMAT: Format = Format { magic: b"LSMH", version: 1 };

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HistoryFile {
    /// The one that has gone unused the longest comes first.
    pub statements: Vec<SavedStatement>,
    /// By database, those of the statements that have made way for others.
    pub savings: Vec<(u32, Savings)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SavedStatement {
    pub key: StatementKey,
    pub history: History,
    /// With the number of its text's encoding, and that text.
    pub label: Option<(Names, u8, Vec<u8>)>,
}

impl HistoryFile {
    pub fn to_bytes(&self) -> postcard::Result<Vec<u8>> {
        FORMAT.write(self)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<HistoryFile, StateFileError> {
        FORMAT.read(bytes)
    }
}
