//! What follows from slow runs.

use livesample_core::plan::{Operation, Plan, Scan, Step};
use livesample_core::policy::lesson::{Lesson, Mark, Run, Usage};
use livesample_core::tuning::planner::{MAX_TRIES, MIN_LOSS};

/// A scan that is expected to go through so many rows, and at worst through `most`.
fn plan(shape: u64, visited: f64, most: f64) -> Plan {
    let scan = Scan { visited, counted: None, most, is_filtered: true, is_bitmap: false, first_row: None };
    let (operation, inputs, sub_plans) = (Operation::Scan(scan), Vec::new(), Vec::new());
    let step = Step { operation, inputs, shape, expected: 1.0, found: None, start: 0.0, per_row: 1.0, sub_plans };
    Plan { steps: vec![step], run_once: Vec::new() }
}

fn usual() -> Plan {
    plan(1, 100.0, 1e8)
}

const WORK: f64 = 1e6;
const SLOW: Run =
    Run { plan: 1, constants: 7, has_unknowns: false, forecast: 100.0, usage: taking(WORK), forgone: 0.0 };
/// It has kept its promise.
const LONG: Run = Run { forecast: WORK, ..SLOW };
const COLD: Usage = Usage { work: WORK, idle: 20.0 * WORK, reads: 5000.0 };

const fn taking(work: f64) -> Usage {
    Usage { work, idle: 0.0, reads: 0.0 }
}

fn after(runs: &[Run]) -> Lesson {
    let mut lesson = Lesson::default();
    runs.iter().for_each(|&run| lesson.note_slow_run(run));
    lesson
}

fn is_believed(runs: &[Run]) -> bool {
    after(runs).mark(&usual(), 7, false).is_some()
}

fn chosen(lesson: &Lesson, constants: u32, has_unknowns: bool, others: &[Plan]) -> Option<u64> {
    let mark = lesson.mark(&usual(), constants, has_unknowns)?;
    lesson.choose(mark, &usual(), &Vec::from_iter(others), 0.0).map(|at| others[at].shape())
}

#[test]
fn short_overruns_count_only_together() {
    let short = Run { usage: taking(MIN_LOSS / 4.0), ..SLOW };
    assert!(is_believed(&[SLOW]) && !is_believed(&[short; 3]) && is_believed(&[short; 4]));
}

#[test]
fn a_run_that_read_pages_counts_only_if_the_next_is_as_slow() {
    let cold = Run { usage: COLD, ..SLOW };
    assert!(!is_believed(&[cold]) && is_believed(&[cold; 2]));
}

#[test]
fn a_generic_plan_may_lose_what_its_good_runs_have_saved() {
    assert!(!is_believed(&[Run { forgone: WORK, ..SLOW }; 50]));
}

#[test]
fn a_generic_plan_stays_if_it_cannot_have_taken_the_time_or_is_dear_to_make() {
    let lesson = after(&[SLOW]);
    assert!(lesson.is_worth_custom_plans(&usual(), 7, 1000.0));
    assert!(!lesson.is_worth_custom_plans(&plan(1, 100.0, 1000.0), 7, 1000.0));
    assert!(!lesson.is_worth_custom_plans(&usual(), 7, WORK / 2.0));
}

#[test]
fn a_cure_must_halve_an_overrun_but_only_shorten_a_long_run() {
    assert_eq!([SLOW, LONG].map(|run| after(&[run]).note_cure(2, 0, taking(0.7 * WORK), WORK)), [false, true]);
}

#[test]
fn the_same_overrun_again_changes_nothing_and_a_far_longer_one_does() {
    assert_eq!(after(&[SLOW; 5]).version(7), after(&[SLOW]).version(7));
    let lesson = after(&[SLOW, Run { usage: taking(5e6), ..SLOW }]);
    assert_ne!(lesson.version(8), after(&[SLOW]).version(8));
    let mark = Mark { work: 5e6, is_overrun: true, is_in_memory: true, has_same_values: true };
    assert_eq!(lesson.mark(&usual(), 7, false), Some(mark));
    assert_eq!(lesson.mark(&plan(2, 100.0, 1e8), 7, false), None, "it says nothing of another plan");
}

#[test]
fn a_cure_is_tried_only_if_it_should_win_and_cannot_lose_much() {
    let lesson = after(&[SLOW]);
    assert_eq!(chosen(&lesson, 7, false, &[plan(2, 9e5, 9e5), plan(3, 10.0, 1e7)]), None);
    assert_eq!(chosen(&lesson, 7, false, &[plan(2, 1e5, 1e5), plan(3, 10.0, 2e6), plan(4, 9.5, 10.0)]), Some(3));
    let (bounded, mark) = (plan(1, 100.0, 1000.0), lesson.mark(&usual(), 7, false).unwrap());
    assert_eq!(lesson.choose(mark, &bounded, &[&plan(3, 1e5, 1e5)], 0.0), None, "the plan cannot have taken the time");
}

#[test]
fn a_long_run_counts_only_for_its_own_values_and_if_it_did_not_wait_for_pages() {
    let lesson = after(&[LONG]);
    assert!(lesson.mark(&usual(), 7, false).is_some_and(|mark| !mark.is_overrun));
    assert_eq!((lesson.mark(&usual(), 8, false), lesson.version(8), lesson.loss(8)), (None, 0, 0.0));
    assert!(!is_believed(&[Run { usage: COLD, ..LONG }; 3]) && !is_believed(&[Run { has_unknowns: true, ..LONG }; 3]));
    let locked = Usage { reads: 0.0, ..COLD };
    assert!(is_believed(&[Run { usage: locked, ..LONG }]));
}

#[test]
fn the_shortest_long_run_is_the_one_to_beat() {
    let lesson = after(&[1e6, 5e5, 2e6].map(|work| Run { usage: taking(work), ..LONG }));
    assert_eq!(lesson.mark(&usual(), 7, false).map(|mark| mark.work), Some(5e5));
}

#[test]
fn a_long_run_of_another_plan_has_the_statement_checked_again() {
    assert_eq!(after(&[LONG; 2]).version(7), after(&[LONG]).version(7));
    assert_ne!(after(&[LONG, Run { plan: 2, ..LONG }]).version(7), after(&[LONG]).version(7));
}

#[test]
fn long_runs_neither_displace_an_overrun_nor_use_up_its_tries() {
    let mut lesson = after(&[LONG]);
    (0..MAX_TRIES).for_each(|_| lesson.note_check(Some(false)));
    lesson.note_slow_run(SLOW);
    (10..20).for_each(|constants| lesson.note_slow_run(Run { constants, ..LONG }));
    assert_eq!(chosen(&lesson, 7, false, &[plan(3, 1e5, 1e5)]), Some(3));
}

#[test]
fn a_cure_may_wait_for_pages_only_in_its_first_run() {
    let (mut lesson, waiting) = (after(&[SLOW]), Usage { work: 1000.0, ..COLD });
    assert_eq!([(); 2].map(|()| lesson.note_cure(2, 0, waiting, WORK)), [true, false]);
}

#[test]
fn other_and_unknown_values_get_only_a_cure_that_costs_them_little() {
    let lesson = after(&[SLOW]);
    for (constants, has_unknowns) in [(8, false), (7, true)] {
        assert_eq!(chosen(&lesson, constants, has_unknowns, &[plan(3, 1e5, 1e5)]), None);
        assert_eq!(chosen(&lesson, constants, has_unknowns, &[plan(2, 150.0, 4e5), plan(3, 1e5, 1e5)]), Some(2));
    }
}

#[test]
fn a_cure_is_kept_only_while_its_runs_are_better_and_few_are_tried() {
    let (mut lesson, others) = (after(&[SLOW]), Vec::from_iter((2..10).map(|shape| plan(shape, 1e5, 1e5))));
    let (version, mark) = (lesson.version(7), lesson.mark(&usual(), 7, false).unwrap());
    assert!(lesson.note_cure(2, 5, taking(1000.0), WORK));
    assert_eq!((chosen(&lesson, 7, false, &others), lesson.version(7)), (Some(2), version));
    assert_eq!(lesson.proven_method(mark), Some(5));
    let mut tries = 0;
    while let Some(shape) = chosen(&lesson, 7, false, &others) {
        let version = lesson.version(7);
        assert!(!lesson.note_cure(shape, 5, taking(WORK), WORK) && lesson.version(7) != version);
        tries += 1;
        assert!(tries <= MAX_TRIES);
    }
    assert_eq!((tries, lesson.proven_method(mark)), (MAX_TRIES, None));
}

#[test]
fn a_statement_without_a_cure_is_left_alone() {
    let mut lesson = after(&[SLOW]);
    (0..MAX_TRIES).for_each(|_| lesson.note_check(Some(false)));
    lesson.note_slow_run(Run { constants: 8, ..SLOW });
    assert_eq!(lesson.version(8), after(&[SLOW]).version(8));
    assert_eq!((lesson.loss(7), lesson.mark(&usual(), 7, false)), (0.0, None));
}

#[test]
fn checks_for_other_constants_together_get_at_most_twice_the_loss() {
    let mut lesson = after(&[SLOW]);
    let mut take = || (lesson.loss(8), lesson.note_check(None)).0;
    let all: f64 = (0..100).map(|_| take()).sum();
    assert!((1e6..=2e6).contains(&all), "{all}");
}
