//! Partitioned tables and inheritance.

use livesample_tests::Session;

use crate::fixtures::*;

/// `p` with ids below 1,000 in `low`, and the rest in `high`, whose columns are in another order.
pub fn create_partitioned(db: &mut Session, size: i32) {
    db.run(
        "CREATE TABLE p (id int, v int) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF p FOR VALUES FROM (MINVALUE) TO (1000);
         CREATE TABLE high (gone text, v int, id int);
         ALTER TABLE high DROP gone;
         ALTER TABLE p ATTACH PARTITION high FOR VALUES FROM (1000) TO (100000)",
    );
    db.run(&insert("p", 1, 2000));
    db.run(&format!("SELECT sample_enable('p', {size})"));
}

#[test]
fn enabling_the_parent_covers_its_partitions() {
    let (_cluster, mut db) = server(&[]);
    create_partitioned(&mut db, 5000);
    assert_eq!(sampled_tables(&mut db), ["high", "low", "p"]);
    assert_follows_writes(&mut db, "p");
    db.run("INSERT INTO low VALUES (-1, 1); DELETE FROM high WHERE v = 1");
    db.run("COPY p FROM PROGRAM 'seq -f %g,5 500 1500' (FORMAT csv)");
    assert_complete(&mut db, "p");
    db.run("TRUNCATE low");
    assert_complete(&mut db, "p");
    db.run("TRUNCATE p");
    assert_eq!(count(&mut db, "p"), 0);

    db.run("SELECT sample_disable('p')");
    assert!(sampled_tables(&mut db).is_empty());
    assert_eq!(db.value::<i64>("SELECT count(*) FROM pg_trigger WHERE tgrelid <> 'sample_exclusions'::regclass"), 0);
}

#[test]
fn compressing_leaves_the_sample_of_the_whole_as_it_is() {
    let (_cluster, mut db) = server(&[]);
    create_partitioned(&mut db, 100);
    let before = sampled_ids(&mut db, "p");
    db.run("SELECT sample_recompress('p')");
    assert_eq!(sampled_ids(&mut db, "p"), before);
}

#[test]
fn rows_that_move_between_partitions() {
    let (_cluster, mut db) = server(&[]);
    create_partitioned(&mut db, 5000);
    db.run("UPDATE p SET id = id + 5000 WHERE v < 4");
    db.run("BEGIN; UPDATE p SET id = -id; ROLLBACK");
    db.run("MERGE INTO p USING (VALUES (9)) s (v) ON p.v = s.v WHEN MATCHED THEN UPDATE SET id = -id");
    ["p", "low", "high"].iter().for_each(|table| assert_complete(&mut db, table));
}

#[test]
fn future_partitions_are_covered_at_any_depth() {
    let (_cluster, mut db) = server(&[]);
    create_partitioned(&mut db, 3000);
    db.run(
        "CREATE TABLE rest PARTITION OF p DEFAULT PARTITION BY HASH (id);
         CREATE TABLE even PARTITION OF rest FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE SCHEMA s CREATE TABLE odd PARTITION OF rest FOR VALUES WITH (MODULUS 2, REMAINDER 1)",
    );
    db.run(&insert("p", 100_000, 100_499));
    assert_eq!((count(&mut db, "p"), count(&mut db, "rest")), (2500, 500));
    assert_eq!(db.status::<i32>("s.odd", "capacity"), 3000);
    assert_complete(&mut db, "p");
}

#[test]
fn attach_detach_and_drop() {
    let (_cluster, mut db) = server(&[]);
    create_partitioned(&mut db, 5000);
    db.run(&format!("CREATE TABLE late (LIKE p); {}", insert("late", 100_001, 100_300)));
    let attach = "ALTER TABLE p ATTACH PARTITION late FOR VALUES FROM (100000) TO (MAXVALUE)";
    for detach in ["ALTER TABLE p DETACH PARTITION late", "ALTER TABLE p DETACH PARTITION late CONCURRENTLY"] {
        db.run(&format!("BEGIN; {attach}; ROLLBACK"));
        assert_eq!(count(&mut db, "p"), 2000);
        db.run(attach);
        db.run("BEGIN; ALTER TABLE p DETACH PARTITION late; ROLLBACK");
        assert_eq!(count(&mut db, "p"), 2300);
        assert_complete(&mut db, "p");
        db.run(detach);
        assert_eq!(sampled_tables(&mut db), ["high", "low", "p"]);
    }
    db.run("DROP TABLE low");
    assert_complete(&mut db, "p");
}

#[test]
fn a_partition_enabled_by_itself_stays_sampled() {
    let (_cluster, mut db) = server(&[]);
    create_partitioned(&mut db, 5000);
    create_sampled(&mut db, "own", 0, 70);
    db.run("ALTER TABLE p ATTACH PARTITION own DEFAULT");
    db.run(&insert("p", 100_001, 100_300));
    assert_eq!(count(&mut db, "p"), 2300);
    db.run("ALTER TABLE p DETACH PARTITION own");
    assert_eq!(db.status::<i32>("own", "capacity"), 70);
    assert_follows_writes(&mut db, "own");
}

#[test]
fn a_foreign_partition_gets_no_trigger() {
    let (_cluster, mut db) = server(&[]);
    create_partitioned(&mut db, 5000);
    db.run(
        "CREATE FOREIGN DATA WRAPPER nothing; CREATE SERVER nowhere FOREIGN DATA WRAPPER nothing;
         CREATE FOREIGN TABLE far PARTITION OF p DEFAULT SERVER nowhere",
    );
    assert_eq!(db.value::<i64>("SELECT count(*) FROM pg_trigger WHERE tgrelid = 'far'::regclass"), 0);
    assert_ne!(db.status::<String>("p", "state"), "live", "the sample no longer stands for the whole");
    assert_follows_writes(&mut db, "high");
}

#[test]
fn inheritance_children_present_and_future() {
    let (_cluster, mut db) = server(&[]);
    db.run("CREATE TABLE t (id int, v int); CREATE TABLE old (extra text) INHERITS (t); SELECT sample_enable('t')");
    db.run("CREATE TABLE new () INHERITS (t); CREATE TABLE both_ () INHERITS (old, new)");
    db.run("CREATE TABLE adopted (v int, id int); INSERT INTO adopted VALUES (1, 0); ALTER TABLE adopted INHERIT t");
    for (table, first) in [("t", 1), ("old", 101), ("new", 201), ("both_", 301)] {
        db.run(&insert(table, first, first + 99));
    }
    assert_eq!(count(&mut db, "t"), 401);
    assert_follows_writes(&mut db, "t");
    assert_complete(&mut db, "t");

    db.run("ALTER TABLE adopted NO INHERIT t");
    assert_eq!(sampled_tables(&mut db), ["both_", "new", "old", "t"]);
    assert_complete(&mut db, "t");
}
