//! Extreme tables, transactions and predicates.

use livesample_tests::SqlState;

use crate::fixtures::*;

#[test]
fn sixteen_hundred_columns() {
    let (_cluster, mut db) = server(&[]);
    let columns: String = (3..=1600).map(|i| format!(", (g % {i})::int2 AS c{i}")).collect();
    db.run(&format!("CREATE TABLE t AS SELECT g AS id, g % 10 AS v {columns} FROM generate_series(1, 500) g"));
    db.run("SELECT sample_enable('t')");
    assert_follows_writes(&mut db, "t");
    assert_agrees(&mut db, "t", "c1600 > 250 AND c3 = 1");
}

#[test]
fn ten_megabyte_values() {
    let (_cluster, mut db) = server(&["livesample.max_memory = 4MB"]);
    db.run("CREATE TABLE t (id int, v int, body text); ALTER TABLE t ALTER body SET STORAGE EXTERNAL");
    db.run("SELECT sample_enable('t')");
    db.run("INSERT INTO t SELECT g, g, repeat(g::text, 10 * 1024 * 1024) FROM generate_series(1, 4) g");
    db.run("UPDATE t SET v = 0 WHERE id = 1; SELECT sample_recompress('t')");
    assert_eq!(selectivity(&mut db, "t", "body LIKE '2%' AND octet_length(body) > 1e7"), Some(0.25));
    assert!(db.status::<bool>("t", "state = 'live' AND sampled = 4 AND bytes < 100000"));
}

#[test]
fn two_thousand_partitions() {
    let (_cluster, mut db) = server(&[]);
    db.run("CREATE TABLE p (id int, v int) PARTITION BY RANGE (id)");
    let partition = |i: i32| format!("CREATE TABLE p{i} PARTITION OF p FOR VALUES FROM ({i}0) TO ({}0)", i + 1);
    (0..1990).for_each(|i| db.run(&partition(i)));
    db.run("SELECT sample_enable('p')");
    (1990..2000).for_each(|i| db.run(&partition(i)));
    db.run(&insert("p", 0, 19_999));
    db.run("UPDATE p SET v = 77 WHERE v < 5");
    db.assert_exact("p");
    assert_eq!(db.value::<i64>("SELECT count(*) FROM sample_status WHERE state = 'live'"), 2001);
    assert_eq!(sampled_ids(&mut db, "p").len(), 4096);
}

#[test]
fn ten_thousand_savepoints() {
    let (_cluster, mut db) = server(&["max_locks_per_transaction = 256"]);
    create_sampled(&mut db, "t", 100, 500);
    let nested: String = (101..10_101).map(|i| format!("SAVEPOINT s{i}; INSERT INTO t VALUES ({i}, 1);")).collect();
    db.run(&format!("BEGIN; {nested}"));
    assert_eq!(count(&mut db, "t"), 10_100);
    db.run("ROLLBACK TO s5101; COMMIT");
    assert_eq!(count(&mut db, "t"), 5100);
    assert_current(&mut db, "t");
}

#[test]
fn a_hundred_thousand_items_in_a_list() {
    let (_cluster, mut db) = server(&["statement_timeout = 60s"]);
    create_sampled(&mut db, "t", 10_000, 4096);
    let items: Vec<String> = (0..100_000).map(|i| (2 * i).to_string()).collect();
    let predicate = format!("id IN ({})", items.join(","));
    assert_agrees(&mut db, "t", &predicate);
}

#[test]
fn a_deeply_nested_predicate() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 200, 200);
    let nested = |depth| format!("{}v = 1{}", "(v < 0 OR (v >= 0 AND ".repeat(depth), "))".repeat(depth));
    assert_eq!(selectivity(&mut db, "t", &nested(200)), Some(0.1));
    // Whatever PostgreSQL can plan is planned, if need be without the sample.
    assert_eq!(db.value::<i64>(&format!("SELECT count(*) FROM t WHERE {}", nested(1000))), 20);

    let too_deep = format!("{}v = 1", "1 + ".repeat(100_000));
    db.fails(&format!("SELECT sample_selectivity('t', '{too_deep}')"), SqlState::STATEMENT_TOO_COMPLEX);
}
