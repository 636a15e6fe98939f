//! Safe wrappers for the server's C interface. All `unsafe` and all `pg_sys` of the extension are here. A hook takes a trait
//! or functions from whoever installs it, and does not know who that is.
//!
//! The wrappers are called inside a transaction unless they say otherwise. A value is checked against the type that it is
//! taken for, and a tree has the lifetime of its memory. What a transaction owns, such as a relation, a snapshot, a plan or a
//! sort, has no lifetime, and must not be kept in a static.

pub mod acl;
pub mod aggregate;
pub mod analyzed;
pub mod array;
pub mod background;
pub mod call;
pub mod capture;
pub mod catalog;
pub mod configuration;
pub mod data_type;
pub mod ddl;
pub mod entry;
pub mod error;
pub mod executor;
pub mod expr;
pub mod foreign;
mod function;
pub mod guc;
pub mod hash;
pub mod heap;
pub mod index;
pub mod label;
pub mod libpq;
pub mod library;
mod list;
mod local;
pub mod lottery;
mod memory;
pub mod number;
pub mod ordinal;
pub mod packed;
mod page;
pub mod parallel;
mod parameters;
pub mod parse;
pub mod permit;
pub mod planner;
pub mod program;
pub mod projection;
pub mod query;
pub mod relation;
pub mod sample_scan;
pub mod server;
pub mod shmem;
mod slot;
pub mod snapshot;
pub mod sort;
pub mod store;
pub mod subtransaction;
pub mod supplied;
pub mod synchronized_scan;
pub mod text;
pub mod text_form;
pub mod timeout;
pub mod transaction;
pub mod tree;
pub mod trigger;
mod trigger_ddl;
mod unguarded;
pub mod utility;
pub mod value;
mod version;

pub use local::Local;
pub use memory::Memory;
pub use permit::{Permit, Readable};
pub use pgrx::pg_sys::Oid;
pub use relation::{Lock, Relation};
pub use snapshot::Snapshot;
pub use value::{OwnedValue, Value};
