//! The cost of a plan, its risk, and the comparison of two.

use livesample_core::plan::*;

/// A plan under construction. A step's shape is its name and those of its inputs.
#[derive(Clone, Default)]
struct Builder(Plan);

impl Builder {
    fn add(&mut self, name: u64, operation: Operation, inputs: &[usize], expected: f64, per_row: f64) -> usize {
        let shape = inputs.iter().fold(name, |shape, &input| shape.wrapping_mul(31) ^ self.0.steps[input].shape);
        let (inputs, sub_plans) = (inputs.into(), Vec::new());
        self.0.steps.push(Step { operation, inputs, shape, expected, found: None, start: 0.0, per_row, sub_plans });
        self.0.steps.len() - 1
    }

    /// A sequential scan of a table with so many rows, of which some pass.
    fn scan(&mut self, name: u64, rows: f64, passing: f64) -> usize {
        let is_filtered = passing < rows;
        let scan = Scan { visited: rows, counted: None, most: rows, is_filtered, is_bitmap: false, first_row: None };
        self.add(name, Operation::Scan(scan), &[], passing, 1.0)
    }

    fn join(&mut self, method: Method, inputs: [usize; 2], expected: f64) -> usize {
        let [is_inner_unique, is_parameterized, is_filtered] = [false; 3];
        let join =
            Join { method, kind: JoinKind::Inner, is_inner_unique, is_parameterized, has_clauses: true, is_filtered };
        self.add(if method == Method::NestedLoop { 101 } else { 102 }, Operation::Join(join), &inputs, expected, 1.0)
    }

    fn limit(&mut self, input: usize, count: f64) -> usize {
        self.add(103, Operation::Limit { offset: 0.0, count }, &[input], count, 0.0)
    }

    fn found(&mut self, at: usize, [low, likely, high]: [f64; 3]) -> usize {
        self.0.steps[at].found = Some(Found { likely, limits: Some([low, high]) });
        at
    }
}

const HASH: Method = Method::Hash { is_outer_first: true };

/// Joins a filtered table of 1,000 rows, of which one is expected, to one of 100,000.
fn join_of(method: Method, outer: Option<[f64; 3]>) -> Plan {
    let mut plan = Builder::default();
    let inputs = [plan.scan(1, 1000.0, 1.0), plan.scan(2, 100_000.0, 100_000.0)];
    let join = plan.join(method, inputs, 1.0);
    if let Some(rows) = outer {
        plan.found(inputs[0], rows);
        plan.found(join, rows);
    }
    plan.0
}

fn is_taken(stock: &Plan, changed: &Plan) -> bool {
    matches!(choose(stock, changed, 0.0), Choice::Changed(_))
}

#[test]
fn a_nested_loop_over_many_rows_gives_way_and_one_over_a_single_row_stays() {
    let taken = |rows| is_taken(&join_of(Method::NestedLoop, Some(rows)), &join_of(HASH, Some(rows)));
    assert!(taken([400.0, 500.0, 600.0]));
    assert!(!taken([1.0, 1.0, 1.0]));
}

#[test]
fn a_join_that_was_rounded_up_to_one_row_does_not_grow_to_a_cross_product() {
    let rows = |expected: f64| {
        let mut plan = Builder::default();
        let inputs = [plan.scan(1, 1e6, expected), plan.scan(2, 1e6, expected)];
        let join = plan.join(Method::NestedLoop, inputs, expected);
        plan.found(inputs[0], [5000.0; 3]);
        plan.found(inputs[1], [2000.0; 3]);
        plan.0.rows(Assumptions::LIKELY)[join]
    };
    assert_eq!(rows(1.0), 5000.0);
    assert_eq!(rows(100.0), 100_000.0);
}

#[test]
fn the_same_steps_are_no_change() {
    assert_eq!(choose(&join_of(HASH, None), &join_of(HASH, Some([400.0, 500.0, 600.0])), 0.0), Choice::Same);
}

#[test]
fn a_plan_that_is_better_only_if_few_rows_come_is_refused() {
    let taken = |rows| is_taken(&join_of(HASH, Some(rows)), &join_of(Method::NestedLoop, Some(rows)));
    assert!(taken([1.0, 1.0, 1.0]));
    assert!(!taken([1.0, 1.0, 8.0]), "the upper limit counts");
    assert!(!is_taken(&join_of(HASH, None), &join_of(Method::NestedLoop, None)), "an unchecked row may be several");
}

#[test]
fn look_ups_are_costed_with_the_rows_that_their_join_is_found_to_have() {
    let work = |joined: f64| {
        let mut plan = Builder::default();
        let inputs = [plan.scan(1, 200.0, 200.0), plan.scan(2, 400.0, 400.0)];
        let [is_inner_unique, has_clauses, is_filtered] = [false; 3];
        let (method, kind) = (Method::NestedLoop, JoinKind::Inner);
        let join = Join { method, kind, is_inner_unique, is_parameterized: true, has_clauses, is_filtered };
        let join = plan.add(101, Operation::Join(join), &inputs, 80_000.0, 0.0);
        plan.found(join, [joined; 3]);
        Costs::of(&plan.0, Assumptions::LIKELY).total()
    };
    assert!(work(1000.0) < 5000.0, "{}", work(1000.0));
    assert!(work(1e6) > 1e6);
}

fn scan_of(name: u64, rows: f64) -> Plan {
    let mut plan = Builder::default();
    plan.scan(name, rows, rows);
    plan.0
}

#[test]
fn a_change_must_save_more_than_a_little_and_pay_for_its_planning() {
    let stock = scan_of(1, 100_000.0);
    assert!(!is_taken(&stock, &scan_of(2, 95_000.0)));
    assert_eq!(
        choose(&stock, &scan_of(2, 50_000.0), 1000.0),
        Choice::Changed(Promise { changed: 51_000.0, stock: 10_000.0 })
    );
    assert_eq!(choose(&stock, &scan_of(2, 50_000.0), 45_000.0), Choice::Stock);
}

#[test]
fn a_plan_that_costs_a_little_more_is_taken_if_it_is_far_safer() {
    let nested = |inner: f64| {
        let mut plan = Builder::default();
        let inputs = [plan.scan(1, 1000.0, 1.0), plan.scan(2, inner, inner)];
        plan.join(Method::NestedLoop, inputs, 1.0);
        plan.0
    };
    assert!(is_taken(&nested(10_000.0), &scan_of(3, 24_000.0)));
    assert!(!is_taken(&nested(10_000.0), &scan_of(3, 30_000.0)));
}

#[test]
fn postgresql_s_plan_stands_if_it_never_reads_the_other_side_of_an_empty_one() {
    let hashing = |is_empty_outside: bool| {
        let mut plan = Builder::default();
        let [empty, large] = [plan.scan(1, 100.0, 50.0), plan.scan(2, 1e6, 1000.0)];
        plan.found(empty, [0.0; 3]);
        plan.join(HASH, if is_empty_outside { [empty, large] } else { [large, empty] }, 50.0);
        plan.0
    };
    assert!(Costs::of(&hashing(true), Assumptions::LIKELY).total() <= 100.0);
    assert!(!is_taken(&hashing(true), &hashing(false)));
}

#[test]
fn an_unchecked_join_may_be_empty_and_spare_postgresql_s_plan_the_rest() {
    let stock = |is_checked: bool| {
        let mut plan = Builder::default();
        let inputs = [plan.scan(1, 100.0, 100.0), plan.scan(2, 100.0, 100.0)];
        let first = plan.join(HASH, inputs, 1.0);
        if is_checked {
            plan.found(first, [1.0; 3]);
        }
        let large = plan.scan(3, 1e6, 1e6);
        plan.join(Method::NestedLoop, [first, large], 1.0);
        plan.0
    };
    assert!(is_taken(&stock(true), &scan_of(4, 1.2e6)));
    assert!(!is_taken(&stock(false), &scan_of(4, 1.2e6)));
}

#[test]
fn so_may_a_filter_whose_one_row_was_rounded_up() {
    let stock = |expected: f64| {
        let mut plan = Builder::default();
        let inputs = [plan.scan(1, 100.0, expected), plan.scan(2, 1e6, 1e6 / expected)];
        plan.join(Method::NestedLoop, inputs, 1.0);
        plan.0
    };
    assert!(is_taken(&stock(2.0), &scan_of(4, 1.2e6)));
    assert!(!is_taken(&stock(1.0), &scan_of(4, 1.2e6)));
}

/// The first 10 of the 50,000 rows that pass a filter on a million.
fn first_ten(first_row: Option<FirstRow>) -> Plan {
    let mut plan = Builder::default();
    let scan = plan.scan(1, 1e6, 50_000.0);
    plan.found(scan, [50_000.0; 3]);
    if let Operation::Scan(scan) = &mut plan.0.steps[scan].operation {
        scan.first_row = first_row;
    }
    plan.limit(scan, 10.0);
    plan.0
}

#[test]
fn a_changed_plan_is_believed_to_stop_early_only_where_the_sample_shows_it() {
    let stock = scan_of(2, 50_000.0);
    assert!(!is_taken(&stock, &first_ten(None)));
    assert!(is_taken(&stock, &first_ten(Some(FirstRow { likely: 0.0, latest: 0.001 }))));
    assert!(!is_taken(&first_ten(None), &stock), "PostgreSQL's is believed until the sample refutes it");
    assert!(is_taken(&first_ten(Some(FirstRow { likely: 0.9, latest: 0.95 })), &stock));
}

#[test]
fn a_sub_select_counts_for_each_row_and_a_cte_once() {
    let mut plan = Builder::default();
    let [below, above] = [plan.scan(1, 1000.0, 1000.0), plan.scan(2, 50.0, 50.0)];
    let mut once = plan.0.clone();
    once.run_once.push(below);
    plan.0.steps[above].sub_plans.push((below, 1.0));
    assert_eq!([&once, &plan.0].map(|plan| Costs::of(plan, Assumptions::LIKELY).total()), [1050.0, 50_050.0]);
}

#[test]
fn the_risk_is_high_if_a_plan_could_be_much_longer_or_is_long_anyway() {
    assert!(!Risk::of(&scan_of(1, 500.0)).is_high());
    assert!(Risk::of(&scan_of(1, 50_000.0)).is_high());
    assert!(Risk::of(&scan_of(1, 50_000.0)).is_bounded());
    let hopeful = Risk::of(&first_ten(None));
    assert!(hopeful.promised < 500.0 && hopeful.is_high() && !hopeful.is_bounded());
}

#[test]
fn postgresql_s_plan_is_hoped_to_be_lucky_only_where_trying_it_risks_little() {
    let hope = |likely: f64| {
        let rows = Some([1.0, likely, likely]);
        match choose(&join_of(Method::NestedLoop, rows), &scan_of(3, 50_000.0), 0.0) {
            Choice::Changed(promise) => promise.stock,
            other => panic!("{other:?}"),
        }
    };
    assert_eq!(hope(4.0), hope(2.0));
    assert!(hope(2.0) < 50_000.0, "it is tried even if the changed plan keeps its promise");
    assert!(hope(500.0) > 500.0 * hope(2.0));
}
