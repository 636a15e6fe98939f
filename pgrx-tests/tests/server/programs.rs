//! The demo and a short stress run.

use std::process::Command;

use livesample_tests::output_of;

#[test]
fn the_demo_ends_with_a_statement_that_is_slow_once() {
    let output = output_of(&mut Command::new(env!("CARGO_BIN_EXE_demo")));
    assert!(output.contains("planned again, as a run of its usual plan took"), "{output}");
}

#[test]
fn a_short_stress_run() {
    let output = output_of(Command::new(env!("CARGO_BIN_EXE_stress")).args(["20", "1"]));
    assert!(output.contains("stress run passed"), "{output}");
}
