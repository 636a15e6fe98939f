//! Giving the planner cardinalities from the samples. `docs/estimates.md` explains the methods.
//!
//! Start at [`stages`], whose one function has the steps in order. Each module below uses only those after it.
//!
//! | module | job |
//! |---|---|
//! | [`stages`] | Takes a statement through the steps. |
//! | [`by_key`] | Lets look-ups by a key that repeats go. |
//! | [`outcome`] | Puts what was decided into the plan. |
//! | [`report`] | Takes requests from `sample_explain` and `sample_compare`. |
//! | [`runs`], [`ticket`], [`record`], [`trial`], [`exclusions`] | What is known of the statement from earlier plans and runs, and from the DBA. |
//! | [`history`] | Tells the DBA what has become of it. |
//! | [`check`] | Estimates, plans again and chooses. |
//! | [`cure`] | Looks for a plan without the steps of a slow one. |
//! | [`watch`] | Has a run count its rows, after an overrun. |
//! | [`candidate`] | Makes another plan, and a recipe for making it again. |
//! | [`note`] | Lists the figures that have changed. |
//! | [`examine`], [`generic`], [`replan`] | Which estimates a plan rests on, whether it suits all parameters, and the second pass. |
//! | [`describe`], [`worst_case`] | A plan as plain data, for `livesample_core::plan`. |
//! | [`estimate`] | The estimators. |

mod by_key;
mod candidate;
mod check;
mod cure;
mod describe;
mod estimate;
mod examine;
mod exclusions;
mod generic;
mod history;
mod note;
mod outcome;
mod record;
mod replan;
pub mod report;
mod runs;
mod stages;
mod ticket;
mod trial;
mod watch;
mod worst_case;

use crate::pg::planner::{self, execution, hooks, slow_runs};
use crate::pg::{catalog, executor};
use crate::{read, shared};
pub use estimate::with_minimum;
pub use history::describe;

/// Sets a backend up by itself, in a server that has not preloaded the library. It then has samples only while it draws its own.
pub fn install_privately() {
    if shared::create_private() {
        executor::install_for_planner();
        install();
    }
}

pub fn install() {
    hooks::install::<stages::Stages>();
    planner::runs::install(runs::note_run);
    slow_runs::listen(history::note_slow_run);
    execution::install();
    catalog::on_invalidation(|table| {
        read::forget(table);
        exclusions::forget(table);
    });
}
