//! `sample_frequent` without shards.

use livesample_tests::SqlState;

use crate::quantiles::analyst;

const TABLE: &str = "
    CREATE TABLE t (n numeric, note text, doc json);
    INSERT INTO t VALUES (1, 'b'), (1.0, 'b'), (1.00, 'a'), (2, 'a'), (2, 'c'), (3, NULL), (NULL, NULL), (NULL, NULL)";

fn listed(arguments: &str) -> String {
    format!("SELECT concat_ws(' ', value, count, low, high) FROM sample_frequent({arguments})")
}

#[test]
fn a_local_table_is_counted_exactly_by_its_types_equality() {
    let (_cluster, mut db) = analyst();
    db.run(TABLE);
    assert_eq!(db.column::<String>(&listed("'t', 'note'")), ["a 2 2 2", "b 2 2 2", "c 1 1 1"]);
    let numbers = listed("'t', 'n', 2").replace("value", "value::numeric::int");
    assert_eq!(db.column::<String>(&numbers), ["1 3 3 3", "2 2 2 2"]);
    assert_eq!(db.column::<String>(&listed("'t', 'n', 0")), [""; 0]);
}

#[test]
fn bad_arguments_are_refused() {
    let (_cluster, mut db) = analyst();
    db.run(TABLE);
    db.run("CREATE INDEX by_n ON t (n)");
    db.refuses(&listed("'t', 'n', -1"), SqlState::INVALID_PARAMETER_VALUE);
    db.refuses(&listed("'t', 'n', 100001"), SqlState::INVALID_PARAMETER_VALUE);
    db.refuses(&listed("'t', 'n', 1, 0"), SqlState::INVALID_PARAMETER_VALUE);
    db.refuses(&listed("'t', 'n', NULL"), SqlState::NULL_VALUE_NOT_ALLOWED);
    db.refuses(&listed("'t', 'ctid'"), SqlState::UNDEFINED_COLUMN);
    db.refuses(&listed("4000000000::oid, 'n'"), SqlState::UNDEFINED_TABLE);
    db.fails(&listed("'t', 'doc'"), SqlState::UNDEFINED_FUNCTION);
    db.fails(&listed("'by_n', 'n'"), SqlState::WRONG_OBJECT_TYPE);
}

#[test]
fn privileges_and_policies_apply_as_in_a_query() {
    let (_cluster, mut db) = analyst();
    db.run(TABLE);
    db.run("GRANT SELECT (note) ON t TO guest; ALTER TABLE t ENABLE ROW LEVEL SECURITY");
    db.run("CREATE POLICY twos ON t USING (n = 2); SET ROLE guest");
    db.refuses(&listed("'t', 'n'"), SqlState::INSUFFICIENT_PRIVILEGE);
    assert_eq!(db.column::<String>(&listed("'t', 'note'")), ["a 1 1 1", "c 1 1 1"]);
}

#[test]
fn a_column_that_a_cast_replaces_midway_is_not_read_as_the_old_type() {
    let (_cluster, mut db) = analyst();
    db.run(
        "CREATE TYPE boxed AS (x text); CREATE TABLE t (a boxed, b int8); INSERT INTO t VALUES (ROW('x'), 8);
         CREATE FUNCTION swap() RETURNS text LANGUAGE plpgsql
             AS $$BEGIN ALTER TABLE t RENAME a TO z; ALTER TABLE t RENAME b TO a; RETURN ''; END$$;
         CREATE FUNCTION folded() RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN swap(); END';
         CREATE FUNCTION unbox(boxed) RETURNS text LANGUAGE sql AS 'SELECT folded() || $1.x';
         CREATE CAST (boxed AS text) WITH FUNCTION unbox AS ASSIGNMENT",
    );
    db.refuses(&listed("'t', 'a'"), SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE);
}

#[test]
fn summaries_refuse_what_would_take_unbounded_memory_or_does_not_fit() {
    let (_cluster, mut db) = analyst();
    let many = "SELECT sample_quantiles(1, array_fill(0.5::float8, '{100001}'), 0.1)";
    db.refuses(many, SqlState::INVALID_PARAMETER_VALUE);
    // One level of 8,388,608 keys, all 0.
    let huge = r"SELECT livesample_summary_thin('\x0180808004'::bytea || decode(repeat('00', 8388618), 'hex'), 0)";
    db.refuses(huge, SqlState::INVALID_BINARY_REPRESENTATION);
    let long = "SELECT sample_quantile(interval '300000 years -1 second', 0.5, 0.1)";
    db.refuses(long, SqlState::NUMERIC_VALUE_OUT_OF_RANGE);
}
