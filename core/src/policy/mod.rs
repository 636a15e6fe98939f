//! The rules for when a sample, or what was learned from it, is out of date. Their constants are in [`crate::tuning`].

pub mod counts;
pub mod invalidation;
pub mod lesson;
pub mod maintenance;
mod recent;
pub mod record;
pub mod staleness;
pub mod trial;
