//! The planner's own data: query levels, their relations, clauses and paths, and column statistics.
//!
//! A handle with the lifetime `'p` points into the memory in which one statement is planned, once or twice. A join of one GEQO
//! tour, which the planner frees sooner, has a type of its own that cannot leave its hook.

mod by_key;
mod clause;
mod conditions;
mod counts;
mod derived;
mod evaluable;
pub mod execution;
pub mod explain;
mod fields;
pub mod generic_plans;
mod grouping;
mod hints;
pub mod hooks;
mod index_costing;
mod index_scan;
mod join_graph;
pub(crate) mod keys;
pub mod measure;
mod new_join;
pub mod note;
mod path;
mod plan;
mod planned;
mod privileges;
mod rel;
mod repath;
mod root;
pub mod runs;
pub mod sandbox;
pub mod slow_runs;
mod source;
mod statement;
pub mod statistics;
mod statistics_hook;
mod summaries;
pub mod switches;

pub use by_key::{ByKey, RepeatingKey};
pub use clause::{Clause, Seeded};
pub use derived::{Origin, Union};
pub use evaluable::UserFunctions;
pub use grouping::Grouping;
pub use index_scan::{Entries, IndexScan, ScanOrder, SortKey};
pub use livesample_core::plan::JoinKind;
pub use new_join::NewJoin;
pub use path::{JoinPath, Node, Path};
pub use plan::{Imprint, NodeId, Plan, PlanNode, drop_plans_resting_on, drop_timed_plans};
pub use planned::{Level, Planned};
pub use privileges::{Privileges, Screen};
pub use rel::Rel;
pub use repath::Repathing;
pub use root::{Root, RootId};
pub use statement::{Fingerprint, Statement};
pub use statistics_hook::{Served, serving};
pub use summaries::Summary;
