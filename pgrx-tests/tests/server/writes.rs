//! Every kind of write, and every way for a transaction to end, leaves the sample exact.

use std::io::Write;

use livesample_tests::{Session, SqlState};

use crate::fixtures::*;

/// Runs each step on a table that fits in its sample and on one that does not, checking after each.
fn check_steps(steps: &[&str]) {
    let (_cluster, mut db) = server(&[NEVER_REFILL]);
    for (size, check) in [(5000, assert_complete as fn(&mut Session, &str)), (200, assert_current)] {
        create_sampled(&mut db, "t", 1000, size);
        for step in steps {
            println!("size {size}: {step}");
            db.run(step);
            check(&mut db, "t");
        }
        db.run("DROP TABLE t");
    }
}

#[test]
fn insert_update_and_delete() {
    check_steps(&[
        "INSERT INTO t VALUES (1001, 7)",
        &insert("t", 1002, 2000),
        "UPDATE t SET v = v + 1 WHERE id % 2 = 0",
        "UPDATE t SET id = -id WHERE id % 3 = 0",
        "DELETE FROM t WHERE id % 5 = 0",
        "WITH gone AS (DELETE FROM t WHERE v = 3 RETURNING id) INSERT INTO t SELECT id + 10000, 0 FROM gone",
        "DELETE FROM t",
        &insert("t", 1, 10),
    ]);
}

#[test]
fn returning() {
    check_steps(&[
        &format!("BEGIN; {} RETURNING id", insert("t", 1001, 1500)),
        "UPDATE t SET v = v + 1 WHERE id % 2 = 0 RETURNING v - 1, id",
        "DELETE FROM t WHERE id % 5 = 0 RETURNING *",
        "DELETE FROM t USING generate_series(900, 1100) g WHERE id = g RETURNING id",
        // An SQL function's caller takes only the first row.
        "CREATE FUNCTION first() RETURNS int LANGUAGE sql AS 'UPDATE t SET v = 3 WHERE id < 99 RETURNING id'; SELECT first()",
        "DO $$DECLARE n int; BEGIN UPDATE t SET v = 4 WHERE id = 1 RETURNING id INTO n; END$$",
        "CREATE FUNCTION again(n int) RETURNS int LANGUAGE sql AS 'UPDATE t SET v = 9 WHERE id = n RETURNING id'",
        "UPDATE t SET v = 8 WHERE id > 1400 RETURNING again(id)",
        "COMMIT; DROP FUNCTION first, again",
    ]);
}

#[test]
fn other_triggers_fire_whether_they_come_before_ours_or_after() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 1000, 5000);
    db.run(
        "CREATE TABLE fired (id int); CREATE TABLE child (id int REFERENCES t); INSERT INTO child VALUES (1);
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO fired VALUES (1); RETURN NULL; END'",
    );
    for (number, name) in [(1, "early"), (2, "late"), (3, "zlast")] {
        db.run(&format!(
            "CREATE TRIGGER {name} AFTER INSERT OR UPDATE OR DELETE ON t FOR EACH ROW EXECUTE FUNCTION note(); TRUNCATE fired;
             INSERT INTO t VALUES (-1, 1), (-2, 1) RETURNING id; UPDATE t SET v = v + 1 WHERE id < 4; DELETE FROM t WHERE id < 0"
        ));
        assert_eq!(db.value::<i64>("SELECT count(*) FROM fired"), 9 * number);
        db.fails("DELETE FROM t WHERE id = 1", SqlState::FOREIGN_KEY_VIOLATION);
        assert_complete(&mut db, "t");
    }
    assert_eq!(db.status::<i64>("t", "rebuilds"), 0);
}

/// A plain statement starts without our triggers, and pruning partitions runs this function then.
#[test]
fn what_happens_while_a_statement_starts_loses_no_write() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 1000, 5000);
    db.run(
        "CREATE TABLE p (id int) PARTITION BY LIST (id); CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
         CREATE TABLE p2 PARTITION OF p FOR VALUES IN (2); INSERT INTO p VALUES (1); CREATE SEQUENCE ids START 2000;
         CREATE FUNCTION act() RETURNS int LANGUAGE plpgsql AS $$BEGIN EXECUTE current_setting('test.act'); RETURN 1; END$$;
         CREATE FUNCTION key() RETURNS int LANGUAGE plpgsql STABLE AS 'BEGIN RETURN act(); END'; SET test.act = 'SELECT';
         PREPARE q AS UPDATE t SET v = v + 1 WHERE id = (SELECT id FROM p WHERE id = key()); EXECUTE q",
    );
    let upsert = "INSERT INTO t VALUES (nextval('ids'), 1) ON CONFLICT (id) DO UPDATE SET v = 2";
    for act in [upsert, "SELECT 1 / 0", "GRANT SELECT ON t TO PUBLIC"] {
        for (before, after) in [("", ""), ("BEGIN; SAVEPOINT s", "ROLLBACK TO s; COMMIT")] {
            db.run(&format!("SET test.act = $${act}$$"));
            db.run(before);
            assert_eq!(db.try_run("EXECUTE q").is_err(), act.contains('/'));
            db.run(after);
            db.run(&format!("SET test.act = 'SELECT'; {upsert}; EXECUTE q"));
            assert_complete(&mut db, "t");
        }
    }
    assert_eq!(db.status::<i64>("t", "rebuilds"), 0);
}

#[test]
fn on_conflict() {
    check_steps(&[
        &format!("{} ON CONFLICT DO NOTHING", insert("t", 900, 1100)),
        "INSERT INTO t SELECT g * 7 % 1300, 1 FROM generate_series(1, 2000) g ON CONFLICT (id) DO NOTHING RETURNING id",
        &format!("{} ON CONFLICT (id) DO UPDATE SET v = t.v + 5", insert("t", 500, 1500)),
        &format!("{} ON CONFLICT (id) DO UPDATE SET v = 0 WHERE t.v > 7", insert("t", 1, 1600)),
    ]);
}

#[test]
fn merge() {
    check_steps(&["MERGE INTO t USING generate_series(500, 1500) g ON id = g
         WHEN MATCHED AND v < 3 THEN DELETE
         WHEN MATCHED AND v < 8 THEN UPDATE SET v = v * 2
         WHEN NOT MATCHED THEN INSERT VALUES (g, 1)"]);
}

#[test]
fn truncate() {
    check_steps(&[
        "BEGIN; TRUNCATE t",
        &insert("t", 1, 300),
        "ROLLBACK",
        &format!("DELETE FROM t WHERE id < 50; TRUNCATE t; {}", insert("t", 1, 700)),
        // The second TRUNCATE of a transaction reuses the file, and with it the TIDs.
        &format!("TRUNCATE t; {}; TRUNCATE t; {}", insert("t", 1, 700), insert("t", 2001, 2300)),
        &format!("BEGIN; {}; SAVEPOINT s; TRUNCATE t; ROLLBACK TO s; COMMIT", insert("t", 1, 100)),
        "TRUNCATE t",
        &insert("t", 1, 400),
    ]);
}

#[test]
fn savepoints() {
    check_steps(&[
        "BEGIN",
        &insert("t", 1001, 1300),
        "SAVEPOINT a",
        "UPDATE t SET v = 99 WHERE id % 2 = 0",
        "SAVEPOINT b",
        "DELETE FROM t WHERE id > 800",
        "ROLLBACK TO b",
        "DELETE FROM t WHERE id % 7 = 0",
        &insert("t", 2001, 2200),
        "RELEASE b",
        "ROLLBACK TO a",
        "UPDATE t SET v = 42 WHERE id % 3 = 0",
        "RELEASE a",
        "COMMIT",
    ]);
}

#[test]
fn rows_written_several_times_in_one_transaction() {
    check_steps(&[
        "BEGIN",
        &insert("t", 1001, 3000),
        "UPDATE t SET v = v + 1",
        "UPDATE t SET v = v + 1 WHERE id % 2 = 0",
        "DELETE FROM t WHERE id % 4 = 0",
        "COMMIT",
        &format!("{}; DELETE FROM t WHERE id > 3000", insert("t", 3001, 4000)),
    ]);
}

#[test]
fn exception_blocks_and_procedures() {
    check_steps(&["DO $$ BEGIN FOR i IN 1..200 LOOP
             BEGIN
                 INSERT INTO t VALUES (1000 + i, i);
                 DELETE FROM t WHERE id = i;
                 PERFORM 1 / (i % 3);
             EXCEPTION WHEN division_by_zero THEN NULL;
             END;
             IF i % 20 = 0 THEN COMMIT; ELSIF i % 20 = 5 THEN ROLLBACK; END IF;
         END LOOP; END $$"]);
}

#[test]
fn copy() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 10, 5000);
    for (before, options, first) in [("", "", 11), ("TRUNCATE t", "(FREEZE)", 1)] {
        db.run(&format!("BEGIN; {before}"));
        let mut writer = db.client.copy_in(&format!("COPY t FROM STDIN {options}")).unwrap();
        (first..=3000).for_each(|id| writeln!(writer, "{id}\t{}", id % 7).unwrap());
        writer.finish().unwrap();
        db.run("COMMIT");
        assert_eq!(count(&mut db, "t"), 3000);
        assert_complete(&mut db, "t");
    }
}

#[test]
fn a_transaction_that_fails_leaves_no_trace() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 1000, 100);
    db.run("CREATE TABLE late (id int UNIQUE DEFERRABLE INITIALLY DEFERRED)");
    let before = sampled_ids(&mut db, "t");
    let writes = format!("{}; UPDATE t SET v = 0; DELETE FROM t WHERE id % 2 = 0", insert("t", 1001, 5000));

    db.run(&format!("BEGIN; {writes}; ROLLBACK"));
    db.fails(&insert("t", -500, 1), SqlState::UNIQUE_VIOLATION);
    db.fails(&format!("{writes}; INSERT INTO late VALUES (1), (1)"), SqlState::UNIQUE_VIOLATION);

    assert_eq!(sampled_ids(&mut db, "t"), before);
    assert_eq!(db.value::<f64>("SELECT sample_drift('t')"), 0.0);
    assert_current(&mut db, "t");
}

/// The serialization check comes after the extension has staged the transaction's changes. Rows that its inserts
/// evicted stay out, as if those had been committed and deleted again, until other inserts take the places.
#[test]
fn a_commit_that_fails_at_the_last_moment_leaves_none_of_its_rows() {
    let (cluster, mut db) = server(&[NEVER_REFILL]);
    create_sampled(&mut db, "t", 1000, 100);
    db.run("CREATE TABLE other (id int)");
    let before = sampled_ids(&mut db, "t");
    let mut rival = cluster.connect();
    rival.run("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT count(*) FROM t; INSERT INTO other VALUES (1)");
    db.run("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT count(*) FROM other");
    db.run(&format!("{}; UPDATE t SET v = 0; DELETE FROM t WHERE id % 3 = 0", insert("t", 1001, 5000)));
    rival.run("COMMIT");
    db.fails("COMMIT", SqlState::T_R_SERIALIZATION_FAILURE);

    assert!(sampled_ids(&mut db, "t").iter().all(|id| before.contains(id)));
    assert_current(&mut db, "t");
    db.run(&insert("t", 1001, 5000));
    assert_eq!(sampled_ids(&mut db, "t").len(), 100);
    assert_follows_writes(&mut db, "t");
}

#[test]
fn uncommitted_writes_show_to_their_own_transaction_alone() {
    let (cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 1000, 5000);
    let mut other = cluster.connect();
    db.run("BEGIN; INSERT INTO t SELECT generate_series(1001, 2000), 77; DELETE FROM t WHERE id <= 750");
    assert_eq!((count(&mut db, "t"), selectivity(&mut db, "t", "v = 77")), (1250, Some(0.8)));
    assert_eq!((count(&mut other, "t"), selectivity(&mut other, "t", "v = 77")), (1000, Some(0.0)));
    assert_complete(&mut other, "t");
    db.run("COMMIT");
    assert_eq!((count(&mut other, "t"), selectivity(&mut other, "t", "v = 77")), (1250, Some(0.8)));
}

#[test]
fn writes_made_by_triggers_and_foreign_keys() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "parent", 10, 100);
    create_sampled(&mut db, "t", 0, 5000);
    db.run(
        "CREATE FUNCTION veto() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NULL; END $$;
         CREATE FUNCTION undo() RETURNS trigger LANGUAGE plpgsql
             AS $$ BEGIN DELETE FROM t WHERE id = NEW.id; RETURN NULL; END $$;
         CREATE TRIGGER a_veto BEFORE INSERT ON t FOR EACH ROW WHEN (NEW.v = 0) EXECUTE FUNCTION veto();
         CREATE TRIGGER a_undo AFTER INSERT ON t FOR EACH ROW WHEN (NEW.v = 1) EXECUTE FUNCTION undo();
         CREATE CONSTRAINT TRIGGER z_undo AFTER INSERT ON t INITIALLY DEFERRED
             FOR EACH ROW WHEN (NEW.v = 2) EXECUTE FUNCTION undo();
         ALTER TABLE t ADD FOREIGN KEY (v) REFERENCES parent ON DELETE CASCADE ON UPDATE CASCADE",
    );
    db.run(&insert("t", 1, 1000));
    db.run("DELETE FROM parent WHERE id = 3; UPDATE parent SET id = 44 WHERE id = 4");
    assert_eq!(count(&mut db, "t"), 600);
    assert_complete(&mut db, "t");
    db.run("TRUNCATE parent CASCADE");
    assert_complete(&mut db, "t");
}

#[test]
fn reused_tids_are_not_taken_for_the_old_rows() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 500, 100);
    for round in 1..=5 {
        db.run("UPDATE t SET v = v + 1; DELETE FROM t WHERE id % 2 = 0");
        db.run("VACUUM (FREEZE) t");
        db.run(&insert("t", round * 1000, round * 1000 + 400));
        assert_current(&mut db, "t");
    }
}
