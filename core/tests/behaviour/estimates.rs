//! Intervals from stratified pages, and for functions of estimates.

use livesample_core::estimate::*;
use livesample_core::random::seeded;
use livesample_core::tuning::estimate::BATCHES;

const PAGES: u64 = 10_000;
const RUNS: u64 = 1000;
/// Six standard errors below 95%.
const MIN_COVERAGE: f64 = 0.908;

/// The rows of a page are alike, and grow along the table.
fn value(page: u64) -> f64 {
    (1 + page * 7919 % 13) as f64 * (1.0 + page as f64 / 2000.0)
}

/// The sum of the ten rows of each page, and their count. `unit` names the unit of a trial's row.
fn estimate(run: u64, page: impl Fn(u64) -> u64, unit: impl Fn(u64, u64) -> u64, units: u64) -> [Replicated; 2] {
    let sequence = StratifiedDraws::new(&mut seeded(run));
    let mut rows = Rows::default();
    for trial in 0..256 {
        let value = value(page(sequence.page(trial, PAGES)));
        for row in 0..10 {
            rows.push((PAGES * units / 256) as f64, [unit(trial, row)].into_iter(), [Some(value)].into_iter());
        }
    }
    let draws = [Draws { strata: (units == 256).then_some(sequence), ..Draws::independent(units) }];
    [Statistic::Sum, Statistic::Count].map(|statistic| rows.estimate(0, statistic, &draws, Confidence::new(0.95)))
}

fn coverage(truth: f64, estimate: impl Fn(u64) -> Estimate) -> f64 {
    (0..RUNS).map(estimate).filter(|it| (it.low..=it.high).contains(&truth)).count() as f64 / RUNS as f64
}

fn true_sum() -> f64 {
    10.0 * (0..PAGES).map(value).sum::<f64>()
}

#[test]
fn a_sum_is_covered_unless_pages_are_favoured_or_rows_are_taken_for_independent() {
    let fair = coverage(true_sum(), |run| estimate(run, |page| page, |trial, _| trial, 256)[0].estimate);
    let biased = coverage(true_sum(), |run| estimate(run, |page| page * 9 / 10, |trial, _| trial, 256)[0].estimate);
    let by_rows =
        coverage(true_sum(), |run| estimate(run, |page| page, |trial, row| 10 * trial + row, 2560)[0].estimate);
    assert!(fair >= MIN_COVERAGE && biased < MIN_COVERAGE && by_rows < MIN_COVERAGE, "{fair} {biased} {by_rows}");
}

#[test]
fn so_is_a_function_of_sums_even_if_it_rounds_unless_its_replicates_are_too_close() {
    let functions: [fn(f64, f64) -> f64; 3] =
        [|sum, count| sum / count, |sum, count| (sum / count / 3.0).round(), |sum, count| (sum - 5.0 * count).ln()];
    let covered = |function: fn(f64, f64) -> f64, made_for: f64| {
        coverage(function(true_sum(), 10.0 * PAGES as f64), |run| {
            let [sum, count] = estimate(run, |page| page, |trial, _| trial, 256);
            let at = |batch, way| {
                let [sum, count] = [sum, count].map(|it| it.replicate(batch, way, Confidence::new(made_for)).unwrap());
                Some(function(sum, count))
            };
            let replicates: Vec<_> =
                (0..BATCHES).map(|batch| Direction::BOTH.map(|way| at(batch, way)).to_vec()).collect();
            let value = function(sum.estimate.value.unwrap(), count.estimate.value.unwrap());
            of_function(Some(value), &replicates, Confidence::new(0.95), 0)
        })
    };
    for function in functions {
        assert!(covered(function, 0.95) >= MIN_COVERAGE);
    }
    assert!(covered(functions[0], 0.6) < MIN_COVERAGE);
}

#[test]
fn each_sequence_has_one_draw_in_each_stratum_and_each_draw_is_uniform() {
    let sequence = StratifiedDraws::new(&mut seeded(1));
    for first in 0..2 {
        let mut strata: Vec<u64> = (0..64).map(|at| sequence.page(2 * at + first, 6400) / 100).collect();
        strata.sort_unstable();
        assert!(strata.into_iter().eq(0..64));
    }
    let mut hits = [0.0; 7];
    (0..7000).for_each(|seed| hits[StratifiedDraws::new(&mut seeded(seed)).page(165, 7) as usize] += 1.0);
    let chi_square: f64 = hits.iter().map(|hits: &f64| (hits - 1000.0).powi(2) / 1000.0).sum();
    assert!(chi_square < 38.3, "{hits:?}");
}

fn scattered(draws: u64, error: f64) -> Progress {
    Progress { draws, error, scatter: error }
}

#[test]
fn the_forecast_follows_the_rate_at_which_the_error_has_fallen() {
    let now = scattered(1024, 0.1);
    let needed = |error| now.draws_needed(Some(scattered(256, error)), 0.05).round();
    assert_eq!([needed(0.1), needed(0.2), needed(0.4), needed(f64::INFINITY)], [4096.0, 4096.0, 2048.0, 4096.0]);
    assert_eq!(Progress { scatter: 0.01, ..now }.draws_needed(None, 0.05), 2048.0, "the allowance falls as 1 / n");
    assert_eq!([next_draws(1024, 2048.0), next_draws(1024, f64::INFINITY)], [2560, 8192]);
}

#[test]
fn sampling_passes_the_pilot_only_with_room_to_spare_and_then_uses_that_room() {
    // The exact answer is worth 16,000 draws, and so the pilot 500.
    let max_draws = |draws: u64, fitting: f64, max_error: f64| {
        let budget = Budget { rival_work: 16_000.0, spent: draws as f64, work_per_draw: 1.0, fitting };
        // The error has been falling at the fastest rate.
        budget.max_draws(scattered(draws, 0.1), Some(scattered(draws / 2, 0.2)), max_error)
    };
    assert_eq!(max_draws(200, 1e6, 0.025), Some(1e6));
    assert_eq!(max_draws(200, 3000.0, 0.025), Some(500.0), "the slowest rate would overfill the memory");
    assert_eq!(max_draws(200, 1e6, 0.01), Some(500.0), "only the fastest rate would do");
    assert_eq!(max_draws(400, 1e6, 0.01), None, "the pilot is nearly used up");
    assert_eq!(max_draws(520, 1e6, 0.01), None, "the pilot has overshot");
    assert_eq!(max_draws(200, 1e6, 0.001), None, "no rate would do");
    assert_eq!(max_draws(3000, 1e6, 0.02), Some(1e6), "finishing is sooner than the exact answer");
    assert_eq!(max_draws(3000, 1e6, 0.01), None);
}
