//! Tests against real servers, a module per behaviour. They share one binary because linking many is slow.

mod auto;
mod bypass;
mod concurrency;
mod ddl;
mod drift;
mod dump;
mod fixtures;
mod functions;
mod histories;
mod large_tables;
mod limits;
mod memory;
mod packaging;
mod partitions;
mod preload;
mod privacy;
mod programs;
mod refill;
mod restart;
mod selectivity;
mod standby;
mod table_kinds;
mod types;
mod uniformity;
mod writes;
