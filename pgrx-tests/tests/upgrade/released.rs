//! What a real build of each release has stored works with this library, before and after ALTER EXTENSION UPDATE.

use livesample_tests::{Cluster, HEALING_TIME, Session, output_of, reinstall};

use crate::releases::{RELEASES, Release};

/// Every kind of marker, and what a release left behind after LIKE, SET SCHEMA and REVOKE.
const SCHEMA: &str = "
    CREATE ROLE app; CREATE SCHEMA old;
    CREATE TABLE old.t AS SELECT generate_series(1, 5000) AS id;
    CREATE TABLE p (id int) PARTITION BY HASH (id);
    CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE p1 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    INSERT INTO p TABLE old.t;
    CREATE MATERIALIZED VIEW m AS TABLE old.t;
    SELECT sample_enable('old.t', 500), sample_enable('p', 200), sample_enable('m', 78);
    SELECT sample_sketch('old.t', '{id}'), sample_sketch('p', '{id}');
    ALTER TABLE old.t SET SCHEMA public;
    CREATE TABLE copy (LIKE t INCLUDING ALL);
    GRANT ALL ON t, p, m TO app;
    REVOKE EXECUTE ON ALL FUNCTIONS IN SCHEMA public FROM PUBLIC";

#[test]
fn each_release_s_data_directory_state_file_and_dump_are_taken_over() {
    let _alone = crate::INSTALLATION.lock();
    RELEASES.iter().for_each(assert_taken_over);
}

fn assert_taken_over(release: &Release) {
    println!("{}", release.version);
    release.install();
    let mut cluster = Cluster::start();
    let mut db = cluster.connect();
    assert_eq!(version(&mut db), release.version);
    db.run(SCHEMA);
    if release.has_exclusions() {
        let id = query_id(&mut db);
        db.run(&format!("INSERT INTO sample_exclusions VALUES ({id}, 'kept')"));
    }
    release.assert_is_running(&mut cluster);
    output_of(cluster.program("pg_dump").args(["--format=custom", "--file=dump"]));
    let saved = contents(&mut db);

    cluster.stop();
    reinstall();
    cluster.resume();
    db = cluster.connect();
    assert_eq!(contents(&mut db), saved, "the state file was not taken over");
    db.wait_until(HEALING_TIME, "SELECT has_function_privilege('app', 'livesample_inserted(oid, tid)', 'EXECUTE')");
    assert_works_before_and_after_updating(release, &mut db);
    if release.has_exclusions() {
        // A restored table has another OID, and so its statements have other IDs. Only here does the row still apply.
        db.run("SET compute_query_id = on; UPDATE t SET id = 0");
        let excluded = db.estimate(EXCLUDED);
        db.run("DELETE FROM sample_exclusions");
        assert!(db.estimate(EXCLUDED) > 10.0 * excluded, "the exclusion no longer applies");
    }

    for database in ["under_old_sql", "under_new_sql"] {
        db.run(&format!("CREATE DATABASE {database}"));
    }
    cluster.connect_to("under_old_sql").run(&format!("CREATE EXTENSION pg_livesample VERSION '{}'", release.version));
    let restore = |database| {
        output_of(cluster.program("pg_restore").args(["--exit-on-error", "--jobs=4", "--dbname", database, "dump"]));
        cluster.connect_to(database)
    };
    assert_works_before_and_after_updating(release, &mut restore("under_old_sql"));
    assert_works(release, &mut restore("under_new_sql"));
}

/// A statement that only a sample estimates well, once all IDs are 0.
const EXCLUDED: &str = "SELECT * FROM t WHERE id + 1 = 1";

fn query_id(db: &mut Session) -> i64 {
    db.run("SET compute_query_id = on");
    let plan: serde_json::Value = db.value(&format!("EXPLAIN (VERBOSE, FORMAT JSON) {EXCLUDED}"));
    plan[0]["Query Identifier"].as_i64().expect("a query ID")
}

fn version(db: &mut Session) -> String {
    db.value("SELECT extversion FROM pg_extension WHERE extname = 'pg_livesample'")
}

/// The sampled rows, the counts and a figure from each sketch.
fn contents(db: &mut Session) -> Vec<String> {
    db.column(
        "SELECT concat_ws(' ', relid, state, capacity, row_count, drawn_at) FROM sample_status
         UNION ALL SELECT concat('t ', id) FROM sample_rows(NULL::t)
         UNION ALL SELECT concat('p0 ', id) FROM sample_rows(NULL::p0)
         UNION ALL SELECT concat('m ', id) FROM sample_rows(NULL::m)
         UNION ALL SELECT concat(sample_distinct('t', 'id'), ' ', sample_distinct('p', 'id'))
         ORDER BY 1",
    )
}

#[track_caller]
fn assert_works_before_and_after_updating(release: &Release, db: &mut Session) {
    assert_eq!(version(db), release.version);
    assert_works(release, db);
    db.run("ALTER EXTENSION pg_livesample UPDATE");
    assert_eq!(version(db), env!("CARGO_PKG_VERSION"));
    let dumped = "SELECT (SELECT count(*) FROM pg_statistic_ext) + count(*) FROM pg_trigger WHERE NOT tgisinternal AND tgname LIKE 'livesample%'";
    assert_eq!(db.value::<i64>(dumped), 0);
    assert_works(release, db);
}

#[track_caller]
fn assert_works(release: &Release, db: &mut Session) {
    if release.has_exclusions() {
        assert_eq!(db.column::<String>("SELECT reason FROM sample_exclusions"), ["kept"]);
    }
    let sizes = db.column::<String>("SELECT relid || ' ' || capacity FROM sample_status ORDER BY 1");
    assert_eq!(sizes, ["m 78", "p 200", "p0 200", "p1 200", "t 500"]);
    db.assert_heals("m");
    for table in ["t", "p"] {
        db.assert_heals(table);
        db.run(&format!(
            "SET LOCAL ROLE app; SELECT count(*) FROM m;
             INSERT INTO {table} SELECT max(id) + generate_series(1, 100) FROM {table};
             UPDATE {table} SET id = -id WHERE id % 7 = 0; DELETE FROM {table} WHERE id % 11 = 0"
        ));
        db.assert_exact(table);
        let sketched = format!("SELECT abs(sample_distinct('{table}', 'id') / sample_count('{table}') - 1) < 0.1");
        db.wait_until(HEALING_TIME, &sketched);
    }
    db.run("BEGIN; DROP EXTENSION pg_livesample; ROLLBACK");
}
