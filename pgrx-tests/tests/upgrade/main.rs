//! Upgrades: a new library under the old SQL and the old state file, and then ALTER EXTENSION UPDATE.
//!
//! This changes the installed files, so it has a process, and with that an installation, of its own.

mod released;
mod releases;
mod shards;

use std::fs;
use std::path::PathBuf;
use std::sync::Mutex;

use livesample_tests::{Cluster, Session};

/// A release that never was, so that there is always an upgrade to test. It lacks a function and some columns.
const REHEARSAL: &str = "0.0.0";

const REHEARSAL_CHANGES: &str = "
    DROP FUNCTION sample_drift;
    DROP VIEW sample_status;
    DROP FUNCTION livesample_status;
    CREATE FUNCTION livesample_status(OUT relid regclass, OUT state text, OUT capacity int) RETURNS SETOF record
        AS 'MODULE_PATHNAME' LANGUAGE C;
    CREATE VIEW sample_status AS SELECT * FROM livesample_status();";

/// The definition, comment and privileges of each of the extension's objects.
const OBJECTS: &str = "
    SELECT concat_ws(' ', pg_describe_object(classid, objid, 0), obj_description(objid, classid::regclass::name),
        (SELECT (CASE WHEN prokind <> 'a' THEN pg_get_functiondef(oid) END, proacl) FROM pg_proc WHERE oid = objid),
        (SELECT (aggtransfn, aggfinalfn, aggcombinefn, aggtranstype::regtype) FROM pg_aggregate WHERE aggfnoid = objid),
        (SELECT (pg_get_viewdef(oid), relacl) FROM pg_class WHERE oid = objid))
    FROM pg_depend WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'pg_livesample')
    ORDER BY 1";

/// Held by the test that is changing the installed files.
static INSTALLATION: Mutex<()> = Mutex::new(());

#[test]
fn every_version_upgrades_and_keeps_its_samples() {
    let _alone = INSTALLATION.lock();
    let (objects, versions) = {
        let cluster = Cluster::start();
        let mut db = cluster.connect();
        add_rehearsal(&mut db);
        let versions = "SELECT version FROM pg_available_extension_versions WHERE name = 'pg_livesample'";
        (db.column::<String>(OBJECTS), db.column::<String>(versions))
    };
    assert!(versions.iter().any(|version| version == REHEARSAL) && versions.len() > 1, "{versions:?}");
    for version in versions {
        assert_upgrades(&format!("VERSION '{version}'"), &objects);
    }
}

/// Installs the rehearsal's script, and one that leads from it to the first release.
fn add_rehearsal(db: &mut Session) {
    let directory: String = db.value("SELECT setting || '/extension' FROM pg_config WHERE name = 'SHAREDIR'");
    let script = |versions: &str| PathBuf::from(&directory).join(format!("pg_livesample--{versions}.sql"));
    let first = fs::read_to_string(script("0.1.0")).unwrap();
    fs::write(script(REHEARSAL), format!("{first}{REHEARSAL_CHANGES}")).unwrap();
    let is_changed = |statement: &&str| statement.contains("sample_drift(") || statement.contains("sample_status");
    let changed: String = first.split_inclusive(";\n").filter(is_changed).collect();
    let upgrade = format!("DROP VIEW sample_status; DROP FUNCTION livesample_status;\n{changed}");
    fs::write(script(&format!("{REHEARSAL}--0.1.0")), upgrade).unwrap();
}

#[track_caller]
fn assert_upgrades(version: &str, objects: &[String]) {
    let sample = |db: &mut Session| db.column::<i32>("SELECT id FROM sample_rows(NULL::t) ORDER BY id");
    let mut cluster = Cluster::stopped(&[]);
    cluster.resume();
    let mut db = cluster.connect();
    db.run(&format!("CREATE EXTENSION pg_livesample {version}"));
    db.run("CREATE TABLE t AS SELECT generate_series(1, 5000) AS id, 0 AS batch; SELECT sample_enable('t', 500)");
    let saved = sample(&mut db);

    cluster.restart();
    db = cluster.connect();
    assert_eq!(sample(&mut db), saved, "the state file of {version} was not taken over");
    assert_follows(&mut db, 1);

    let kept = sample(&mut db);
    db.run("ALTER EXTENSION pg_livesample UPDATE");
    assert_eq!(db.column::<String>(OBJECTS), objects, "{version}, updated, is not what CREATE EXTENSION gives");
    assert_eq!(sample(&mut db), kept, "updating {version} changed the sample");
    assert_follows(&mut db, 2);
    db.assert_exact("t");
}

/// Asserts that the sample follows another batch of rows, with no more SQL than every version has.
#[track_caller]
fn assert_follows(db: &mut Session, batch: i64) {
    db.run(&format!("INSERT INTO t SELECT generate_series(1, 5000) + {batch} * 5000, {batch}"));
    assert_eq!(db.status::<String>("t", "state"), "live");
    assert_eq!(db.value::<i64>("SELECT sample_count('t')"), 5000 * (batch + 1));
    let estimate = db.estimate(&format!("SELECT * FROM t WHERE batch = {batch}"));
    assert!((2500.0..10_000.0).contains(&estimate), "{estimate} rows for 5000");
}
