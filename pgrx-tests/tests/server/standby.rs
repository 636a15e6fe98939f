//! A hot standby draws its own samples from the heap.

use livesample_tests::{HEALING_TIME, PATIENCE, Session};

use crate::fixtures::*;

fn catch_up(primary: &mut Session, standby: &mut Session) {
    let position: String = primary.value("SELECT pg_current_wal_flush_lsn()::text");
    standby.wait_until(PATIENCE, &format!("SELECT pg_last_wal_replay_lsn() >= '{position}'"));
}

fn wait_for_count(db: &mut Session, table: &str, rows: i32) {
    let status = format!("FROM sample_status WHERE relid = '{table}'::regclass");
    db.wait_until(HEALING_TIME, &format!("SELECT state LIKE 'standby%' AND row_count = {rows} {status}"));
}

#[test]
fn it_redraws_as_tables_change_and_goes_live_on_promotion() {
    let (primary, mut source) = server(&[]);
    create_sampled(&mut source, "t", 2000, 500);
    let standby = primary.standby();
    let mut db = standby.connect();
    wait_for_count(&mut db, "t", 2000);
    let first_draw: String = db.status("t", "drawn_at::text");

    source.run("INSERT INTO t SELECT generate_series(2001, 4000), 77");
    create_sampled(&mut source, "later", 100, 500);
    catch_up(&mut source, &mut db);
    wait_for_count(&mut db, "t", 4000);
    wait_for_count(&mut db, "later", 100);
    assert!(db.status::<bool>("t", &format!("drawn_at > '{first_draw}'")));
    assert_agrees(&mut db, "t", "v = 77");

    source.run("DELETE FROM t WHERE id = 1; DROP TABLE later");
    catch_up(&mut source, &mut db);
    assert!(db.value::<bool>("SELECT pg_promote()"));
    db.run("DELETE FROM t WHERE id = 2");
    assert_recovers(&mut db, "t");
    assert_eq!(sampled_tables(&mut db), ["t"]);
}

#[test]
fn it_follows_changes_that_do_not_grow_the_table() {
    let (primary, mut source) = server(&[]);
    create_sampled(&mut source, "t", 2000, 500);
    let standby = primary.standby();
    let mut db = standby.connect();
    wait_for_count(&mut db, "t", 2000);
    for (change, rows) in
        [("DELETE FROM t WHERE v < 5", 1000), ("ALTER TABLE t ALTER v TYPE text", 1000), ("TRUNCATE t", 0)]
    {
        source.run(change);
        catch_up(&mut source, &mut db);
        assert!(db.estimate("SELECT * FROM t WHERE v::text = '7'") >= 1.0);
        wait_for_count(&mut db, "t", rows);
        assert_agrees(&mut db, "t", "v::text = '7'");
    }
}
