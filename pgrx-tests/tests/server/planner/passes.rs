//! When a statement is planned a second time, and what that pass is told.

use super::*;
use crate::fixtures::*;

/// Each pass of the planner folds a call of `counted`, which draws a random number that no rollback puts back.
const COUNTED: &str = "
    CREATE FUNCTION counted() RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN PERFORM random(); RETURN 1; END';
    CREATE TABLE pairs AS SELECT g AS id, g % 100 AS a, g % 100 AS b FROM generate_series(1, 50000) g;
    CREATE TABLE few AS SELECT * FROM pairs LIMIT 500;
    CREATE INDEX ON pairs (a); ANALYZE; SELECT sample_enable_all('public')";

fn passes(db: &mut Session, from: &str) -> usize {
    db.run("SELECT setseed(0)");
    let numbers: Vec<f64> = db.column("SELECT random() FROM generate_series(1, 4)");
    db.run(&format!("SELECT setseed(0); EXPLAIN SELECT counted() FROM {from}"));
    let next: f64 = db.value("SELECT random()");
    numbers.iter().position(|&number| number == next).expect("few passes")
}

#[test]
fn it_takes_a_refuted_estimate_a_plan_worth_the_search_and_leave_to_call_a_user_s_function() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(COUNTED);
    let refuted = "pairs x JOIN pairs y USING (id) WHERE x.a < 50 AND x.b >= 50";
    assert_eq!(passes(&mut db, refuted), 1);
    db.run("SET livesample.user_functions = on");
    assert_eq!(passes(&mut db, refuted), 2);
    assert_eq!(passes(&mut db, "pairs x JOIN pairs y USING (id) WHERE x.a = 7"), 1, "its estimates hold");
    let short = "few x JOIN few y USING (id) JOIN few z USING (id) JOIN few w USING (id) WHERE x.a < 50 AND x.b >= 50";
    assert!(explained(&mut db, &format!("SELECT FROM {short}")).contains(",sample,0,"));
    assert_eq!(passes(&mut db, short), 1, "planning takes about as long as running it");
    let values: Vec<String> = (0..10_000).map(|value| value.to_string()).collect();
    let listed = format!("{refuted} AND y.b = ANY ('{{{}}}')", values.join(","));
    assert_eq!(passes(&mut db, &listed), 1, "each value of a list is estimated in each pass");
}

#[test]
fn a_table_that_analyze_has_never_seen_is_costed_with_its_sample_s_statistics() {
    let (_cluster, mut db) = seeded_server(&["autovacuum = off"]);
    db.run(
        "CREATE TABLE lines AS SELECT g AS id, g / 4 AS ord FROM generate_series(1, 200000) g; CREATE INDEX ON lines (ord);
         CREATE TABLE picked AS SELECT g * 100 AS ord FROM generate_series(1, 50) g; SELECT sample_enable_all('public')",
    );
    // Only n_distinct tells that a look-up has 4 rows, and not 1,000.
    let query = "SELECT * FROM picked JOIN lines USING (ord)";
    assert!(rows_handled(&mut db, query) < 1000.0, "{}", shape(&mut db, query));
}
