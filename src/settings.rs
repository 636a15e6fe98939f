//! The `livesample.*` settings.

use crate::pg::server::Timestamp;
use crate::pg::{self, Local};
use livesample_core::sample::MAX_CAPACITY;
use livesample_core::tuning::staleness::USUAL_SAMPLE;
use livesample_core::{Random, random};
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};
use rand::SeedableRng;

pub const PLANNER_NAME: &std::ffi::CStr = c"livesample.planner";

pub static PLANNER: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static USER_FUNCTIONS: GucSetting<bool> = GucSetting::<bool>::new(false);
pub static EXPLAIN: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static TRIAL: GucSetting<f64> = GucSetting::<f64>::new(0.0);
static TRIAL_PAUSE_MS: GucSetting<i32> = GucSetting::<i32>::new(3_600_000);
static DEFAULT_SIZE: GucSetting<i32> = GucSetting::<i32>::new(USUAL_SAMPLE as i32);
pub static AUTO: GucSetting<bool> = GucSetting::<bool>::new(false);
pub static RECOMPRESS_THRESHOLD: GucSetting<f64> = GucSetting::<f64>::new(0.05);
pub static REFILL_THRESHOLD: GucSetting<f64> = GucSetting::<f64>::new(0.5);
static MAX_MEMORY_KB: GucSetting<i32> = GucSetting::<i32>::new(128 * 1024);
static MAX_OWNER_SHARE: GucSetting<f64> = GucSetting::<f64>::new(0.75);
static SHARD_POLL_INTERVAL_MS: GucSetting<i32> = GucSetting::<i32>::new(10_000);
static SHARD_TIMEOUT_MS: GucSetting<i32> = GucSetting::<i32>::new(10_000);
static SEED: GucSetting<i32> = GucSetting::<i32>::new(0);

/// A generator for a connection to choose sampled rows with. Under a seed each differs from the last, or else two tables
/// that were loaded alike would have the same rows sampled.
pub fn sampling_rng() -> Random {
    static MADE: Local<u32> = Local::new(0);
    MADE.set(MADE.get().wrapping_add(1));
    match SEED.get() {
        0 => Random::from_os_rng(),
        seed => random::seeded((seed as u64) << 32 | u64::from(MADE.get())),
    }
}

pub fn trial_pause() -> Timestamp {
    Timestamp::from(TRIAL_PAUSE_MS.get()) * 1000
}

pub fn shard_poll_interval() -> Timestamp {
    Timestamp::from(SHARD_POLL_INTERVAL_MS.get()) * 1000
}

pub fn shard_timeout() -> Timestamp {
    Timestamp::from(SHARD_TIMEOUT_MS.get()) * 1000
}

pub fn default_size() -> usize {
    DEFAULT_SIZE.get() as usize
}

pub fn max_memory() -> usize {
    MAX_MEMORY_KB.get() as usize * 1024
}

pub fn max_owner_share() -> f64 {
    MAX_OWNER_SHARE.get()
}

pub fn define() {
    pg::guc::define_plan_switch(
        PLANNER_NAME,
        c"Lets the planner use live samples.",
        c"Off gives exactly PostgreSQL's own plans.",
        &PLANNER,
    );
    GucRegistry::define_bool_guc(
        c"livesample.user_functions",
        c"Lets the planner run users' stable and immutable functions on sampled rows.",
        c"They run read-only, and their messages and errors are dropped.",
        &USER_FUNCTIONS,
        GucContext::Userset,
        GucFlags::EXPLAIN,
    );
    GucRegistry::define_bool_guc(
        c"livesample.explain",
        c"Notes in each plan which estimates samples changed, for EXPLAIN and auto_explain.",
        c"",
        &EXPLAIN,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_float_guc(
        c"livesample.trial",
        c"Share of runs that get PostgreSQL's plan, where samples lead to another.",
        c"0 turns the trial off. sample_statements has the results.",
        &TRIAL,
        0.0,
        0.5,
        GucContext::Suset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"livesample.default_size",
        c"Rows in a sample for which no size is given.",
        c"",
        &DEFAULT_SIZE,
        1,
        MAX_CAPACITY as i32,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"livesample.seed",
        c"Makes the rows that a connection samples repeatable, for tests.",
        c"0 chooses them at random.",
        &SEED,
        0,
        i32::MAX,
        GucContext::Suset,
        GucFlags::default(),
    );
    GucRegistry::define_bool_guc(
        c"livesample.auto",
        c"Samples every new table, temporary ones included.",
        c"Only in databases that have the extension.",
        &AUTO,
        GucContext::Suset,
        GucFlags::default(),
    );
    let fraction = |name, summary, detail, setting| {
        GucRegistry::define_float_guc(
            name,
            summary,
            detail,
            setting,
            0.0,
            1.0,
            GucContext::Sighup,
            GucFlags::default(),
        );
    };
    fraction(
        c"livesample.recompress_threshold",
        c"Drift beyond which a sample is compressed again.",
        c"1 means never by itself.",
        &RECOMPRESS_THRESHOLD,
    );
    fraction(
        c"livesample.refill_threshold",
        c"Fraction of its capacity below which a sample that deletes have shrunk is refilled.",
        c"0 means never.",
        &REFILL_THRESHOLD,
    );
    fraction(
        c"livesample.max_owner_share",
        c"Fraction of livesample.max_memory that the tables of one owner may take.",
        c"Superusers have no such limit.",
        &MAX_OWNER_SHARE,
    );
    let duration = |name, summary, setting| {
        GucRegistry::define_int_guc(name, summary, c"", setting, 100, i32::MAX, GucContext::Sighup, GucFlags::UNIT_MS);
    };
    duration(
        c"livesample.trial_pause",
        c"Time for which a statement that lost its trial goes without samples.",
        &TRIAL_PAUSE_MS,
    );
    duration(c"livesample.shard_poll_interval", c"Time between two polls of a shard.", &SHARD_POLL_INTERVAL_MS);
    duration(c"livesample.shard_timeout", c"Time that a shard may stay silent when asked.", &SHARD_TIMEOUT_MS);
    // The server refuses a setting of this kind once it has started.
    if pg::server::is_preloading() {
        GucRegistry::define_int_guc(
            c"livesample.max_memory",
            c"All shared memory that pg_livesample uses.",
            c"",
            &MAX_MEMORY_KB,
            1024,
            i32::MAX,
            GucContext::Postmaster,
            GucFlags::UNIT_KB,
        );
        pg::server::reserve_settings(c"livesample");
    }
}
