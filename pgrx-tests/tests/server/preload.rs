//! A server that has not preloaded the library.

use livesample_tests::SqlState;

use crate::fixtures::*;

const NO_PRELOAD: &str = "shared_preload_libraries = ''";

#[test]
fn every_function_says_what_to_add() {
    let (_cluster, mut db) = server(&[NO_PRELOAD]);
    db.run("CREATE TABLE t (id int)");
    for call in [
        "enable('t')",
        "enable_all('public')",
        "rows(NULL::t)",
        "count('t')",
        "selectivity('t', 'true')",
        "drift('t')",
        "recompress('t')",
        "rebuild('t')",
        "status",
    ] {
        let hint = db.refuses(&format!("SELECT * FROM sample_{call}"), SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE);
        assert!(hint.contains("shared_preload_libraries") && hint.contains("pg_livesample"), "{hint}");
    }
}

#[test]
fn writes_succeed_and_are_accounted_for_once_it_is_preloaded_again() {
    let (mut cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 1000, 100);
    cluster.configure(&[NO_PRELOAD]);
    cluster.restart();
    db = cluster.connect();
    db.run(&format!("BEGIN; TRUNCATE t; ROLLBACK; {}", insert("t", 1001, 1500)));
    db.run("UPDATE t SET v = 1; DELETE FROM t WHERE id <= 200");
    assert_eq!(db.value::<i64>("SELECT sum(v) FROM t"), 1300);

    cluster.configure(&["shared_preload_libraries = 'pg_livesample'"]);
    cluster.restart();
    assert_recovers(&mut cluster.connect(), "t");
}
