//! The functions that `sql/` declares.

mod access;
mod advice;
mod approximate;
mod catalog_tree;
mod distinct;
mod estimate;
mod explain;
mod health;
mod manage;
mod query;
mod shard;
mod statements;
mod status;
mod weighted;

crate::pg::export_sql_functions! {
    sample_enable => manage::enable;
    sample_enable_all => manage::enable_all;
    sample_disable => manage::disable;
    sample_rebuild => manage::rebuild;
    sample_recompress => manage::recompress;
    livesample_convert => manage::convert;
    livesample_trigger => manage::trigger;
    sample_rows => query::rows;
    sample_count => query::count;
    sample_selectivity => query::selectivity;
    sample_drift => query::drift;
    sample_explain => explain::explain;
    sample_compare => explain::compare;
    livesample_statements => statements::statements;
    sample_statements_reset => statements::reset;
    livesample_exclusions_changed => statements::exclusions_changed;
    sample_estimate => estimate::estimate;
    sample_query => estimate::query;
    sample_draw => approximate::draw;
    sample_sketch => distinct::sketch;
    sample_distinct => distinct::distinct;
    sample_weighted_rows => weighted::rows;
    livesample_weighted_add => weighted::add;
    livesample_weighted_combine => weighted::combine;
    livesample_weighted_serialize => weighted::serialize;
    livesample_weighted_deserialize => weighted::deserialize;
    livesample_weighted_finish => weighted::finish;
    livesample_poll => shard::poll;
    livesample_sketches => shard::sketches;
    livesample_bid => shard::bid;
    livesample_keys => shard::keys;
    livesample_winners => shard::winners;
    livesample_status => status::status;
    livesample_health => health::health;
    sample_advice => advice::advice;
}
