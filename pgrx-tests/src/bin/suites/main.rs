//! PostgreSQL's own regression and isolation suites, with every table sampled.
//!
//! `suites run DIRECTORY [SETTING...]` leaves their output there and compares it with the expected.
//! `suites compare DIRECTORY` only compares it again.

mod rules;
mod transcript;

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::path::Path;
use std::process::{Command, ExitCode};

use livesample_tests::{Cluster, output_of, server_tests};
use transcript::Difference;

#[derive(Clone, Copy)]
enum Suite {
    Regress,
    Isolation,
}

const SETTINGS: &[&str] = &["livesample.auto = on", "max_prepared_transactions = 10"];
const SUITES: [Suite; 2] = [Suite::Regress, Suite::Isolation];

impl Suite {
    fn name(self) -> &'static str {
        match self {
            Suite::Regress => "regress",
            Suite::Isolation => "isolation",
        }
    }
}

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let [command @ ("run" | "compare"), directory, settings @ ..] = &arguments[..] else {
        panic!("usage: suites run DIRECTORY [SETTING...], or suites compare DIRECTORY")
    };
    let directory = Path::new(directory);
    let mut faults = 0;
    for suite in SUITES {
        let directory = directory.join(suite.name());
        if *command == "run" {
            faults += run(suite, &directory, settings);
        }
        faults += compare(suite, &directory);
    }
    println!("{faults} faults. The output is in {}.", directory.display());
    if faults == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// Returns the number of faults in the server's log.
fn run(suite: Suite, directory: &Path, settings: &[&str]) -> usize {
    let mut cluster = Cluster::start_with(&[SETTINGS, settings].concat());
    let (driver, schedule, database) = match suite {
        Suite::Regress => ("pg_regress", "parallel_schedule", "regression"),
        Suite::Isolation => ("pg_isolation_regress", "isolation_schedule", "isolation_regression"),
    };
    cluster.connect().run(&format!("CREATE DATABASE {database} TEMPLATE template0"));
    cluster.connect_to(database).run("CREATE SCHEMA livesample; CREATE EXTENSION pg_livesample SCHEMA livesample");

    let inputs = server_tests().join(suite.name());
    let outputs = cluster.directory().join("output");
    let mut command = cluster.client(inputs.join(driver));
    let psql = cluster.program("psql");
    command.arg("--bindir").arg(Path::new(psql.get_program()).parent().expect("a directory of programs"));
    command.arg("--inputdir").arg(&inputs).arg("--dlpath").arg(&inputs).arg("--outputdir").arg(&outputs);
    command.arg("--schedule").arg(inputs.join(schedule)).args(["--use-existing", "--dbname", database]);
    // 1 means that some output differs.
    let finished = command.output().expect("the suite's driver");
    assert!(matches!(finished.status.code(), Some(0 | 1)), "{}", String::from_utf8_lossy(&finished.stderr));

    fs::remove_dir_all(directory).ok();
    fs::create_dir_all(directory).expect("room for the output");
    output_of(Command::new("cp").arg("-RT").arg(&inputs).arg(directory));
    output_of(Command::new("cp").arg("-RT").arg(&outputs).arg(directory));
    fs::write(directory.join("server.log"), cluster.log()).expect("room for the log");

    // The suites provoke these of PostgreSQL. One of ours would be a difference in the output.
    cluster.tolerate("client backend XX000 ERROR:");
    cluster.tolerate("client backend 01000 WARNING:");
    let faults = cluster.take_faults();
    faults.iter().for_each(|fault| println!("\nIn the server's log:\n{fault}"));
    faults.len()
}

/// Prints the differences that no rule explains, and returns their number.
fn compare(suite: Suite, directory: &Path) -> usize {
    let results = fs::read_dir(directory.join("results")).expect("the output of a run").flatten();
    let mut tests: Vec<String> =
        results.filter_map(|file| file.file_name().to_str()?.strip_suffix(".out").map(Into::into)).collect();
    tests.sort();
    assert!(!tests.is_empty(), "no test has run");

    let mut explained = BTreeMap::new();
    let mut unexplained = 0;
    for test in &tests {
        for difference in differences(suite, directory, test) {
            if let Some(reason) = rules::explanation(&difference) {
                *explained.entry(reason).or_insert(0) += 1;
            } else {
                println!("\n{} {test}:\n{difference}", suite.name());
                unexplained += 1;
            }
        }
    }
    println!("\n{}: {} tests, {unexplained} differences that no rule explains", suite.name(), tests.len());
    explained.iter().for_each(|(reason, count)| println!("{count:6} {reason}"));
    unexplained
}

/// From the closest of a test's expected files.
fn differences(suite: Suite, directory: &Path, test: &str) -> Vec<Difference> {
    let read = |path: String| Some(String::from_utf8_lossy(&fs::read(directory.join(path)).ok()?).into_owned());
    let found = read(format!("results/{test}.out")).expect("a listed file");
    let script = read(format!("sql/{test}.sql")).unwrap_or_default();
    let echoed: HashSet<&str> = script.lines().filter(|line| !line.trim().is_empty()).collect();
    let is_input = |line: &str| match suite {
        Suite::Regress => echoed.contains(line),
        Suite::Isolation => line.starts_with("step "),
    };
    let variants = [String::new()].into_iter().chain((0..10).map(|number| format!("_{number}")));
    let expected = variants.filter_map(|variant| read(format!("expected/{test}{variant}.out")));
    let candidates = expected.map(|expected| transcript::differences(&expected, &found, &is_input));
    candidates
        .min_by_key(|differences| differences.iter().map(Difference::size).sum::<usize>())
        .expect("an expected file")
}
