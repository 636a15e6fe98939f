//! Statements that are cheap at worst are left alone, and what one connection has checked is not checked again.

use super::*;
use crate::fixtures::*;

const SHOP: &str = "
    CREATE TABLE customers AS SELECT g AS id, g % 10 AS tier, g % 20 AS zone FROM generate_series(1, 5000) g;
    CREATE TABLE orders AS SELECT g AS id, 1 + g % 5000 AS customer, g % 4 AS state FROM generate_series(1, 20000) g;
    ALTER TABLE customers ADD PRIMARY KEY (id); ALTER TABLE orders ADD PRIMARY KEY (id); CREATE INDEX ON orders (customer);
    ANALYZE; SELECT sample_enable_all('public')";

#[test]
fn a_cheap_statement_reads_no_sample_and_keeps_postgresql_s_plan() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(SHOP);
    for query in [
        "SELECT * FROM customers WHERE id = 7",
        "SELECT * FROM customers WHERE id IN (7, 8, 9) AND tier = zone",
        "SELECT sum(state) FROM orders WHERE id BETWEEN 100 AND 160",
        "SELECT DISTINCT state FROM orders WHERE id BETWEEN 100 AND 160 ORDER BY 1",
        "SELECT * FROM orders WHERE customer = 7 AND state = 2",
        "SELECT * FROM orders ORDER BY id DESC LIMIT 20",
        "SELECT max(id) FROM orders",
        "SELECT * FROM orders o JOIN customers c ON c.id = o.customer WHERE o.id = 7",
        "SELECT * FROM orders o JOIN customers c ON c.id = o.customer WHERE c.id = 7",
        "UPDATE orders SET state = 1 WHERE id = 7",
        "DELETE FROM orders WHERE customer = 7",
    ] {
        let examined: i64 = db.value(&format!("SELECT count(examined) FROM sample_explain('{query}')"));
        assert_eq!(examined, 0, "{query}\n{}", explained(&mut db, query));
        assert_eq!(shape(&mut db, query), stock_shape(&mut db, query));
    }
    assert!(explained(&mut db, "SELECT * FROM customers WHERE tier = zone").contains(",sample,"));
}

#[test]
fn a_unique_index_bounds_a_look_up_even_under_a_policy() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(SHOP);
    db.run(
        "CREATE ROLE member IN ROLE pg_read_all_data; ALTER TABLE customers ENABLE ROW LEVEL SECURITY;
         CREATE POLICY own ON customers USING (tier < 5); SET ROLE member",
    );
    let query = "EXPLAIN SELECT * FROM orders o JOIN customers c ON c.id = o.customer WHERE o.id = 7";
    assert_eq!(notes(&mut db, query), ["not checked, as the plan is cheap whatever the sample would show"]);
}

#[test]
fn an_estimate_that_the_sample_bears_out_is_kept_to_the_row() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(SHOP);
    for query in ["SELECT * FROM orders WHERE state = 2", "SELECT * FROM orders WHERE state < 2 AND id > 5000"] {
        assert!(q_error(db.estimate(query), stock_estimate(&mut db, query)) < 1.2);
        assert_eq!(shape(&mut db, query), stock_shape(&mut db, query));
    }
}

/// PostgreSQL expects 20 rows of this. There are 30, which is too near to plan again, so the finding is shared.
const SHARED: &str = "SELECT * FROM t WHERE icount(intset(v)) + v = 78";

fn create_shared(db: &mut Session) {
    create_sampled(db, "t", 4000, 8000);
    db.run(
        "UPDATE t SET v = 77 WHERE id <= 30; ANALYZE t;
         CREATE EXTENSION intarray",
    );
    assert_eq!(stock_estimate(db, SHARED), 20.0);
}

#[test]
fn a_finding_serves_the_next_connection_until_the_rows_change() {
    let (cluster, mut db) = seeded_server(&["compute_query_id = on"]);
    create_shared(&mut db);
    db.run(SHARED);
    // Soon after writes, a finding also expires by the clock.
    let mut served = (0..4).filter_map(|_| {
        let mut next = cluster.connect();
        (!is_checked(&mut next, SHARED)).then_some(next)
    });
    let mut next = served.next().expect("a connection that evaluates nothing");
    assert_eq!(next.estimate(SHARED), 30.0);
    assert!(is_checked(&mut next, "SELECT * FROM t WHERE icount(intset(v)) + v = 79"));
    db.run("UPDATE t SET v = 77 WHERE id <= 1000");
    assert_eq!(next.estimate(SHARED), 1000.0);
}

#[test]
fn a_finding_does_not_serve_a_user_who_sees_other_rows() {
    let (cluster, mut db) = seeded_server(&[]);
    create_shared(&mut db);
    db.run(
        "CREATE ROLE reader; GRANT SELECT ON t TO reader; ALTER TABLE t ENABLE ROW LEVEL SECURITY;
         CREATE POLICY p ON t USING (id > 5); CREATE VIEW barrier WITH (security_barrier) AS TABLE t;
         GRANT SELECT ON barrier TO reader",
    );
    let mut reader = cluster.connect();
    reader.run("SET ROLE reader");
    let queries = [SHARED.into(), SHARED.replace("FROM t", "FROM barrier")];
    let before = queries.each_ref().map(|query| reader.estimate(query));
    for _ in 0..2 {
        assert_eq!(db.estimate(SHARED), 30.0);
        assert_eq!(queries.each_ref().map(|query| reader.estimate(query)), before);
    }
    assert!(!before.contains(&30.0));
}

#[test]
fn a_finding_among_uncommitted_rows_serves_nobody_else() {
    let (cluster, mut db) = seeded_server(&[]);
    create_shared(&mut db);
    let mut other = cluster.connect();
    for (last, value) in [(36, 36.0), (1000, 1000.0)] {
        db.run(&format!("BEGIN; UPDATE t SET v = 77 WHERE id > 30 AND id <= {last}"));
        assert_eq!(db.estimate(SHARED), value);
        assert_eq!(other.estimate(SHARED), 30.0);
        db.run("ROLLBACK");
        assert_eq!(db.estimate(SHARED), 30.0);
    }
}

#[test]
fn a_finding_does_not_serve_another_database_or_another_value_of_a_setting() {
    let (cluster, mut db) = seeded_server(&[]);
    db.run("CREATE DATABASE original");
    let mut original = cluster.connect_to("original");
    original.run("CREATE EXTENSION IF NOT EXISTS pg_livesample");
    create_shared(&mut original);
    drop(original);
    db.run("CREATE DATABASE copy TEMPLATE original");
    let [mut original, mut copy] = ["original", "copy"].map(|name| cluster.connect_to(name));
    copy.run("UPDATE t SET v = 0 WHERE id <= 5");
    original.assert_heals("t");
    copy.assert_heals("t");
    assert_eq!([original.estimate(SHARED), copy.estimate(SHARED)], [30.0, 25.0]);

    let query = format!("{SHARED} AND id > current_setting('test.least')::int");
    for (least, rows) in [(5, 25.0), (8, 22.0)] {
        original.run(&format!("SET test.least = {least}"));
        assert_eq!(original.estimate(&query), rows);
    }
}
