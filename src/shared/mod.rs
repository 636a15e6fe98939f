//! Shared memory: a directory of samples, the transactions that are committing or prepared, and an arena for the rest.
//!
//! The locking inside a sample is stated in the core crate's `sample` module. Before a sample's locks comes the
//! directory's, and before that a prepared transaction's. Everything else here is single words.

pub mod commits;
pub mod directory;
pub mod prepared;
pub mod signals;
pub mod slow_tables;
mod state_file;
pub mod statements;

use crate::error::{self, Result};
use crate::pg::Local;
use crate::pg::shmem::{self, LwLock, Region};
use crate::settings;
pub use directory::{Handle, Key};
use livesample_core::arena::Arena;
use livesample_core::memo::Memo;
use livesample_core::{ReadWriteLock, Word};
use std::hash::{BuildHasher, Hash, Hasher, RandomState};

/// Each process's own references into the shared memory.
pub struct Shared {
    pub directory: directory::Directory,
    pub commits: commits::Commits,
    pub prepared: prepared::Prepared,
    pub signals: signals::Signals,
    pub statements: statements::Statements,
    pub slow_tables: slow_tables::SlowTables,
    /// The share of a table's rows that its most frequent key has.
    pub frequencies: Memo<'static>,
    pub arena: Arena<'static, LwLock>,
    secret: RandomState,
    /// Whether the memory is this backend's own, in a server that has not preloaded the library.
    is_private: bool,
}

impl Shared {
    /// A hash that is the same in all processes, and that no user can find a collision of.
    pub fn fingerprint(&self, value: impl Hash) -> u64 {
        self.secret.hash_one(value)
    }

    /// For a fingerprint of many values.
    pub fn hasher(&self) -> impl Hasher + use<> {
        self.secret.build_hasher()
    }
}

static SHARED: Local<Option<&'static Shared>> = Local::new(None);

/// `None` if the library was not preloaded.
#[inline]
pub fn attached() -> Option<&'static Shared> {
    SHARED.get().filter(|shared| !shared.is_private)
}

pub fn require() -> Result<()> {
    attached().map(drop).ok_or_else(error::not_preloaded)
}

/// For hooks, which only exist once there is some memory, and for what follows [`require`].
#[inline]
pub fn get() -> &'static Shared {
    SHARED.get().expect("memory is set up before any hook")
}

/// Gives a backend of a server that has not preloaded the library memory of its own. False if it has some already.
pub fn create_private() -> bool {
    SHARED.get().is_none().then(|| lay_out(Region::private(bytes()), true)).is_some()
}

pub fn install() {
    shmem::install(shmem::Lifecycle { bytes, create, save: state_file::save });
}

fn bytes() -> usize {
    /// What is left for the samples even when the server has very many connections.
    const MIN_ARENA: usize = 256 * 1024;
    let fixed = directory::Directory::bytes()
        + commits::Commits::bytes()
        + prepared::Prepared::bytes()
        + signals::Signals::bytes()
        + statements::Statements::bytes()
        + slow_tables::SlowTables::BYTES
        + frequency_words() * size_of::<Word>();
    settings::max_memory().max(fixed + MIN_ARENA)
}

/// By default, room for 4,096 keys.
fn frequency_words() -> usize {
    settings::max_memory() / 4096 / size_of::<Word>()
}

fn create(region: Region) {
    lay_out(region, false);
    state_file::load();
}

fn lay_out(mut region: Region, is_private: bool) {
    let shared = Shared {
        directory: directory::Directory::new(&mut region),
        commits: commits::Commits::new(&mut region),
        prepared: prepared::Prepared::new(&mut region),
        signals: signals::Signals::new(&mut region),
        statements: statements::Statements::new(&mut region),
        frequencies: Memo(region.array(frequency_words(), Word::default)),
        slow_tables: slow_tables::SlowTables::new(&mut region),
        secret: RandomState::new(),
        is_private,
        arena: {
            let lock = region.one(LwLock::new());
            Arena::new(region.words(), lock)
        },
    };
    SHARED.set(Some(Box::leak(Box::new(shared))));
}
