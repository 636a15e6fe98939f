//! What a real build of the last release has stored works with this library, before and after ALTER EXTENSION UPDATE.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use livesample_tests::{Cluster, HEALING_TIME, Session, SqlState, checkout, output_of, reinstall};

const VERSION: &str = "0.1.0";
const COMMIT: &str = "8fb9ee8";

/// Every kind of marker, and what the release left behind after LIKE, SET SCHEMA and REVOKE.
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
fn the_last_release_s_data_directory_state_file_and_dump_are_taken_over() {
    let _alone = crate::INSTALLATION.lock();
    install_release();
    let mut cluster = Cluster::start();
    let mut db = cluster.connect();
    assert_eq!(version(&mut db), VERSION);
    db.run(SCHEMA);
    // Only the release's own library fails here.
    db.fails("SET LOCAL ROLE app; INSERT INTO p VALUES (1), (2), (3), (4)", SqlState::INSUFFICIENT_PRIVILEGE);
    output_of(cluster.program("pg_dump").args(["--format=custom", "--file=dump"]));
    let saved = contents(&mut db);

    cluster.stop();
    reinstall();
    cluster.resume();
    db = cluster.connect();
    assert_eq!(contents(&mut db), saved, "the state file was not taken over");
    db.wait_until(HEALING_TIME, "SELECT has_function_privilege('app', 'livesample_inserted(oid, tid)', 'EXECUTE')");
    assert_works_before_and_after_updating(&mut db);

    for database in ["under_old_sql", "under_new_sql"] {
        db.run(&format!("CREATE DATABASE {database}"));
    }
    cluster.connect_to("under_old_sql").run(&format!("CREATE EXTENSION pg_livesample VERSION '{VERSION}'"));
    let restore = |database| {
        output_of(cluster.program("pg_restore").args(["--exit-on-error", "--jobs=4", "--dbname", database, "dump"]));
        cluster.connect_to(database)
    };
    assert_works_before_and_after_updating(&mut restore("under_old_sql"));
    assert_works(&mut restore("under_new_sql"));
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
fn assert_works_before_and_after_updating(db: &mut Session) {
    assert_eq!(version(db), VERSION);
    assert_works(db);
    db.run("ALTER EXTENSION pg_livesample UPDATE");
    assert_eq!(version(db), env!("CARGO_PKG_VERSION"));
    let dumped = "SELECT (SELECT count(*) FROM pg_statistic_ext) + count(*) FROM pg_trigger WHERE NOT tgisinternal AND tgname LIKE 'livesample%'";
    assert_eq!(db.value::<i64>(dumped), 0);
    assert_works(db);
}

#[track_caller]
fn assert_works(db: &mut Session) {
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

/// Puts the release in the place of the installed extension.
pub fn install_release() {
    let cluster = Cluster::start();
    let mut db = cluster.connect();
    let major: i32 = db.value("SELECT current_setting('server_version_num')::int / 10000");
    let mut directory =
        |name| PathBuf::from(db.value::<String>(&format!("SELECT setting FROM pg_config WHERE name = '{name}'")));
    let libraries = directory("PKGLIBDIR");
    let extensions = directory("SHAREDIR").join("extension");
    drop(cluster);

    let source = export_source();
    fs::copy(build(&source, major), libraries.join("pg_livesample.so")).unwrap();
    fs::copy(source.join("pg_livesample.control"), extensions.join("pg_livesample.control")).unwrap();
    let script = format!("pg_livesample--{VERSION}.sql");
    let released = fs::read(source.join("sql").join(&script)).unwrap();
    assert!(fs::read(extensions.join(&script)).unwrap() == released, "{script} is released, and must not change");
}

/// The release's source tree, from the repository's history. It is kept, so that it is only compiled once.
fn export_source() -> PathBuf {
    let source = Path::new(env!("CARGO_TARGET_TMPDIR")).join(COMMIT);
    if !source.exists() {
        let partial = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let archive = partial.path().join("source.tar");
        output_of(Command::new("git").current_dir(checkout()).args(["archive", COMMIT, "--output"]).arg(&archive));
        output_of(Command::new("tar").current_dir(&partial).args(["--extract", "--file"]).arg(&archive));
        // Under its own name, the library would overwrite the current one in the target folder that they share.
        let manifest = partial.path().join("Cargo.toml");
        let renamed = fs::read_to_string(&manifest).unwrap().replace("[lib]\n", "[lib]\nname = \"released\"\n");
        fs::write(&manifest, renamed).unwrap();
        fs::rename(partial.keep(), &source).unwrap();
    }
    source
}

/// With the current library's profile and target folder, so that pgrx and the other dependencies are compiled already.
fn build(source: &Path, major: i32) -> PathBuf {
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
    let profile = std::env::var("PROFILE").unwrap_or_else(|_| "release".into());
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(source).args(["build", "--locked", "--package=pg_livesample", "--no-default-features"]);
    cargo.arg(format!("--features=pg{major}")).args(["--profile", &profile, "--target-dir"]).arg(target);
    output_of(&mut cargo);
    target.join(if profile == "dev" { "debug" } else { &profile }).join("libreleased.so")
}
