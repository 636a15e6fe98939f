//! A clean restart keeps the samples. After anything else they are redrawn.

use std::fs;
use std::path::PathBuf;

use livesample_tests::{Cluster, PATIENCE, output_of, wait_until};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::fixtures::*;

fn state_file(cluster: &Cluster) -> PathBuf {
    cluster.data().join("pg_stat/pg_livesample.state")
}

#[test]
fn a_clean_restart_keeps_the_sample_and_its_counters() {
    let (mut cluster, mut db) = server(&[NEVER_RECOMPRESS]);
    create_sampled(&mut db, "t", 5000, 300);
    assert_follows_writes(&mut db, "t");
    let status = "(state, sampled, row_count, drawn_at, deleted_sampled, deleted_unsampled)::text";
    let before = (sampled_ids(&mut db, "t"), db.status::<String>("t", status));
    cluster.restart();
    db = cluster.connect();
    assert_eq!((sampled_ids(&mut db, "t"), db.status("t", status)), before);
    assert!(!state_file(&cluster).exists(), "a crash must not find it");
    assert_follows_writes(&mut db, "t");
}

#[test]
fn after_a_crash_the_worker_redraws_with_nobody_asking() {
    let (mut cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 5000, 300);
    cluster.restart();
    cluster.connect().run("DELETE FROM t WHERE v < 3");
    cluster.kill();
    cluster.resume();
    db = cluster.connect();
    wait_for_worker(&mut db);
    let asked: String = db.value("SELECT now()::text");
    assert!(db.status::<bool>("t", &format!("drawn_at < '{asked}' AND sampled = 300")));
    assert_follows_writes(&mut db, "t");
}

#[test]
fn after_a_backend_is_killed_the_samples_are_redrawn() {
    let (mut cluster, mut db) = server(&[]);
    cluster.tolerate("terminated by signal 9");
    create_sampled(&mut db, "t", 5000, 300);
    db.run("BEGIN; DELETE FROM t WHERE v < 3");
    kill(Pid::from_raw(db.value("SELECT pg_backend_pid()")), Signal::SIGKILL).unwrap();
    wait_until(PATIENCE, || match cluster.log().matches("ready to accept connections").count() {
        2 => Ok(()),
        _ => Err("the server has not recovered".into()),
    });
    assert_recovers(&mut cluster.connect(), "t");
}

#[test]
fn a_damaged_state_file_is_discarded() {
    let (mut cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 5000, 300);
    let damages: [fn(&mut Vec<u8>); 4] = [
        Vec::clear,
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| bytes[4] ^= 1,
        |bytes| *bytes.iter_mut().rev().nth(100).unwrap() ^= 1,
    ];
    for damage in damages {
        let before = sampled_ids(&mut db, "t");
        cluster.stop();
        let mut bytes = fs::read(state_file(&cluster)).unwrap();
        damage(&mut bytes);
        fs::write(state_file(&cluster), bytes).unwrap();
        cluster.resume();
        db = cluster.connect();
        db.assert_heals("t");
        assert_ne!(sampled_ids(&mut db, "t"), before);
    }
    assert_eq!(cluster.log().matches("pg_livesample.state").count(), damages.len(), "each is logged");
}

#[test]
fn an_outdated_state_file_is_discarded() {
    let (mut cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 5000, 300);
    cluster.stop();
    let outdated = fs::read(state_file(&cluster)).unwrap();
    cluster.resume();
    cluster.connect().run(&insert("t", 5001, 6000));
    cluster.stop();
    fs::write(state_file(&cluster), outdated).unwrap();
    cluster.resume();
    assert_recovers(&mut cluster.connect(), "t");
}

#[test]
fn the_server_starts_with_less_memory_than_the_saved_samples_need() {
    let (mut cluster, mut db) = server(&[]);
    create_sampled(&mut db, "big", 200_000, 200_000);
    create_sampled(&mut db, "t", 1000, 100);
    cluster.configure(&["livesample.max_memory = 2MB"]);
    cluster.restart();
    db = cluster.connect();
    assert_recovers(&mut db, "t");
    assert_ne!(db.status::<String>("big", "state"), "live");
}

#[test]
fn single_user_mode_works() {
    let (mut cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 1000, 300);
    cluster.stop();
    let script = cluster.write_file(
        "script",
        "DELETE FROM t WHERE id > 700
         CREATE TABLE u AS TABLE t
         SELECT sample_enable('u')
         SELECT sample_count('t') + sample_count('u') AS total\n",
    );
    let mut single = cluster.program("postgres");
    single.args(["--single", "-c", "exit_on_error=on", "postgres"]).stdin(fs::File::open(script).unwrap());
    let output = output_of(&mut single);
    assert!(output.contains("total = \"1400\""), "{output}");

    cluster.resume();
    db = cluster.connect();
    assert_recovers(&mut db, "t");
    assert_recovers(&mut db, "u");
}
