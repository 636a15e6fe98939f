//! Samples of tables on other servers, which postgres_fdw's foreign tables stand for. `docs/shards.md` explains them.
//!
//! A [`Route`] leads to a shard's table, and a [`Pool`](pool::Pool) of connections sends [`messages`] along many at once.
//! The shard's side of those is in `functions::shard`. [`refresh`] keeps a [`copy`] of some of each shard's sample in shared
//! memory, [`Reader`] serves the SQL functions from that or from the shard, and the planner reads only the copy.

pub mod column;
pub mod copy;
mod decode;
mod fault;
pub mod messages;
mod pool;
mod reader;
pub mod refresh;
mod route;
pub mod weighted;

pub use reader::{Needed, Reader, ShardCounts};
pub use route::{Route, asks_for_estimates};
