//! The core's behaviour, a module for each. Everything random is seeded.
#![cfg(not(feature = "shuttle"))]

#[path = "../model/mod.rs"]
mod model;
mod statistics;

mod histories;
mod uniformity;
