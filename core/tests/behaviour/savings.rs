//! What changed plans have saved, and the file that keeps it.

use livesample_core::history::*;

fn model(stock: f64, changed: f64) -> Baseline {
    Baseline::Model { stock, changed }
}

#[test]
fn a_saving_is_inferred_until_the_other_plan_has_run() {
    let mut balance = Balance::default();
    balance.note_run(model(100.0, 10.0), true, 10.0);
    balance.note_run(model(1000.0, 10.0), true, 10.0);
    assert_eq!(balance.savings().saved, [0.0, 1080.0]);
    // PostgreSQL's plan takes half of what the model gives it.
    balance.note_run(model(100.0, 10.0), false, 50.0);
    assert_eq!(balance.savings().saved, [530.0, 0.0]);
}

#[test]
fn a_run_that_overruns_is_a_loss() {
    let mut balance = Balance::default();
    balance.note_run(model(20.0, 10.0), true, 500.0);
    assert_eq!((balance.savings().lost, balance.savings().net()), ([0.0, 460.0], -460.0));
}

fn file() -> HistoryFile {
    let mut history = History { since: 5, ..History::default() };
    history.note_plan(0.5, Some(1.0), true);
    history.changed_runs.add(2.0);
    history.balance.note_run(Baseline::Run(30.0), true, 2.0);
    history.note_trial(true, 2.5, 9);
    history.judge(Verdict::Cured { took: 2.0, slow: 30.0, way: 1 }, 7);
    let key = StatementKey { user: 10, database: 5, query: Identifier::QueryId(-3) };
    let label = Some((Names { query_id: Some(-3), text_id: Some(4) }, 6, b"SELECT $1".into()));
    HistoryFile { statements: vec![SavedStatement { key, history, label }], savings: vec![(5, history.savings())] }
}

/// An upgrade keeps the history only while this holds. Add a file for each new format, and change none.
#[test]
fn a_file_of_the_first_format_is_read() {
    assert_eq!(HistoryFile::from_bytes(include_bytes!("format-1.history")), Ok(file()));
    assert_eq!(HistoryFile::from_bytes(&file().to_bytes().unwrap()), Ok(file()));
}
