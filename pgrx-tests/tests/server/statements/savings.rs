//! `sample_savings` against an A/B run. Both take their times from the same machine at nearly the same time.

use super::*;
use std::time::Instant;

const RUNS: u32 = 20;

/// In milliseconds.
fn time(db: &mut Session, query: &str) -> f64 {
    let began = Instant::now();
    (0..RUNS).for_each(|_| db.run(query));
    began.elapsed().as_secs_f64() * 1000.0
}

#[test]
fn the_total_agrees_with_an_a_b_run_and_says_how_it_is_known() {
    let (_cluster, mut db) = seeded_server(&["jit = off"]);
    create_new_day(&mut db, 1000);
    let query = unpaid(NEW_DAY);
    db.run("SET livesample.planner = off");
    let stock = time(&mut db, &query);
    db.run("RESET livesample.planner");
    let total =
        "SELECT ARRAY[net_saved, saved_measured, saved_inferred, lost_measured + lost_inferred] FROM sample_savings";

    let saved = stock - time(&mut db, &query);
    let [net, measured, inferred, lost] = db.value::<Vec<f64>>(total)[..] else { unreachable!() };
    assert!(measured == 0.0 && lost == 0.0 && net < inferred);
    assert!((0.2..5.0).contains(&(net / saved)), "{net} ms inferred for {saved}");

    db.run("SELECT sample_statements_reset(); SET livesample.trial = 0.5");
    let saved = 2.0 * stock - time(&mut db, &query) - time(&mut db, &query);
    let [net, measured, inferred, lost] = db.value::<Vec<f64>>(total)[..] else { unreachable!() };
    assert!(inferred == 0.0 && lost == 0.0 && net < measured);
    // Whatever the trial's runs of PostgreSQL's plan took, the A/B run is held to the same.
    let pace: f64 = db.value(&format!("SELECT mean_time_without * {RUNS} / {stock} FROM sample_statements"));
    let saved = saved + 2.0 * stock * (pace - 1.0);
    assert!((0.75..1.33).contains(&(net / saved)), "{net} ms measured for {saved}");
}
