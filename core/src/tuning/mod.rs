//! The constants that trade work against accuracy, each with its reason. None of them decides whether a result is right.

pub mod planner;
pub mod sampling;
pub mod shards;
pub mod staleness;
