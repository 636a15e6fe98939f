//! The trial.

use super::*;
use livesample_tests::HEALING_TIME;

/// Samples turn its index scan into a sequential one, which meets the row with id 1 and so waits. No veto follows from that.
const MISLED: &str = "SELECT count(*) FROM skewed WHERE v IN (0, 2, 3, 4) AND (id > 1 OR dawdles(id))";

#[test]
fn the_trial_suspends_a_slower_statement_and_tries_it_again() {
    let (cluster, mut db) = server(&[QUERY_IDS, "livesample.trial = 0.5", "livesample.trial_pause = 3s"]);
    db.run(
        "CREATE TABLE skewed AS SELECT g AS id, (g = 1)::int AS v FROM generate_series(1, 3000) g;
         CREATE INDEX ON skewed (v); SELECT sample_enable('skewed');
         CREATE FUNCTION dawdles(id int) RETURNS bool LANGUAGE plpgsql COST 0.001
         AS 'BEGIN IF id = 1 THEN PERFORM pg_sleep(0.08); END IF; RETURN true; END'; SELECT dawdles(1)",
    );
    let row = format!("FROM sample_statements WHERE queryid = {}", query_id(&mut db, MISLED));
    db.run(&format!("PREPARE q AS {MISLED}"));
    let is_suspended = (0..300).any(|_| {
        // A busy machine can bring about a veto, which would end the trial.
        db.run("SELECT sample_statements_reset() FROM sample_statements WHERE verdict = 'vetoed'; EXECUTE q");
        db.value(&format!("SELECT suspended_until IS NOT NULL {row}"))
    });
    assert!(is_suspended, "{}", db.value::<String>(&format!("SELECT sample_statements::text {row}")));
    assert_eq!(
        notes(&mut db, &format!("EXPLAIN {MISLED}")),
        ["not used, as the trial has shown the statement to be slower with it"]
    );
    assert!(db.value::<bool>(&format!(
        "SELECT least(runs_with, runs_without) >= 20 AND mean_time_with > 60 AND gain_high < 0
                AND mean_time_without - mean_time_with BETWEEN gain_low AND gain_high {row}"
    )));
    assert_eq!(cluster.log().matches("is slower with samples").count(), 1);

    db.wait_until(HEALING_TIME, &format!("SELECT suspended_until IS NULL {row}"));
    db.run(MISLED);
    assert!(!notes(&mut db, &format!("EXPLAIN {MISLED}"))[0].starts_with("not used"));
    assert!(db.value::<bool>(&format!("SELECT verdict = 'slower in the trial' AND gain_high < 0 {row}")));
}

const RUNS: &str = "SELECT ARRAY[runs_with, runs_without] FROM sample_statements";

#[test]
fn the_trial_draws_its_share_and_is_off_by_default() {
    let (_cluster, mut db) = server(&[]);
    create_new_day(&mut db, 300);
    let query = unpaid(NEW_DAY);
    db.run(&format!("{query}; {query}"));
    assert_eq!(db.value::<Vec<i64>>(RUNS), [0, 0]);
    // These are too few for a verdict. The odds of fewer than 3 of either kind are under one in a hundred million.
    db.run("SET livesample.trial = 0.5");
    db.run(&format!("{query};").repeat(38));
    let [with, without] = db.value::<Vec<i64>>(RUNS)[..] else { unreachable!() };
    assert!(with + without == 38 && with.min(without) >= 3, "{with} and {without}");
    assert!((0..20).all(|_| notes(&mut db, &format!("EXPLAIN {query}"))[0].contains(" rows, not ")));
    db.run("CREATE ROLE plain; SET ROLE plain");
    db.fails("SET livesample.trial = 0.1", SqlState::INSUFFICIENT_PRIVILEGE);
}

#[test]
fn runs_with_the_same_plan_either_way_take_no_part() {
    let (_cluster, mut db) = server_with_table(&["livesample.trial = 0.5"]);
    db.run(&format!("{QUERY};").repeat(200));
    assert_eq!(db.value::<Vec<i64>>(RUNS), [0, 0]);
    assert!(db.value::<bool>("SELECT changed > 0 AND changed_plans = 0 AND verdict IS NULL FROM sample_statements"));
}
