//! When a table has changed enough for its cached plans to be made again.

use super::{Micros, SECOND};

/// The time between invalidations doubles within these bounds while a table keeps changing, so that one whose values
/// churn all day costs little.
pub const MIN_PAUSE: Micros = 2 * SECOND;
pub const MAX_PAUSE: Micros = 300 * SECOND;
/// Less drift than this is not worth new plans.
pub const MIN_DRIFT: f64 = 0.05;
/// Nor is a smaller factor in the row count. One this large does not wait out a long pause.
pub const MIN_GROWTH: f64 = 2.0;
/// Rows that make no difference to a plan.
pub const FEW_ROWS: u64 = 50;
/// A session looks at the sizes of the tables that it has written about once in so many statements that write no row.
pub const STATEMENTS_PER_LOOK: u64 = 16;
