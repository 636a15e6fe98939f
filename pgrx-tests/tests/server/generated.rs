//! Short runs of the tests on generated queries. `make test-long` runs long ones.

use std::process::Command;

use livesample_tests::output_of;

fn run(arguments: [&str; 3]) {
    let output = output_of(Command::new(env!("CARGO_BIN_EXE_generated")).args(arguments));
    assert!(output.ends_with("passed\n"), "{output}");
}

#[test]
fn the_planner_changes_no_rows_errors_notices_or_locks() {
    run(["results", "250", "2"]);
}

#[test]
fn no_plan_is_far_worse_than_postgresqls_own() {
    run(["work", "400", "1"]);
}

#[test]
fn converged_intervals_hold_the_truth() {
    run(["answers", "200", "3"]);
}

#[test]
fn but_not_those_of_a_biased_sampler() {
    let output = Command::new(env!("CARGO_BIN_EXE_generated")).args(["biased-answers", "30", "3"]).output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(printed.contains("missed it by more than their width") && printed.ends_with("failed\n"), "{printed}");
}

#[test]
fn sqlsmith_finds_no_fault() {
    run(["sqlsmith", "300", "3"]);
}
