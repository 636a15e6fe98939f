//! GROUP BY and DISTINCT.

use super::*;
use crate::fixtures::*;

const SHOPS: &str = "
    CREATE TABLE sales AS SELECT g AS id, g % 300 / 30 AS state, g % 300 / 3 AS city, g % 300 AS shop, g % 300 < 30 AS flagship,
        timestamp '2024-01-01' + g * interval '1 minute' AS at FROM generate_series(1, 60000) g;
    ALTER TABLE sales ADD PRIMARY KEY (id);
    CREATE TABLE shops AS SELECT g AS id, g / 30 AS owner, g / 30 * 7 AS code FROM generate_series(0, 299) g;
    ANALYZE; SELECT sample_enable_all('public')";

#[test]
fn groups_of_correlated_columns_and_expressions_are_counted_after_the_filter() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(SHOPS);
    for query in [
        "SELECT 1 FROM sales GROUP BY state, city, shop",
        "SELECT DISTINCT state, city FROM sales",
        "SELECT 1 FROM sales WHERE state = 3 GROUP BY city",
        "SELECT 1 FROM sales GROUP BY date_trunc('day', at)",
        "SELECT DISTINCT id % 12 FROM sales",
        "SELECT 1 FROM sales GROUP BY flagship, state = 0, shop < 30",
        "SELECT * FROM (SELECT city, shop, count(*) FROM sales GROUP BY 1, 2) counted ORDER BY 3",
        "SELECT 1 FROM sales JOIN shops ON shops.id = shop GROUP BY state, owner, code",
    ] {
        assert_corrected(&mut db, query, 1.5);
    }
    assert_near(&mut db, "SELECT 1 FROM sales GROUP BY at, shop", 1.1);
}

#[test]
fn the_count_decides_between_hashing_and_sorting() {
    let (_cluster, mut db) = seeded_server(&["work_mem = 64kB", "max_parallel_workers_per_gather = 0"]);
    db.run(SHOPS);
    let query = "SELECT count(*) FROM sales GROUP BY date_trunc('day', at) ORDER BY date_trunc('day', at)";
    assert!(stock_shape(&mut db, query).contains("GroupAggregate"));
    assert!(shape(&mut db, query).contains("HashAggregate"));
}
