//! What is kept of the rows that a run has counted.

use livesample_core::policy::counts::{Count, Watch};
use livesample_core::policy::lesson::Lesson;
use livesample_core::tuning::planner::{MAX_COUNTS, MAX_TRIES};

/// Of a whole scan of a million rows, of which 1,000 were expected to pass.
fn count(subject: u32, returned: f64) -> Count {
    let watch = Watch { subject, expected: 1000.0, visited: 1e6, may_stop: 0 };
    Count { watch, returned, removed: 1e6 - returned, is_finished: true }
}

fn after(runs: &[&[Count]]) -> Lesson {
    let mut lesson = Lesson::default();
    runs.iter().for_each(|counts| lesson.note_counts(7, false, counts));
    lesson
}

fn rows(lesson: &Lesson, subject: u32) -> Option<f64> {
    lesson.counts().rows(7, subject).map(|it| it.rows.round())
}

#[test]
fn only_wrong_estimates_are_kept_and_counted_again() {
    let lesson = after(&[&[count(1, 1500.0), count(2, 90_000.0), count(3, 5.0)]]);
    assert_eq!([1, 2, 3].map(|subject| rows(&lesson, subject)), [None, Some(90_000.0), Some(5.0)]);
    assert_eq!([1, 2].map(|subject| lesson.counts().wants(7, subject)), [false, true]);
    assert!(lesson.counts().rows(8, 2).is_none(), "they say nothing of other constants");
}

#[test]
fn scans_are_kept_before_joins() {
    let join = |subject| Count { watch: Watch { visited: 0.0, ..count(subject, 0.0).watch }, ..count(subject, 1e6) };
    let counts: Vec<Count> = (10..).take(MAX_COUNTS).map(join).chain([count(1, 5000.0)]).collect();
    assert_eq!(rows(&after(&[&counts]), 1), Some(5000.0));
}

#[test]
fn a_step_that_was_stopped_stands_for_its_rest() {
    let stopped = |returned, removed| Count { removed, is_finished: false, ..count(1, returned) };
    assert_eq!(rows(&after(&[&[stopped(499.5, 499.5)]]), 1), Some(500_000.0));
    assert_eq!(rows(&after(&[&[stopped(10.0, 0.0)]]), 1), None, "that it had few rows so far says nothing");
    assert_eq!(rows(&after(&[&[stopped(50_000.0, 0.0)]]), 1), Some(50_000.0));
}

#[test]
fn counts_that_differ_between_runs_are_given_up() {
    let [large, similar, small] = [90_000.0, 60_000.0, 3.0].map(|returned| [count(1, returned)]);
    assert_eq!(after(&[&large, &similar]).version(7), after(&[&large]).version(7));
    let lesson = after(&[&large, &small, &large]);
    assert_ne!(lesson.version(7), after(&[&large]).version(7));
    assert_eq!((rows(&lesson, 1), lesson.counts().wants(7, 1)), (None, false));
}

#[test]
fn more_rows_than_a_stopped_step_showed_are_believed_only_of_the_same_values() {
    let stopped = [Count { is_finished: false, ..count(1, 5.0) }];
    for has_unknowns in [false, true] {
        let mut lesson = after(&[&stopped]);
        lesson.note_counts(7, has_unknowns, &[count(1, 5000.0)]);
        assert_eq!(lesson.counts().are_known(7), !has_unknowns);
        lesson.note_counts(7, has_unknowns, &[count(1, 90_000.0)]);
        assert!(!lesson.counts().are_known(7));
    }
}

#[test]
fn few_sets_of_constants_are_counted() {
    let mut lesson = Lesson::default();
    (0..MAX_TRIES as u32).for_each(|constants| lesson.note_counts(constants, false, &[count(1, 5.0)]));
    assert!(!lesson.counts().wants(0, 1) && lesson.counts().wants(MAX_TRIES as u32 - 1, 1));
}
