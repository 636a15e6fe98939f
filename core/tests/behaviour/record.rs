//! What follows from a statement's record.

use livesample_core::plan::Promise;
use livesample_core::policy::lesson::Usage;
use livesample_core::policy::record::{Finding, Record};
use livesample_core::tuning::planner::{ROUTINE_CHECKS, VETO_TIME};

const PLANS: [u64; 2] = [1, 2];
const PROMISE: Promise = Promise { changed: 1e5, stock: 1e6 };

#[test]
fn a_changed_plan_is_vetoed_only_once_it_has_run_worse_than_postgresql_s_may() {
    let mut record = Record::default();
    record.note_changed_run(PLANS, PROMISE, 9e5, 0);
    assert!(!record.is_vetoed(PLANS, PROMISE, 0));
    record.note_changed_run(PLANS, PROMISE, 5e6, 0);
    record.note_changed_run(PLANS, PROMISE, 1e5, 0);
    assert!(record.is_vetoed(PLANS, PROMISE, 0), "the worst run counts");
    assert!(!record.is_vetoed([1, 3], PROMISE, 0));
    assert!(!record.is_vetoed(PLANS, Promise { stock: 1e8, ..PROMISE }, 0), "other constants may need it far more");
    assert!(!record.is_vetoed(PLANS, PROMISE, VETO_TIME));
}

#[test]
fn a_veto_ends_when_postgresql_s_plan_runs_worse_still() {
    let mut record = Record::default();
    record.note_changed_run(PLANS, PROMISE, 5e6, 0);
    assert_eq!(record.note_stock_run(PLANS, PROMISE, 2e6, 0), Some(Promise { changed: 5e6, stock: 2e6 }));
    assert_eq!(record.note_stock_run(PLANS, PROMISE, 3e6, 0), None);
    assert!(record.is_vetoed(PLANS, PROMISE, 0));
    assert_eq!(record.note_stock_run(PLANS, PROMISE, 8e6, 0), Some(Promise { changed: 5e6, stock: 8e6 }));
    assert!(!record.is_vetoed(PLANS, PROMISE, 0));
}

#[test]
fn a_try_of_postgresql_s_plan_that_it_loses_is_no_news() {
    let mut record = Record::default();
    record.note_changed_run(PLANS, PROMISE, 5e6, 0);
    assert_eq!(record.note_stock_run(PLANS, PROMISE, 8e6, 0), None);
    assert!(!record.is_vetoed(PLANS, PROMISE, 0));
}

#[test]
fn a_loss_that_nobody_would_notice_brings_no_veto() {
    let (mut record, promise) = (Record::default(), Promise { changed: 100.0, stock: 1000.0 });
    record.note_changed_run(PLANS, promise, 10_000.0, 0);
    assert!(!record.is_vetoed(PLANS, promise, 0));
}

#[test]
fn checks_are_routine_after_several_in_a_row_have_kept_the_plan() {
    let mut record = Record::default();
    for _ in 0..ROUTINE_CHECKS {
        assert!(!record.is_routine(1));
        record.note_check(1, true);
    }
    assert!(record.is_routine(1) && !record.is_routine(2));
    record.note_check(1, false);
    assert!(!record.is_routine(1));
}

#[test]
fn the_last_few_findings_are_kept_until_they_expire() {
    let (mut record, finding) =
        (Record::default(), Finding { rows: [(0, 5.0); 4], forecast: 0.0, depends_on_setting: false, expires_at: 10 });
    (1..=5).for_each(|key| record.note_finding(key, finding));
    assert_eq!([record.finding(1, 0), record.finding(2, 0), record.finding(2, 10)], [None, Some(finding), None]);
}

#[test]
fn a_lesson_lapses_after_an_hour_however_often_it_is_changed() {
    let mut record = Record::default();
    for now in [0, VETO_TIME - 1] {
        record.learn(1, now, |lesson| lesson.note_cure(2, 0, Usage { work: 9.0, idle: 0.0, reads: 0.0 }, 1.0));
    }
    let is_known = |key, now| record.lesson(key, now).is_some();
    assert_eq!([is_known(1, VETO_TIME - 1), is_known(1, VETO_TIME), is_known(2, 0)], [true, false, false]);
}
