//! The planner's own data: query levels, their relations, clauses and paths, and column statistics.
//!
//! A handle with the lifetime `'p` points into the memory of one run of the planner. What the planner may free sooner, a
//! table that join removal drops or a join of one GEQO tour, has a type of its own that cannot leave its hook.

mod clause;
mod correlated;
mod derived;
mod evaluable;
pub mod execution;
pub mod explain;
mod fields;
mod grouping;
pub mod hooks;
mod index_scan;
mod join_graph;
mod join_search;
pub mod measure;
pub mod note;
mod path;
mod plan;
mod privileges;
mod rel;
mod repath;
mod root;
pub mod sandbox;
pub mod statistics;
mod summaries;

pub use clause::{Clause, Seeded};
pub use correlated::{Correlated, Parameters};
pub use derived::{Origin, Union};
pub use evaluable::UserFunctions;
pub use grouping::Grouping;
pub use index_scan::{Entries, IndexScan, ScanOrder};
pub use join_graph::JoinKind;
pub use join_search::{JoinSearch, NewJoin};
pub use path::{JoinPath, Node, Path};
pub use plan::Plan;
pub use privileges::{Privileges, Screen};
pub use rel::{NewTable, Rel};
pub use root::{Root, RootId};
pub use summaries::Summary;
