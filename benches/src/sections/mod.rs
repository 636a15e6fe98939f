//! A module for each generated section of the page.

mod allowance;
mod bulk;
mod core_paths;
mod dashboards;
mod designs;
mod draws;
mod filters;
mod frequent;
mod instructions;
mod odd_sketch;
mod olken;
mod online;
mod plans;
mod quantiles;
mod riding;
mod scale;
mod shards;
mod short_queries;
mod sketches;
mod spatial;
mod stats_joins;
mod throughput;
mod tpcds;

use crate::page::Page;

/// The name in its markers, and the function that measures it and returns Markdown, or nothing if it lacks its data.
type Section = (&'static str, fn(&Page) -> String);

pub const ALL: &[Section] = &[
    ("instructions", instructions::measure),
    ("throughput", throughput::measure),
    ("short-queries", short_queries::as_text),
    ("dynamic-sql", short_queries::in_loops),
    ("bulk", bulk::measure),
    ("scale", scale::measure),
    ("filters", filters::measure),
    ("planning", plans::untouched),
    ("tpch", plans::tpch),
    ("tpcds", tpcds::measure),
    ("stats-ceb", plans::stats),
    ("stats-joins", stats_joins::measure),
    ("allowance", allowance::measure),
    ("olken", olken::measure),
    ("riding", riding::measure),
    ("core-paths", core_paths::measure),
    ("designs", designs::measure),
    ("odd-sketch", odd_sketch::measure),
    ("dashboards", dashboards::speed),
    ("dashboard-coverage", dashboards::coverage),
    ("online", online::speed),
    ("coverage", online::coverage),
    ("draws", draws::measure),
    ("spatial", spatial::measure),
    ("quantiles", quantiles::speed),
    ("quantile-sizes", quantiles::sizes),
    ("sketch-accuracy", sketches::accuracy),
    ("sketch-cost", sketches::cost),
    ("shards", shards::measure),
    ("sharded-quantiles", quantiles::traffic),
    ("frequent-values", frequent::measure),
];
