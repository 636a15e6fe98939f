//! The errors that more than one module raises.

use crate::pg::Relation;
pub use crate::pg::error::{Code, Error, Result};
use livesample_core::sample::MAX_CAPACITY;
use livesample_core::tuning::sampling::MAX_RESERVOIR_ITEMS;

pub fn not_preloaded() -> Error {
    Error::new(
        Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
        "pg_livesample must be loaded via shared_preload_libraries",
        "Add pg_livesample to shared_preload_libraries in postgresql.conf, and restart the server.",
    )
}

pub fn internal_function() -> Error {
    Error::new(
        Code::ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED,
        "this function can only be called by the triggers of pg_livesample",
        "Use sample_enable() to sample a table.",
    )
}

pub fn no_such_relation(oid: crate::pg::Oid) -> Error {
    let message = format!("relation with OID {} does not exist", u32::from(oid));
    Error::new(Code::ERRCODE_UNDEFINED_TABLE, message, "It may just have been dropped.")
}

pub fn not_a_row_type() -> Error {
    let hint = "Pass a null of the table's type, as in NULL::orders.";
    Error::new(Code::ERRCODE_WRONG_OBJECT_TYPE, "the first argument is not of a table's row type", hint)
}

pub fn not_a_table(relation: &Relation) -> Error {
    let message = format!("\"{}\" is not a table or materialized view", relation.name());
    Error::new(Code::ERRCODE_WRONG_OBJECT_TYPE, message, "Sample the tables that hold its rows instead.")
}

pub fn cannot_sample(relation: &Relation, detail: &str, hint: &str) -> Error {
    Error::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, format!("cannot sample \"{}\"", relation.name()), hint)
        .because(detail)
}

pub fn not_sampled(relation: &Relation) -> Error {
    Error::new(
        Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
        format!("table \"{}\" is not sampled", relation.name()),
        format!("Run SELECT sample_enable('{}').", relation.qualified_name().replace('\'', "''")),
    )
}

pub fn not_owner(name: &str) -> Error {
    let hint = "Run this as the table's owner, or as a member of that role.";
    Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, format!("must be owner of table {name}"), hint)
}

pub fn may_not_select(name: &str) -> Error {
    let hint = "A sample is table data: it needs USAGE on the schema, and SELECT on the table or on the columns used.";
    Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, format!("permission denied for table {name}"), hint)
}

pub fn hidden_rows(name: &str) -> Error {
    Error::new(
        Code::ERRCODE_INSUFFICIENT_PRIVILEGE,
        format!("permission denied for the sample of table {name}"),
        "Use a role that the table's row-level security policies do not apply to.",
    )
    .because("The sample may hold rows that row-level security hides from you.")
}

pub fn bad_size(size: i32) -> Error {
    let hint = format!("Give a size from 1 to {MAX_CAPACITY}, or none for livesample.default_size.");
    Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, format!("sample size {size} is out of range"), hint)
}

pub fn out_of_memory(relation: &Relation) -> Error {
    Error::new(
        Code::ERRCODE_OUT_OF_MEMORY,
        format!("livesample.max_memory is used up, and has no room for the sample of \"{}\"", relation.name()),
        "Raise livesample.max_memory and restart the server, use a smaller size, or run sample_disable() on other tables.",
    )
    .because("The tables of one owner may take the fraction livesample.max_owner_share of it.")
}

pub fn no_such_column(relation: &Relation, name: &str) -> Error {
    let message = format!("column \"{name}\" of relation \"{}\" does not exist", relation.name());
    Error::new(Code::ERRCODE_UNDEFINED_COLUMN, message, "Give each name as it is stored, without double quotes.")
}

pub fn not_a_weight(column: &str) -> Error {
    let hint = "Name a stored column of an integer, floating-point or numeric type.";
    Error::new(Code::ERRCODE_DATATYPE_MISMATCH, format!("column \"{column}\" cannot serve as a weight"), hint)
}

pub fn bad_weight(weight: f64) -> Error {
    let hint = "Weights must be finite and not negative. A row whose weight is zero or null is skipped.";
    Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, format!("invalid weight {weight}"), hint)
}

pub fn reservoir_too_large() -> Error {
    Error::new(
        Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
        format!("a weighted sample of over {MAX_RESERVOIR_ITEMS} values cannot be held in memory"),
        "Give a smaller k, or use sample_weighted_rows(), which spills to disk.",
    )
}

pub fn slow_input(relation: &Relation) -> Error {
    Error::new(
        Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
        format!("the rows of foreign table \"{}\" took too long to read as its column types", relation.name()),
        "Look for a slow constraint of a domain, or raise livesample.shard_timeout.",
    )
}
