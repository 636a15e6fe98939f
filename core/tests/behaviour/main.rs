//! The core's behaviour, a module for each. Everything random is seeded.
#![cfg(not(feature = "shuttle"))]

#[path = "../model/mod.rs"]
mod model;
mod statistics;

mod arena;
mod bitmap;
mod budget;
mod cardinality;
mod compressed;
mod counts;
mod descent;
mod distinct;
mod distributed;
mod draws;
mod estimates;
mod frequent;
mod histories;
mod index;
mod lesson;
mod lifecycle;
mod memo;
mod memory;
mod odd_sketch;
mod olken;
mod packed;
mod pass;
mod plan;
mod policy;
mod quantiles;
mod record;
mod savings;
mod sketch;
mod state_file;
mod statement_text;
mod trial;
mod uniformity;
mod weighted;
mod writes;
