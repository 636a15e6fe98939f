//! What checking a statement may spend.

use livesample_core::plan::Budget;

fn granted(promised: f64, found: f64) -> f64 {
    let budget = Budget::new(100_000.0);
    budget.promise(promised);
    budget.earn(found);
    budget.granted().round()
}

#[test]
fn a_broken_promise_earns_more_than_a_kept_one_up_to_the_ceiling() {
    assert_eq!(granted(1e6, 1e6), 30_000.0);
    assert_eq!(granted(0.0, 1e6), 70_000.0);
    assert_eq!(granted(0.0, 1e9), 100_000.0);
}

#[test]
fn a_part_leaves_its_half_to_the_rest_even_of_what_is_granted_meanwhile() {
    let budget = Budget::new(100_000.0);
    budget.grant(10_000.0);
    budget.with_share(0.5, || {
        budget.spend(budget.left());
        budget.grant(20_000.0);
        budget.spend(budget.left());
    });
    assert_eq!(budget.left(), 10_000.0);
}

#[test]
fn all_stops_once_the_reserve_is_spent_too() {
    let budget = Budget::new(100_000.0);
    budget.grant(10_000.0);
    budget.spend(10_001.0);
    assert!(budget.left() == 0.0 && !budget.is_used_up());
    budget.spend(10_000.0);
    assert!(budget.is_used_up());
}
