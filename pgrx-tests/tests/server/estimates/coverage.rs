//! How often the intervals from random pages hold the truth. Views keep the walks out.

use super::dashboards::{create_found, create_truth, store};
use livesample_tests::Session;

/// For each aggregate, the share of its intervals that hold the truth, and the share that would at half their width.
fn coverage(db: &mut Session, query: &str, max_error: f64, runs: u32) -> Vec<Vec<f64>> {
    create_found(db, query, &format!("{max_error}, 0.95"), runs);
    assert!(db.value::<bool>("SELECT bool_and(converged) AND avg((low < high)::int) > 0.95 FROM found"), "{query}");
    db.column(
        "SELECT ARRAY[avg((truth BETWEEN low AND high)::int),
                      avg((2 * truth BETWEEN low + estimate AND high + estimate)::int)]::float8[]
         FROM found GROUP BY aggregate ORDER BY aggregate",
    )
}

/// 95% intervals fall below this less than once in a million tries.
fn threshold(runs: u32) -> f64 {
    0.95 - 6.0 * (0.95 * 0.05 / f64::from(runs)).sqrt()
}

#[test]
fn intervals_hold_unless_the_pages_are_biased_or_the_variance_is_too_small() {
    const RUNS: u32 = 300;
    let (_cluster, mut db) = store();
    db.run("CREATE VIEW fair AS TABLE orders; CREATE VIEW biased AS SELECT * FROM orders WHERE id < 45000");
    let select = "SELECT sum(total), avg(total), stddev(ln(total)), percentile_cont(0.9) WITHIN GROUP (ORDER BY total),
                         round(sum(total) / sum(items), 1) AS ratio, sum(total) FILTER (WHERE status = 'paid') / sum(total) AS share";
    create_truth(&mut db, &format!("{select} FROM orders"));
    let fair = coverage(&mut db, &format!("{select} FROM fair"), 0.15, RUNS);
    assert!(fair.iter().all(|shares| shares[0] >= threshold(RUNS)), "{fair:?}");
    // The two ratios vary little, so most of their intervals is the allowance for pages that were missed.
    assert!(fair.iter().filter(|shares| shares[1] < threshold(RUNS)).count() >= 4, "{fair:?}");
    // As a sampler would be that never reached the last pages, where totals are higher.
    let biased = coverage(&mut db, &format!("{select} FROM biased"), 0.15, 50);
    assert!(biased.iter().filter(|shares| shares[0] < threshold(50)).count() >= 3, "{biased:?}");
}

#[test]
fn and_where_a_page_holds_one_group_or_groups_are_chosen_by_their_estimates() {
    const RUNS: u32 = 100;
    let (_cluster, mut db) = store();
    db.run("CREATE VIEW v AS TABLE orders");
    let monthly = "SELECT id / 10001 AS month, count(*), count(*) / sum(count(*)) OVER () AS share FROM v GROUP BY 1";
    create_truth(&mut db, monthly);
    assert!(coverage(&mut db, monthly, 0.05, RUNS).iter().all(|shares| shares[0] >= threshold(RUNS)));
    // Independent draws would need 1,300 pages of each month, which is twice as many as it has.
    assert!(db.value::<bool>("SELECT avg(samples) < 8000 FROM found"));
    // Of equal groups, the first is the one that was overestimated most.
    let equal = "SELECT customer % 8 AS part, count(*), count(*) / 10.0 AS tenth FROM v GROUP BY 1";
    create_truth(&mut db, equal);
    let first = coverage(&mut db, &format!("{equal} ORDER BY 2 DESC LIMIT 1"), 0.25, RUNS);
    assert!(first.iter().all(|shares| shares[0] >= threshold(RUNS)), "{first:?}");
}
