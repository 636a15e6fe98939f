//! Dump, restore and pg_upgrade keep which tables are sampled, and at what size.

use livesample_tests::{Cluster, HEALING_TIME, Session, output_of};

use crate::fixtures::*;
use crate::partitions::create_partitioned;

pub fn source() -> Cluster {
    let (cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 1000, 123);
    create_partitioned(&mut db, 456);
    db.run("CREATE TABLE unsampled AS TABLE t; CREATE MATERIALIZED VIEW m AS TABLE t; SELECT sample_enable('m', 78)");
    db.run("SELECT sample_sketch('p', '{v}')");
    cluster
}

#[track_caller]
pub fn assert_restored(db: &mut Session) {
    let sizes = db.column::<String>("SELECT relid || ' ' || capacity FROM sample_status ORDER BY 1");
    assert_eq!(sizes, ["high 456", "low 456", "m 78", "p 456", "t 123"]);
    db.assert_heals("m");
    db.run("SET session_replication_role = replica");
    assert_recovers(db, "t");
    assert_recovers(db, "p");
    db.wait_until(HEALING_TIME, "SELECT count(*) = 1 FROM livesample_sketches('low')");

    db.run("CREATE TABLE later PARTITION OF p DEFAULT; ALTER TABLE p DETACH PARTITION low");
    assert_eq!(sampled_tables(db), ["high", "later", "m", "p", "t"]);
    assert_eq!(
        db.value::<i64>("SELECT count(*) FROM pg_trigger WHERE NOT tgisinternal AND tgname LIKE 'livesample%'"),
        0
    );
    db.run("DROP EXTENSION pg_livesample");
    assert_eq!(db.value::<i64>("SELECT (SELECT count(*) FROM pg_trigger) + count(*) FROM pg_seclabel"), 0);
}

#[test]
fn a_plain_dump() {
    let cluster = source();
    cluster.connect().run("CREATE DATABASE restored");
    output_of(cluster.program("pg_dump").arg("--file=dump"));
    output_of(cluster.program("psql").args(["--set=ON_ERROR_STOP=1", "--file=dump", "restored"]));
    assert_restored(&mut cluster.connect_to("restored"));
}

#[test]
fn a_restore_in_parallel_in_one_transaction_or_over_itself() {
    let cluster = source();
    output_of(cluster.program("pg_dump").args(["--format=directory", "--jobs=2", "--file=dump"]));
    let restore = |database: &str, option: &str| {
        output_of(cluster.program("pg_restore").args(["--exit-on-error", option, "--dbname", database, "dump"]));
        assert_restored(&mut cluster.connect_to(database));
    };
    for (database, option) in [("parallel", "--jobs=4"), ("atomic", "--single-transaction")] {
        cluster.connect().run(&format!("CREATE DATABASE {database}"));
        restore(database, option);
    }
    restore("postgres", "--clean");
}

#[test]
fn a_restore_into_a_server_that_samples_every_new_table() {
    let cluster = source();
    cluster.connect().run("DROP TABLE unsampled");
    cluster.connect().run("CREATE DATABASE restored");
    cluster.connect().run("ALTER DATABASE restored SET livesample.auto = on");
    output_of(cluster.program("pg_dump").args(["--format=custom", "--file=dump"]));
    output_of(cluster.program("pg_restore").args(["--exit-on-error", "--dbname=restored", "dump"]));
    assert_restored(&mut cluster.connect_to("restored"));
}

#[test]
fn pg_upgrade() {
    let mut old = source();
    let mut new = Cluster::stopped(&[]);
    old.stop();
    let mut upgrade = new.program("pg_upgrade");
    let bin = std::path::Path::new(upgrade.get_program()).with_file_name("");
    upgrade.env_remove("PGHOST").arg("--no-sync").arg("--old-bindir").arg(bin);
    output_of(upgrade.arg("--old-datadir").arg(old.data()).arg("--new-datadir").arg(new.data()));
    new.resume();
    assert_restored(&mut new.connect());
}
