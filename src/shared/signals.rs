//! What backends and workers have to tell the launcher.

use super::directory::Field;
use crate::pg::server::Timestamp;
use crate::pg::shmem::Region;
use crate::pg::{Local, background, server};
use livesample_core::Word;

/// How many workers may run at once. The last lane is for counting, which can take long and must not hold up the rest.
pub const LANES: usize = 3;

/// How far a worker got.
#[derive(Clone, Copy, PartialEq)]
pub enum WorkerOutcome {
    /// It did not start, or had to leave.
    Interrupted,
    /// It got to its end, but a sampled table may still lack an entry: it was locked, or there was no room.
    Incomplete,
    Complete,
}

/// How the background processes are doing. Times are 0 for never.
#[derive(Default)]
pub struct Health {
    /// The launcher's process ID.
    pub launcher: Word,
    pub launcher_seen_at: Field<Timestamp>,
    /// The lanes that have a worker.
    pub running: Word,
    pub finished_at: Field<Timestamp>,
    pub start_failed_at: Field<Timestamp>,
    pub error_at: Field<Timestamp>,
}

pub struct Signals {
    pub health: &'static Health,
    /// Changes when some sampled table may lack an entry.
    pub survey: &'static Word,
    /// For each backend, the database that it needs to have to itself, or 0.
    reserved: &'static [Word],
    /// For each lane, the outcome of its last worker.
    outcomes: &'static [Word],
}

impl Signals {
    pub fn bytes() -> usize {
        (1 + server::max_backends() + LANES) * size_of::<Word>() + size_of::<Health>()
    }

    pub fn new(region: &mut Region) -> Signals {
        Signals {
            health: region.one(Health::default()),
            survey: region.one(Word::default()),
            reserved: region.array(server::max_backends(), Word::default),
            outcomes: region.array(LANES, Word::default),
        }
    }

    pub fn wake_launcher(&self) {
        background::wake(self.health.launcher.get() as i32);
    }

    /// Has the workers compare all entries with the catalogs.
    pub fn request_survey(&self) {
        self.survey.add(1);
        self.wake_launcher();
    }

    /// Keeps workers out of the database until this backend calls [`Signals::release_database`].
    pub fn reserve_database(&self, database: u32) {
        self.reserved[server::backend_number()].set(database.into());
    }

    pub fn release_database(&self) {
        self.reserved[server::backend_number()].set(0);
    }

    pub fn is_reserved(&self, database: u32) -> bool {
        self.reserved.iter().any(|reserved| reserved.get() == u64::from(database))
    }

    pub fn outcome(&self, lane: usize) -> WorkerOutcome {
        [WorkerOutcome::Interrupted, WorkerOutcome::Incomplete, WorkerOutcome::Complete]
            [self.outcomes[lane].get() as usize]
    }

    pub fn set_outcome(&self, lane: usize, outcome: WorkerOutcome) {
        self.outcomes[lane].set(outcome as u64);
    }
}

static IS_WORKER: Local<bool> = Local::new(false);

/// Connects this background worker to a database. False, and not connected, if someone needs that to themselves.
pub fn enter_database(database: u32) -> bool {
    if super::get().signals.is_reserved(database) {
        return false;
    }
    IS_WORKER.set(true);
    background::connect(Some(database.into()));
    true
}

/// Whether this is a worker, and someone needs its database to themselves.
pub fn must_leave() -> bool {
    IS_WORKER.get() && super::get().signals.is_reserved(server::database().into())
}
