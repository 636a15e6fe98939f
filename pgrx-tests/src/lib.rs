//! Throw-away PostgreSQL servers with pg_livesample loaded, for tests and benchmarks.
//!
//! ```no_run
//! let cluster = livesample_tests::Cluster::start();
//! let mut db = cluster.connect();
//! db.run("CREATE TABLE t AS SELECT generate_series(1, 100) AS id; SELECT sample_enable('t')");
//! assert_eq!(db.value::<i64>("SELECT sample_count('t')"), 100);
//! ```
//!
//! The environment variables `PG_CONFIG` and `PROFILE` choose the server and the build, as they do for `make`.
//! Every method panics with the server's message when something fails, unless its name starts with `try_`.

mod cluster;
mod fleet;
mod installation;
mod meter;
mod process;
mod session;
mod wait;

pub use cluster::Cluster;
pub use fleet::{Fleet, Shard, add_orders};
pub use installation::{checkout, output_of, pg_config, reinstall, server_tests};
pub use meter::{Meter, Traffic};
pub use postgres::error::SqlState;
pub use process::{private_memory, processor_seconds};
pub use session::Session;
pub use wait::{HEALING_TIME, PATIENCE, wait_until};
