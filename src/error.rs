//! The extension's own errors.

use crate::pg::Relation;
use livesample_core::sample::MAX_CAPACITY;
pub use pgrx::PgSqlErrorCode as Code;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A SQLSTATE, a message that names the cause, and a hint that says what to do.
#[derive(Debug)]
pub struct Error {
    pub code: Code,
    pub message: String,
    pub detail: String,
    pub hint: String,
}

impl Error {
    pub fn new(code: Code, message: impl Into<String>, hint: impl Into<String>) -> Error {
        Error { code, message: message.into(), detail: String::new(), hint: hint.into() }
    }

    pub fn because(self, detail: impl Into<String>) -> Error {
        Error { detail: detail.into(), ..self }
    }

    /// All of it, for a place that has room for one text.
    pub fn to_line(&self) -> String {
        let detail = if self.detail.is_empty() { String::new() } else { format!(": {}", self.detail) };
        format!("{}{detail}. {}", self.message, self.hint)
    }

    /// A line for the server's log.
    pub fn note(message: impl std::fmt::Display) -> Error {
        Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, format!("pg_livesample: {message}"), "")
    }

    pub fn internal(message: impl std::fmt::Display) -> Error {
        let hint = "This is a fault in pg_livesample. Please report it.";
        Error::new(Code::ERRCODE_INTERNAL_ERROR, format!("pg_livesample {message}"), hint)
    }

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

    pub fn null_argument(name: &str) -> Error {
        Error::new(
            Code::ERRCODE_NULL_VALUE_NOT_ALLOWED,
            format!("{name} must not be null"),
            format!("Give a value for {name}."),
        )
    }

    pub fn out_of_range(name: &str, value: impl std::fmt::Display, hint: &str) -> Error {
        Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, format!("{name} is out of range: {value}"), hint)
    }

    pub fn no_such_relation(oid: crate::pg::Oid) -> Error {
        let message = format!("relation with OID {} does not exist", u32::from(oid));
        Error::new(Code::ERRCODE_UNDEFINED_TABLE, message, "It may just have been dropped.")
    }

    pub fn not_a_row_type() -> Error {
        let hint = "Pass a null of the table's type, as in NULL::orders.";
        Error::new(Code::ERRCODE_WRONG_OBJECT_TYPE, "the first argument is not of a table's row type", hint)
    }

    pub fn columns_changed(table: &str) -> Error {
        let message = format!("the columns of \"{table}\" were changed while this query was starting");
        Error::new(Code::ERRCODE_T_R_SERIALIZATION_FAILURE, message, "Run it again, or lock the table first.")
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
        let hint =
            "A sample is table data: it needs USAGE on the schema, and SELECT on the table or on the columns used.";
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

    pub fn slow_input(relation: &Relation) -> Error {
        Error::new(
            Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
            format!("the rows of foreign table \"{}\" took too long to read as its column types", relation.name()),
            "Look for a slow constraint of a domain, or raise livesample.shard_timeout.",
        )
    }

    pub fn not_one_query() -> Error {
        let hint = "Give one SELECT, INSERT, UPDATE, DELETE or MERGE statement, without EXPLAIN.";
        Error::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, "the text is not one statement that can be planned", hint)
    }

    pub fn cannot_estimate(construct: &str) -> Error {
        let hint =
            "Give one SELECT of count, sum, avg or percentile_cont over tables, with inner joins, WHERE and GROUP BY.";
        Error::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, format!("cannot estimate {construct}"), hint)
    }

    pub fn not_one_predicate() -> Error {
        let hint = "Give only what would follow WHERE, such as status = 'new' AND total > 100.";
        Error::new(Code::ERRCODE_SYNTAX_ERROR, "the predicate is not one boolean expression", hint)
    }
}
