//! `sample_explain`.

use super::*;
use crate::fixtures::*;
use livesample_tests::SqlState;

#[test]
fn it_gives_both_estimates_and_the_source_for_each_step() {
    let (_cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 4000, 4000);
    create_sampled(&mut db, "u", 4000, 4000);
    db.run("CREATE TABLE plain (id int)");
    db.run("VACUUM u");
    let (scan, join) = ("SELECT * FROM t WHERE v = 3", "SELECT * FROM t JOIN u USING (id) WHERE t.v = 3");
    let query = "SELECT u.v FROM t JOIN u USING (id) WHERE t.v = 3 GROUP BY u.v";
    let lines: Vec<String> =
        db.column(&format!("SELECT concat_ws(' / ', kind, relations, rows, source) FROM sample_explain('{query}')"));
    let expected = [
        "scan / t / 400 / sample",
        "scan / u / 4000 / sample: the live row count",
        "join / t, u / 400 / walks",
        "group by / t, u / 1 / walks",
    ];
    assert_eq!(lines, expected);
    let stock: Vec<f64> = db.column(&format!("SELECT stock_rows FROM sample_explain('{query}')"));
    assert_eq!([stock[0], stock[2]], [scan, join].map(|query| stock_estimate(&mut db, query)));
    assert_eq!(
        db.value::<String>(&format!("SELECT hits || ' of ' || examined FROM sample_explain('{scan}')")),
        "400 of 4000"
    );
    for (query, reason) in [
        ("SELECT * FROM plain", "no live sample"),
        ("SELECT * FROM t WHERE id = 1", "unique index"),
        ("SELECT * FROM t WHERE v < random()", "cannot be evaluated"),
        ("SELECT * FROM t WHERE 1 / v > 0", "raised an error"),
    ] {
        assert!(explained(&mut db, query).contains(reason), "{}", explained(&mut db, query));
    }
}

#[test]
fn it_runs_nothing_and_needs_the_privileges_of_explain() {
    let (_cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 100, 100);
    assert!(explained(&mut db, "DELETE FROM t WHERE v = 1").contains("sample"));
    assert_eq!(count(&mut db, "t"), 100);
    for text in ["", "DROP TABLE t", "SELECT 1; SELECT 2", "SELECT * INTO copy FROM t", "EXPLAIN SELECT 1"] {
        db.refuses(&format!("SELECT * FROM sample_explain('{text}')"), SqlState::FEATURE_NOT_SUPPORTED);
    }
    db.fails("SELECT * FROM sample_explain('SELECT FROM WHERE')", SqlState::SYNTAX_ERROR);
    db.run("CREATE ROLE stranger; SET ROLE stranger");
    db.fails("SELECT * FROM sample_explain('SELECT * FROM t WHERE v = 1')", SqlState::INSUFFICIENT_PRIVILEGE);
}
