//! The rules for when samples, plans and statistics are out of date.

use livesample_core::policy::invalidation::{SincePlanned, add_unseen, is_outgrown};
use livesample_core::policy::maintenance::{Reason, gain_from_redraw, max_drift, pause_after_check, watched_pages};
use livesample_core::policy::staleness::{Age, Load, bulk_rows, sampled_writes};
use livesample_core::sample::Summary;
use livesample_core::tuning::SECOND;
use std::collections::BTreeSet;

const THEN: i64 = 1000 * SECOND;

fn age() -> Age {
    Age { rows: 100_000, at: THEN, ..Age::default() }
}

#[test]
fn what_was_learned_holds_for_good_while_nothing_changes() {
    assert!(age().holds_at(&Age { at: THEN + 86_400 * SECOND, ..age() }));
    assert!(!age().holds_at(&Age { samples: 1, ..age() }));
}

#[test]
fn only_a_small_and_recent_change_is_let_pass() {
    let changed = Age { committed: 256, at: THEN + SECOND / 2, ..age() };
    assert!(age().holds_at(&changed));
    assert!(!age().holds_at(&Age { committed: 257, ..changed }));
    assert!(!age().holds_at(&Age { own: 1, ..changed }));
    assert!(!age().holds_at(&Age { rows: 110_000, ..changed }));
    assert!(!age().holds_at(&Age { bulk_writes: 1, ..changed }));
    assert!(!age().holds_at(&Age { at: THEN + SECOND, ..changed }));
}

#[test]
fn own_writes_that_were_rolled_back_count_as_changes() {
    let written = Age { own: 200, ..age() };
    assert!(written.holds_at(&written));
    assert!(!written.holds_at(&Age { revision: 1, ..written }));
}

#[test]
fn statistics_outlast_a_steady_load_but_not_its_end() {
    let at = THEN + 5 * SECOND;
    let load = Load { written_at: at, steady_since: THEN - 2 * SECOND };
    let busy = Age { committed: 10_000, load, at, ..age() };
    assert!(age().statistics_hold_at(&busy) && !age().holds_at(&busy));
    assert!(!age().statistics_hold_at(&Age { at: at + SECOND, ..busy }));
    assert!(!age().statistics_hold_at(&Age { load: Load { steady_since: THEN, ..load }, ..busy }));
    assert!(!age().statistics_hold_at(&Age { rows: 130_000, ..busy }));
}

#[test]
fn a_pause_or_a_bulk_write_ends_a_steady_load() {
    let load = Load { written_at: THEN, steady_since: THEN - 9 * SECOND };
    assert_eq!([0, 160, 1_000_000].map(bulk_rows), [2, 10, 256]);
    assert!(!load.is_interrupted_by(9, 160, THEN));
    assert!(load.is_interrupted_by(10, 160, THEN));
    assert!(load.is_interrupted_by(1, 160, THEN + SECOND));
    assert_eq!(load.steady_period(4 * SECOND, THEN), Some(2));
    assert_eq!(load.steady_period(4 * SECOND, THEN + SECOND), None);
    assert_eq!([50, 1000, 1_000_000].map(|rows| sampled_writes(30, 100, rows)), [30, 3, 1]);
}

#[test]
fn plans_are_outgrown_by_a_factor_of_two_beyond_a_few_rows() {
    assert!(!is_outgrown(1, 10) && !is_outgrown(10_000, 19_000));
    assert!(is_outgrown(0, 50) && is_outgrown(10_000, 21_000) && is_outgrown(21_000, 10_000));
    assert_eq!(add_unseen(0, 50), None);
    assert_eq!(std::iter::successors(Some(0), |&unseen| add_unseen(unseen, 0)).count(), 17);
}

#[test]
fn drift_backs_off_and_growth_does_not() {
    let mut since = SincePlanned { planned_rows: 1000, rows: 1000, drift: 0.5, elapsed: 0, pause: 2 * SECOND };
    let mut pauses = Vec::new();
    for _ in 0..9 {
        assert!(!SincePlanned { elapsed: since.pause - 1, ..since }.is_outdated());
        since.elapsed = since.pause;
        assert!(since.is_outdated());
        since.pause = since.next_pause();
        pauses.push(since.pause / SECOND);
    }
    assert_eq!(pauses, [4, 8, 16, 32, 64, 128, 256, 300, 300]);
    assert!(SincePlanned { rows: 5000, elapsed: 2 * SECOND, ..since }.is_outdated());
    assert!(!SincePlanned { drift: 0.05, ..since }.is_outdated());
    assert_eq!(SincePlanned { elapsed: 700 * SECOND, ..since }.next_pause(), 2 * SECOND);
}

#[test]
fn a_sample_is_redrawn_only_for_rows_or_a_count_that_it_lacks() {
    let whole = Summary { capacity: 100, sampled: 10, rows: 10, exact: true, ..Summary::default() };
    assert_eq!(gain_from_redraw(&whole, 0.5), None);
    assert_eq!(gain_from_redraw(&Summary { rows: 500, ..whole }, 0.5), Some(Reason::Refill));
    assert_eq!(gain_from_redraw(&Summary { rows: 500, ..whole }, 0.0), None);
    assert_eq!(gain_from_redraw(&Summary { sampled: 50, rows: 500, ..whole }, 0.5), None);
    assert_eq!(gain_from_redraw(&Summary { exact: false, ..whole }, 0.5), Some(Reason::Count));
}

#[test]
fn drift_never_passes_its_bound() {
    let sample = |replaced: u64| (replaced..replaced + 100).collect::<BTreeSet<u64>>();
    let drift = |replaced| {
        let copy = sample(0);
        let now = sample(replaced);
        copy.symmetric_difference(&now).count() as f64 / copy.union(&now).count() as f64
    };
    for measured in [0, 3, 40] {
        for changes in 0..120 {
            assert!(drift(measured + changes) <= max_drift(drift(measured), changes, 100));
        }
    }
    assert_eq!(max_drift(0.0, 2, 100), 0.04);
}

#[test]
fn verification_is_bounded() {
    assert_eq!(pause_after_check(SECOND / 100, 1), 5 * SECOND);
    assert_eq!(pause_after_check(SECOND / 100, 100), 20 * SECOND);
    assert_eq!(pause_after_check(60 * SECOND, 100), 40 * SECOND);
    assert!(watched_pages(500).eq(0..500));
    for pages in [513, 10_000, u32::MAX] {
        let watched: BTreeSet<u32> = watched_pages(pages).collect();
        assert!((256..=512).contains(&watched.len()));
        assert!((pages - 64..pages).all(|page| watched.contains(&page)));
    }
}
