//! The file that carries samples over a clean restart (thesis 4.5.1, 4.6).
//!
//! Its layout is the magic `LSMP`, the format version and the CRC-32 of the rest, both as little-endian 32-bit numbers,
//! and then a [`StateFile`] in the postcard format.

use crate::sample::{Contents, MAX_CAPACITY};
use crate::sketch::Sketches;
use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

/// Any change to [`StateFile`], or to what it holds, needs a new version and a reader for the old one.
const FORMAT: Format = Format { magic: b"LSMP", version: 1 };

pub(crate) struct Format {
    pub magic: &'static [u8; 4],
    pub version: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StateFile {
    pub shutdown: Shutdown,
    pub tables: Vec<SavedTable>,
}

/// Names one shutdown of one cluster. The file holds for the start that follows it, and no other.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shutdown {
    pub system: u64,
    pub checkpoint: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SavedTable {
    pub database: u32,
    pub relation: u32,
    /// The file that the TIDs point into.
    pub filenode: u32,
    pub contents: Contents,
    pub sketches: Sketches,
    pub drawn_at: i64,
    pub refills: u64,
    pub rebuilds: u64,
    pub recompressions: u64,
}

/// Why a file was not read.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum StateFileError {
    #[error("it is not a state file")]
    Foreign,
    #[error("it has format version {0}, which this release does not know")]
    Version(u32),
    #[error("its checksum is wrong")]
    Checksum,
    #[error("its contents are malformed")]
    Malformed,
}

impl Format {
    pub fn write(&self, contents: &impl Serialize) -> postcard::Result<Vec<u8>> {
        let body = postcard::to_stdvec(contents)?;
        Ok([self.magic, &self.version.to_le_bytes()[..], &crc32fast::hash(&body).to_le_bytes(), &body].concat())
    }

    pub fn read<'a, T: Deserialize<'a>>(&self, bytes: &'a [u8]) -> Result<T, StateFileError> {
        let number = |bytes: &[u8]| bytes.first_chunk().map(|chunk| u32::from_le_bytes(*chunk));
        let rest = bytes.strip_prefix(self.magic).ok_or(StateFileError::Foreign)?;
        let version = number(rest).ok_or(StateFileError::Foreign)?;
        if version != self.version {
            return Err(StateFileError::Version(version));
        }
        let body = rest.get(8..).ok_or(StateFileError::Checksum)?;
        if number(&rest[4..]) != Some(crc32fast::hash(body)) {
            return Err(StateFileError::Checksum);
        }
        postcard::from_bytes(body).map_err(|_| StateFileError::Malformed)
    }
}

impl StateFile {
    pub fn to_bytes(&self) -> postcard::Result<Vec<u8>> {
        FORMAT.write(self)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<StateFile, StateFileError> {
        let state: StateFile = FORMAT.read(bytes)?;
        if state.tables.iter().all(SavedTable::is_sound) { Ok(state) } else { Err(StateFileError::Malformed) }
    }
}

impl SavedTable {
    fn is_sound(&self) -> bool {
        /// More rows than a table's 2^32 pages can hold.
        const MAX_ROWS: u64 = 1 << 48;
        let Contents { capacity, tids, population, rows, .. } = &self.contents;
        let mut seen = FxHashSet::default();
        self.relation != 0
            && self.sketches.is_sound()
            && (1..=MAX_CAPACITY).contains(capacity)
            && tids.len() <= *capacity
            && *rows.max(population) < MAX_ROWS
            && tids.iter().all(|tid| tid.bits() < MAX_ROWS && tid.offset() != 0 && seen.insert(tid))
    }
}
