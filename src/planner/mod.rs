//! Giving the planner cardinalities from the samples. `docs/estimates.md` explains the methods.
//!
//! PostgreSQL first plans each query level as it always does, with some of what we know [`withheld`]. Then, in [`review`]:
//!
//! 1. [`stakes`] asks how much worse than expected that plan could do. Mostly not much, and that is the end.
//! 2. [`examine`] checks the plan's estimates within a [`budget`]: filters in [`scan`], joins in [`joins`], and subqueries
//!    by the samples that [`derived`] makes of them. A [`level::QueryLevel`] keeps what is found.
//! 3. If one is refuted, [`replan`] puts ours in its place and has the paths made again.
//! 4. [`choice`] takes the new plan only if it has clearly less [`work`].
//!
//! [`groups`] and [`statistics`] serve what PostgreSQL estimates after that. A [`run::PlannerRun`] holds it all.
//! Its [`account`] tells what was changed. The [`exclusions`] and the [`trial`] keep single statements from the samples.

mod account;
mod base_rel;
mod budget;
mod choice;
mod derived;
mod evidence;
mod examine;
mod exclusions;
mod first_row;
mod generic;
mod groups;
mod joins;
mod level;
mod memo;
mod replan;
pub mod report;
mod review;
mod routine;
mod run;
mod scan;
mod stakes;
mod statistics;
mod tables;
mod trial;
mod withheld;
mod work;

pub use budget::with_minimum;

pub fn install() {
    crate::pg::planner::hooks::install::<run::Planner>();
    crate::pg::planner::execution::install(trial::executed);
}

/// Drops what this backend knows of a table, or of all.
pub fn forget(table: Option<crate::pg::Oid>) {
    statistics::forget(table);
    exclusions::forget(table);
}
