//! The planner's own data: query levels, their relations, clauses and paths, and column statistics.
//!
//! The handles are plain pointers into the memory of one run of the planner, and are not to be kept beyond it.

mod clause;
pub mod explain;
mod foreign;
pub mod hooks;
mod lookup;
mod paths;
mod rel;
pub mod statistics;

pub use clause::{Clause, Seeded};
pub use paths::{IndexCosting, Join, OrderedScan, ScanOrder};
pub use rel::{Grouping, Rel, Root};
