//! The demo and a short stress run.

use std::process::Command;

use livesample_tests::output_of;

#[test]
fn a_short_stress_run() {
    let output = output_of(Command::new(env!("CARGO_BIN_EXE_stress")).args(["20", "1"]));
    assert!(output.contains("stress run passed"), "{output}");
}
