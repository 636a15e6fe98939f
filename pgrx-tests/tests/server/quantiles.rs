//! The aggregates `sample_quantile` and `sample_quantiles`, and `sample_table_quantiles` without shards.

use livesample_tests::{Cluster, Session, SqlState};

use crate::fixtures::*;

/// The session of an ordinary role that may create tables.
pub fn analyst() -> (Cluster, Session) {
    let (cluster, mut db) = server(&[]);
    db.run("CREATE ROLE analyst; CREATE ROLE guest; GRANT CREATE ON SCHEMA public TO analyst");
    db.run("SET ROLE analyst; SELECT setseed(0.5)");
    (cluster, db)
}

/// 50 groups of the numbers from 1 to 4,000, in a scrambled order. Each partition has half of every group.
const GROUPS: &str = "
    CREATE TABLE t (run int, v int) PARTITION BY RANGE (v);
    CREATE TABLE lower PARTITION OF t FOR VALUES FROM (1) TO (2001);
    CREATE TABLE upper PARTITION OF t FOR VALUES FROM (2001) TO (4001);
    INSERT INTO t SELECT run, 1 + g * 1237 % 4000 FROM generate_series(1, 4000) g, generate_series(1, 50) run;
    ANALYZE t";

/// How many of the groups' three quartiles are further than this from their true ranks.
fn misses(db: &mut Session, quartiles: &str, max_error: f64) -> i64 {
    db.value(&format!(
        "SELECT count(*) FROM (SELECT {quartiles} AS found FROM t GROUP BY run) s, unnest(found) WITH ORDINALITY q (v, n)
         WHERE abs(v - 1000 * n) > 4000 * {max_error}"
    ))
}

#[test]
fn ranks_are_within_the_error_in_serial_partitionwise_and_parallel_plans() {
    let (_cluster, mut db) = analyst();
    db.run(GROUPS);
    db.run("SET max_parallel_workers_per_gather = 0");
    let quartiles = "sample_quantiles(v, '{0.25, 0.5, 0.75}', 0.03)";
    let query = format!("SELECT {quartiles} FROM t GROUP BY run");
    assert_eq!(misses(&mut db, quartiles, 0.03), 0);
    assert!(misses(&mut db, quartiles, 0.0) > 100, "the summaries hold every value");
    assert!(misses(&mut db, &format!("{quartiles} FILTER (WHERE v > 2000 OR v % 5 > 0)"), 0.03) > 50);

    db.run("SET enable_partitionwise_aggregate = on");
    assert!(db.plan(&query).to_string().contains("Finalize"));
    assert_eq!(misses(&mut db, quartiles, 0.03), 0);

    db.run("RESET max_parallel_workers_per_gather; SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0");
    db.run("SET parallel_leader_participation = off");
    let plan = db.plan(&query).to_string();
    assert!(plan.contains("Finalize") && plan.contains("Gather"), "{plan}");
    // Workers take no seed, so these summaries are large enough to be exact.
    assert_eq!(misses(&mut db, "sample_quantiles(v, '{0.25, 0.5, 0.75}', 0.001)", 0.0), 0);
}

#[test]
fn few_values_of_each_type_give_what_percentile_disc_does() {
    let (_cluster, mut db) = analyst();
    db.run("CREATE DOMAIN positive AS int CHECK (VALUE > 0)");
    let floats = "{-Infinity, -2.5, -1e-30, 0, 1.25, 3e30, Infinity, NaN, NULL}";
    let times = "{-infinity, 0044-03-15 BC, 1999-12-31, 2026-01-01 12:00:00.000001, infinity}";
    for (kind, values) in [
        ("int2", "{-32768, -1, 0, 32767}"),
        ("int4", "{-2147483648, -1, NULL, 7}"),
        ("int8", "{-9223372036854775808, 9007199254740993, 9223372036854775807}"),
        ("float4", floats),
        ("float8", floats),
        ("numeric", floats),
        ("date", times),
        ("timestamp", times),
        ("timestamptz", times),
        ("time", "{00:00, 12:00:00.000001, 24:00}"),
        ("interval", "{-1 day, 1 us, 25 hours, 1 month, 31 days, 1000 years}"),
        ("positive", "{3, 1, 2}"),
    ] {
        let fractions = "ARRAY(SELECT generate_series(0, 20) / 20.0::float8)";
        let same = format!(
            "SELECT sample_quantiles(v, {fractions}, 0.01) = percentile_disc({fractions}) WITHIN GROUP (ORDER BY v)
                AND sample_quantile(v, 0.5, 0.01) = percentile_disc(0.5) WITHIN GROUP (ORDER BY v)
             FROM unnest('{values}'::{kind}[]) v"
        );
        assert!(db.value::<bool>(&same), "{kind}");
    }
    let negative_nan = "SELECT sample_quantile(v, 0, 0.01) FROM unnest(ARRAY[-'NaN'::float8, 1]) v";
    assert_eq!(db.value::<f64>(negative_nan), 1.0);
}

#[test]
fn empty_input_windows_and_seeds() {
    let (_cluster, mut db) = analyst();
    assert_eq!(db.value::<Option<i32>>("SELECT sample_quantile(1, 0.5, 0.1) WHERE false"), None);
    assert_eq!(db.value::<Option<Vec<i32>>>("SELECT sample_quantiles(NULL::int, '{0.5}', 0.1)"), None);
    assert_eq!(db.value::<Vec<i32>>("SELECT sample_quantiles(1, '{}', 0.1)"), [0; 0]);
    let running = "SELECT sample_quantile(g, 0.5, 0.1) OVER (ORDER BY g) FROM generate_series(1, 5) g";
    assert_eq!(db.column::<i32>(running), [1, 1, 2, 2, 3]);
    let mut found = |seed: f64| -> Vec<i32> {
        db.run(&format!("SELECT setseed({seed})"));
        db.value("SELECT sample_quantiles(g, '{0.1, 0.5, 0.9}', 0.1) FROM generate_series(1, 50000) g")
    };
    assert_eq!(found(0.1), found(0.1));
    assert_ne!(found(0.1), found(0.2));
}

#[test]
fn bad_arguments_are_refused() {
    let (_cluster, mut db) = analyst();
    db.run("CREATE TABLE t AS SELECT g, now() AS at, 'x' AS note FROM generate_series(1, 2) g");
    db.run("CREATE DOMAIN share AS numeric CHECK (VALUE < 1)");
    let mut refuses = |code: SqlState, calls: &[&str]| {
        calls.iter().for_each(|call| _ = db.refuses(&format!("SELECT {call} FROM t"), code.clone()));
    };
    for arguments in
        ["-0.1, 0.1", "1.1, 0.1", "'NaN', 0.1", "0.5, 0", "0.5, 1", "0.5, 'NaN'", "g / 2.0, 0.1", "0, g / 9.0"]
    {
        refuses(SqlState::INVALID_PARAMETER_VALUE, &[&format!("sample_quantile(g, {arguments})")]);
    }
    refuses(
        SqlState::INVALID_PARAMETER_VALUE,
        &["sample_quantiles(g, ARRAY[0.1, g / 2.0], 0.1)", "sample_table_quantiles('t', 'g', '{2}')"],
    );
    refuses(
        SqlState::NULL_VALUE_NOT_ALLOWED,
        &[
            "sample_quantile(g, NULL, 0.1)",
            "sample_quantile(g, 0.5, NULL)",
            "sample_quantiles(g, '{0.5, NULL}', 0.1)",
            "sample_table_quantiles(NULL, 'g', '{1}')",
            "sample_table_quantiles('t', NULL, '{1}')",
            "sample_table_quantiles('t', 'g', NULL)",
        ],
    );
    refuses(
        SqlState::DATATYPE_MISMATCH,
        &[
            "sample_quantile(note, 0.5, 0.1)",
            "sample_table_quantiles('t', 'note', '{1}')",
            "sample_table_quantiles('t', 'at', '{1}')",
        ],
    );
    refuses(SqlState::UNDEFINED_COLUMN, &["sample_table_quantiles('t', 'g) FROM t; --', '{1}')"]);
    refuses(SqlState::NUMERIC_VALUE_OUT_OF_RANGE, &["sample_quantile(interval '1000000 years', 0.5, 0.1)"]);
    refuses(
        SqlState::INVALID_BINARY_REPRESENTATION,
        &[
            "livesample_summary_thin('', 1)",
            r"livesample_summary_thin('\x01ffffffffffffffff7f', 1)",
            "livesample_summary_thin(livesample_summary(g, 0.1) || 'x', 1)",
        ],
    );
    db.fails("SELECT sample_quantile(0.99999999999999999999::share, 0.5, 0.1)", SqlState::CHECK_VIOLATION);
}

#[test]
fn a_hash_aggregate_counts_the_summaries_towards_work_mem() {
    let (_cluster, mut db) = analyst();
    db.run("CREATE TABLE t AS SELECT g / 2000 AS run, g FROM generate_series(0, 199999) g; ANALYZE t");
    db.run("SET enable_sort = off; SET max_parallel_workers_per_gather = 0; SET work_mem = '256kB'");
    let query = "SELECT sample_quantile(g, 0.5, 0.001) - 2000 * run AS median FROM t GROUP BY run";
    let plan: serde_json::Value = db.value(&format!("EXPLAIN (ANALYZE, FORMAT JSON) {query}"));
    assert!(plan[0]["Plan"]["HashAgg Batches"].as_i64().unwrap() > 1, "{plan}");
    assert_eq!(db.column::<i32>(query), [999; 100]);
}

#[test]
fn a_table_or_a_view_is_summarized_with_bounds_as_the_caller_may_read_it() {
    let (_cluster, mut db) = analyst();
    db.run(r#"CREATE TABLE t AS SELECT g AS "The id", date '2000-01-01' + g AS day FROM generate_series(1, 50000) g"#);
    let median = "SELECT ARRAY[low, value, high] FROM sample_table_quantiles('t', 'The id', '{0.5}', 0.01)";
    let assert_median = |db: &mut Session, truth: f64| {
        let found: Vec<f64> = db.value(median);
        assert!(found[0] < truth && truth < found[2] && (found[1] / truth - 1.0).abs() < 0.02, "{found:?}");
    };
    assert_median(&mut db, 25_000.0);
    db.run("CREATE VIEW first AS SELECT * FROM t WHERE day < '2000-01-04'; CREATE TABLE none (v int)");
    let days = "SELECT value::text FROM sample_table_quantiles('first', 'day', '{1, 0}', 0.1, as_type => NULL::date)";
    assert_eq!(db.column::<String>(days), ["2000-01-03", "2000-01-02"]);
    assert_eq!(db.value::<i64>("SELECT count(*) FROM sample_table_quantiles('none', 'v', '{0.5}')"), 0);

    for grant in ["", "GRANT SELECT (day) ON t TO guest"] {
        db.run(&format!("SET ROLE analyst; {grant}; SET ROLE guest"));
        db.refuses(median, SqlState::INSUFFICIENT_PRIVILEGE);
    }
    db.run(r#"SET ROLE analyst; GRANT SELECT ("The id") ON t TO guest; ALTER TABLE t ENABLE ROW LEVEL SECURITY"#);
    db.run(r#"CREATE POLICY early ON t USING ("The id" <= 20000); SET ROLE guest"#);
    assert_median(&mut db, 10_000.0);
}

#[test]
fn a_long_array_of_fractions_that_varies_is_noticed_within_some_rows() {
    let (_cluster, mut db) = analyst();
    let fractions = "array_fill(0.5::float8, '{999}') || (g > 1)::int::float8";
    db.refuses(
        &format!("SELECT sample_quantiles(g, {fractions}, 0.1) FROM generate_series(1, 100) g"),
        SqlState::INVALID_PARAMETER_VALUE,
    );
}
