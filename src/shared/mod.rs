//! Shared memory: a directory of samples, the transactions that are committing or prepared, and an arena for the rest.
//!
//! The locking inside a sample is stated in the core crate's `sample` module. Before a sample's locks comes the
//! directory's, and before that a prepared transaction's. Everything else here is single words.

pub mod commits;
pub mod directory;
pub mod prepared;
mod state_file;

use crate::error::{Error, Result};
use crate::pg::shmem::{self, LwLock, Region};
use crate::pg::{Local, server};
use crate::settings;
pub use directory::{Handle, Key};
use livesample_core::arena::Arena;
use livesample_core::{Latch, Word};
use std::hash::{BuildHasher, Hash, RandomState};

/// Each process's own references into the shared memory.
pub struct Shared {
    pub directory: directory::Directory,
    pub commits: commits::Commits,
    pub prepared: prepared::Prepared,
    pub signals: &'static Signals,
    pub arena: Arena<'static, LwLock>,
    secret: RandomState,
}

impl Shared {
    /// A hash that is the same in all processes, and that no user can find a collision of.
    pub fn fingerprint(&self, value: impl Hash) -> u64 {
        self.secret.hash_one(value)
    }
}

/// What backends and workers have to tell the launcher.
#[derive(Default)]
pub struct Signals {
    /// Changes when some sampled table may lack an entry.
    pub survey: Word,
    /// Databases that workers must keep out of, and until when.
    reserved: [(Word, Word); 8],
    /// For each of the launcher's workers, whether it got to its end.
    pub finished: [Word; crate::worker::LANES],
}

impl Signals {
    /// A little longer than the server waits for other connections to leave a database.
    const RESERVATION: server::Timestamp = 6 * server::SECOND;

    pub fn reserve_database(&self, database: u32) {
        if let Some((reserved, until)) = self.reserved.iter().min_by_key(|(_, until)| until.get()) {
            reserved.set(database.into());
            until.set((server::now() + Self::RESERVATION) as u64);
        }
    }

    pub fn release_database(&self, database: u32) {
        if let Some((_, until)) = self.reservation(database) {
            until.set(0);
        }
    }

    pub fn is_reserved(&self, database: u32) -> bool {
        self.reservation(database).is_some()
    }

    fn reservation(&self, database: u32) -> Option<&(Word, Word)> {
        self.reserved
            .iter()
            .find(|(reserved, until)| reserved.get() == u64::from(database) && until.get() > server::now() as u64)
    }
}

static SHARED: Local<Option<&'static Shared>> = Local::new(None);

/// `None` if the library was not preloaded.
#[inline]
pub fn attached() -> Option<&'static Shared> {
    SHARED.get()
}

pub fn require() -> Result<()> {
    attached().map(drop).ok_or_else(Error::not_preloaded)
}

/// For hooks, which only exist when the library was preloaded, and for what follows [`require`].
#[inline]
pub fn get() -> &'static Shared {
    attached().expect("shared memory exists once the library is preloaded")
}

pub fn install() {
    shmem::install(shmem::Lifecycle { bytes, create, save: state_file::save });
}

fn bytes() -> usize {
    /// What is left for the samples even when the server has very many connections.
    const LEAST_ARENA: usize = 256 * 1024;
    let fixed = directory::Directory::bytes() + commits::Commits::bytes() + prepared::Prepared::bytes();
    settings::max_memory().max(fixed + LEAST_ARENA)
}

fn create(mut region: Region) {
    let shared = Shared {
        directory: directory::Directory::new(&mut region),
        commits: commits::Commits::new(&mut region),
        prepared: prepared::Prepared::new(&mut region),
        signals: region.one(Signals::default()),
        secret: RandomState::new(),
        arena: {
            let latch = region.one(LwLock::new());
            Arena::new(region.words(), latch)
        },
    };
    SHARED.set(Some(Box::leak(Box::new(shared))));
    state_file::load();
}
