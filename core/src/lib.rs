//! Uniform samples of tables under concurrent, transactional writes. There is no PostgreSQL in this crate.
//!
//! Shared state is made of [`Word`]s and offsets, and its locks are any [`ReadWriteLock`], so the same code runs in a server's
//! shared memory and under threads ([`threads`]).
//!
//! A transaction collects its [`Writes`], stages them in the table's [`Sample`] before it commits, and confirms or
//! cancels them afterwards. Readers copy the sample's rows and evaluate them in [`packed`] form.
#![forbid(unsafe_code)]

pub mod arena;
pub mod bitmap;
pub mod cardinality;
pub mod dependence;
pub mod descent;
pub mod distinct;
pub mod distributed;
pub mod estimate;
pub mod frequent;
pub mod history;
pub mod index;
pub mod memo;
pub mod odd_sketch;
pub mod olken;
pub mod packed;
pub mod pass;
pub mod plan;
pub mod policy;
pub mod prepared;
pub mod quantiles;
pub mod quota;
pub mod random;
pub mod sample;
pub mod sketch;
pub mod state_file;
pub mod statement_text;
mod sync;
pub mod threads;
mod tid;
pub mod tuning;
pub mod uniformity;
pub mod weighted;
pub mod writes;

pub use random::Random;
pub use sample::Sample;
pub use sync::{ReadWriteLock, Word};
pub use tid::Tid;
pub use writes::Writes;
