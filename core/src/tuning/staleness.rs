//! For how long a backend may go on using what it has learned from a sample that has changed since.

use super::{Micros, SECOND};

/// For so long a small change may be let pass, so that a busy table is not gone through again for every plan.
pub const GRACE: Micros = SECOND;
/// The time of a table's last write is kept to within this, so that its writers seldom store to the same cache line.
pub const WRITE_TIME_RESOLUTION: Micros = GRACE / 8;
/// A change is small up to one in so many rows, of the table and of a sample of the usual size.
pub const SMALL: u64 = 16;
/// The default of `livesample.default_size`.
pub const USUAL_SAMPLE: u64 = 4096;
/// A write of so many rows is never small, as going through the samples again costs little beside it.
pub const BULK: u64 = 256;
/// While small transactions keep a table changing, its statistics are kept for so long.
pub const STEADY_GRACE: Micros = 10 * SECOND;
/// But only until it has grown or shrunk by one in so many rows.
pub const STEADY_GROWTH: u64 = 4;
/// Under such a load, the cardinalities that were learned from a sample are shared for so long.
pub const STEADY_PERIOD: Micros = 4 * SECOND;
/// And a short plan that its checks keep bearing out goes unchecked for so long.
pub const ROUTINE_PERIOD: Micros = 60 * SECOND;
