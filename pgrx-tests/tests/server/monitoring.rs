//! What `pg_monitor` sees, and the limit on one owner's memory.

use livesample_tests::{HEALING_TIME, Session, SqlState};

use crate::fixtures::*;

const LITTLE_MEMORY: &str = "livesample.max_memory = 2MB";
const TWO_OWNERS: &str = "CREATE ROLE hog; CREATE ROLE modest; GRANT CREATE ON SCHEMA public TO hog, modest";

fn health(db: &mut Session, expression: &str) -> bool {
    db.value(&format!("SELECT {expression} FROM sample_health"))
}

#[test]
fn a_monitor_sees_every_table_and_no_value() {
    let (_cluster, mut db) = server(&[]);
    db.run("CREATE SCHEMA closed; CREATE ROLE watcher IN ROLE pg_monitor; CREATE ROLE guest");
    create_sampled(&mut db, "closed.t", 1000, 100);
    db.run("ALTER TABLE closed.t ENABLE ROW LEVEL SECURITY; SET ROLE watcher");
    let row = "SELECT concat_ws(' ', relid, state, sampled, row_count, bytes > 0) FROM sample_status";
    assert_eq!(db.column::<String>(row), ["closed.t live 100 1000 t"]);
    db.refuses("SELECT sample_selectivity(relid, 'v = 1') FROM sample_status", SqlState::INSUFFICIENT_PRIVILEGE);
    assert!(health(&mut db, "tables = 1 AND used_bytes > 0 AND used_bytes + free_bytes <= 128 * 1024 * 1024"));
    db.wait_until(
        HEALING_TIME,
        "SELECT launcher_seen_at > now() - interval '5 s' AND worker_finished_at IS NOT NULL
             AND launcher_pid = (SELECT pid FROM pg_stat_activity WHERE backend_type = 'pg_livesample launcher')
         FROM sample_health",
    );
    assert!(health(&mut db, "worker_start_failed_at IS NULL AND worker_error_at IS NULL"));

    db.run("SET ROLE guest");
    assert!(sampled_tables(&mut db).is_empty());
    db.fails("SELECT * FROM livesample_health()", SqlState::INSUFFICIENT_PRIVILEGE);
}

#[test]
fn it_shows_when_no_worker_can_start() {
    let (_cluster, mut db) = server(&["max_worker_processes = 1", "max_logical_replication_workers = 0"]);
    db.wait_until(HEALING_TIME, "SELECT worker_start_failed_at IS NOT NULL AND workers = 0 FROM sample_health");
}

/// Has one role do all it can to use the memory up, and then another sample a table.
fn assert_room_is_left(greed: &str) -> (livesample_tests::Cluster, Session) {
    let (cluster, mut db) = server(&[LITTLE_MEMORY]);
    db.run(&format!("{TWO_OWNERS}; SET ROLE hog"));
    let refused = (0..200).find_map(|i| db.try_run(&greed.replace('#', &i.to_string())).err());
    assert_eq!(refused.unwrap().code(), Some(&SqlState::OUT_OF_MEMORY));
    db.run("SET ROLE modest");
    create_sampled(&mut db, "t", 5000, 4096);
    assert_follows_writes(&mut db, "t");
    db.run("RESET ROLE");
    (cluster, db)
}

#[test]
fn one_owner_cannot_take_all_memory() {
    let (_cluster, mut db) = assert_room_is_left(
        "CREATE TEMP TABLE t# AS SELECT generate_series(1, 1000) AS id; SELECT sample_enable('t#')",
    );
    assert!(health(&mut db, "largest_owner = 'hog'::regrole"));
    assert!(health(&mut db, "largest_owner_bytes::float8 / (used_bytes + free_bytes) BETWEEN 0.7 AND 0.75"));
    db.run("DISCARD TEMP");
    assert!(health(&mut db, "largest_owner = 'modest'::regrole AND largest_owner_bytes = used_bytes"));
    db.run("ALTER TABLE t OWNER TO hog");
    db.wait_until(HEALING_TIME, "SELECT largest_owner = 'hog'::regrole FROM sample_health");
}

#[test]
fn one_owner_cannot_take_all_entries() {
    let (_cluster, mut db) = assert_room_is_left("CREATE TEMP TABLE t# (); SELECT sample_enable('t#')");
    assert!(health(&mut db, "tables = max_tables * 3 / 4 + 1"));
}

#[test]
fn a_huge_sample_stops_growing_at_its_owners_share() {
    let (_cluster, mut db) = server(&[LITTLE_MEMORY, "livesample.max_owner_share = 0.25"]);
    db.run(&format!("{TWO_OWNERS}; SET ROLE hog"));
    create_sampled(&mut db, "hogs", 10, 1_000_000);
    db.run("SET ROLE modest");
    create_sampled(&mut db, "t", 1000, 100);
    db.run("RESET ROLE");
    create_sampled(&mut db, "superusers", 10, 1_000_000);
    db.run(&format!("{}; {}", insert("hogs", 11, 9000), insert("superusers", 11, 9000)));
    db.wait_until(HEALING_TIME, "SELECT tables_out_of_memory = 1 FROM sample_health");
    assert!(db.status::<String>("hogs", "state").starts_with("out of memory"));
    db.assert_exact("superusers");
    assert_follows_writes(&mut db, "t");
}

#[test]
fn no_worker_starts_on_an_idle_server() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 5000, 1000);
    db.run("UPDATE t SET v = -1");
    // Longer than a written database waits for its next check.
    let is_at_rest =
        "SELECT coalesce(workers = 0 AND worker_finished_at < now() - interval '12 s', false) FROM sample_health";
    db.wait_until(livesample_tests::PATIENCE, is_at_rest);
}
