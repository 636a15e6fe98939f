//! `sample_selectivity` evaluates one boolean expression over the sample, and nothing else.

use livesample_tests::SqlState;

use crate::fixtures::*;

const PREDICATES: &[&str] = &[
    "true",
    "false",
    "NULL",
    "'t'",
    "id < 1500",
    "1500 >= id AND kind <> 'k3'",
    "kind IN ('k1', 'k2', NULL)",
    "kind NOT IN ('k1', NULL)",
    "kind IS NULL OR NOT flag",
    "flag",
    "flag IS NOT TRUE",
    "price BETWEEN 10 AND 99.5",
    "price IS DISTINCT FROM 12",
    "kind LIKE '%2' AND upper(kind) ~ '^K'",
    "id % 7 = length(kind)",
    "(id, price) > (2000, 5)",
    "CASE WHEN flag THEN price > 50 ELSE id > 100 END",
    "day > date '2020-06-01' AND day < now()",
    "id IN (SELECT generate_series(1, 3000, 3))",
    "EXISTS (SELECT FROM generate_series(1, 3) g WHERE g = id % 10)",
    "id > 10 -- a comment\n",
];

#[test]
fn it_equals_the_average_over_sample_rows_compressed_or_not() {
    let (_cluster, mut db) = server(&[NEVER_RECOMPRESS, NEVER_REFILL]);
    let load = "INSERT INTO t SELECT g, 'k' || nullif(g % 5, 0), g % 120 * 1.5, nullif(g % 3, 2) = 1,
                date '2020-01-01' + g % 365 FROM generate_series(1, 3000) g";
    db.run("CREATE TABLE t (id int, kind text, price numeric, flag bool, day date); SELECT sample_enable('t', 500)");
    for step in [
        load,
        "SELECT sample_recompress('t')",
        "UPDATE t SET kind = 'k2', price = NULL WHERE id % 4 = 0; DELETE FROM t WHERE id % 9 = 0",
        "BEGIN; UPDATE t SET flag = NOT flag WHERE id < 1000",
        load,
        "COMMIT; SELECT sample_recompress('t')",
    ] {
        db.run(step);
        PREDICATES.iter().for_each(|predicate| assert_agrees(&mut db, "t", predicate));
    }
}

#[test]
fn it_is_null_for_an_empty_table() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 0, 10);
    assert_eq!(selectivity(&mut db, "t", "true"), None);
}

#[test]
fn it_understands_qualified_names_whole_rows_and_system_columns() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 100, 100);
    for predicate in ["t.v = 1", "public.t.v = 1", "to_jsonb(t) @> '{\"v\": 1}'", "tableoid = 't'::regclass AND v = 1"]
    {
        assert_eq!(selectivity(&mut db, "t", predicate), Some(0.1), "{predicate}");
    }
}

#[test]
fn anything_but_one_boolean_expression_is_an_error() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 100, 100);
    for (predicate, code) in [
        ("", SqlState::SYNTAX_ERROR),
        ("v =", SqlState::SYNTAX_ERROR),
        ("*", SqlState::SYNTAX_ERROR),
        ("true; DROP TABLE t", SqlState::SYNTAX_ERROR),
        ("true) OR (true", SqlState::SYNTAX_ERROR),
        ("true, false", SqlState::SYNTAX_ERROR),
        ("true FROM t", SqlState::SYNTAX_ERROR),
        ("true WHERE false", SqlState::SYNTAX_ERROR),
        ("true ORDER BY 1", SqlState::SYNTAX_ERROR),
        ("true LIMIT 0", SqlState::SYNTAX_ERROR),
        ("true GROUP BY v", SqlState::SYNTAX_ERROR),
        ("true UNION SELECT false", SqlState::SYNTAX_ERROR),
        ("v", SqlState::DATATYPE_MISMATCH),
        ("missing = 1", SqlState::UNDEFINED_COLUMN),
        ("v = $1", SqlState::UNDEFINED_PARAMETER),
        ("count(*) > 0", SqlState::GROUPING_ERROR),
        ("rank() OVER () = 1", SqlState::WINDOWING_ERROR),
        ("generate_series(1, 2) = 1", SqlState::FEATURE_NOT_SUPPORTED),
        ("1 / v > 0", SqlState::DIVISION_BY_ZERO),
    ] {
        db.fails(&format!("SELECT sample_selectivity('t', $p${predicate}$p$)"), code);
    }
    assert_complete(&mut db, "t");
}

#[test]
fn a_new_connection_reads_no_heap_page() {
    let (cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 20_000, 1000);
    let mut fresh = cluster.connect();
    fresh.run("BEGIN");
    assert!(selectivity(&mut fresh, "t", "v < 5").is_some_and(|fraction| fraction > 0.3));
    assert_eq!(fresh.value::<i64>("SELECT pg_stat_get_xact_blocks_fetched('t'::regclass)"), 0);
}
