//! A server that has not preloaded the library.

use livesample_tests::SqlState;

use crate::fixtures::*;

#[test]
fn a_slow_query_can_be_tried_and_leaves_nothing_behind() {
    for load in ["LOAD 'pg_livesample'", "SELECT"] {
        let (cluster, mut db) = server(&[NO_PRELOAD]);
        db.run(&format!("{OLD_DAYS}; {}; CREATE ROLE reader IN ROLE pg_read_all_data", new_day(1000)));
        let mut db = cluster.connect();
        db.run(&format!("{load}; SET ROLE reader; PREPARE q AS {}", unpaid(NEW_DAY)));
        let stock = db.plan("EXECUTE q");
        for query in [format!("$${}$$, '{{{NEW_DAY}}}'", unpaid("$1")), "'EXECUTE q'".into()] {
            let buffers = db.column::<i64>(&format!("SELECT buffers FROM sample_compare({query})"));
            assert!(buffers[0] > 20 * buffers[1], "{buffers:?}");
            let rows: f64 = db.value(&format!("SELECT rows FROM sample_explain({query}) WHERE relations = 'o'"));
            assert!((600.0..1600.0).contains(&rows), "{rows}");
        }
        db.fails("SELECT * FROM sample_compare('SELECT 1 / (day - 40) FROM orders')", SqlState::DIVISION_BY_ZERO);
        assert_eq!(db.plan("EXECUTE q"), stock);
        assert_eq!(db.plan(&unpaid(NEW_DAY)), stock);
        assert!(db.column::<String>("SELECT relid::text FROM sample_advice()").contains(&"orders".into()));
        assert!(!db.value::<bool>("SELECT relhastriggers FROM pg_class WHERE oid = 'orders'::regclass"));
        db.refuses("TABLE sample_status", SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE);
    }
}

#[test]
fn private_samples_tell_a_role_what_shared_ones_do() {
    let told = [&[NO_PRELOAD][..], &[]].map(|settings| {
        let (_cluster, mut db) = server(settings);
        db.run(&format!(
            "CREATE TABLE t (id int, v int) PARTITION BY HASH (id); CREATE TABLE leaf PARTITION OF t FOR VALUES WITH (MODULUS 1, REMAINDER 0);
             {}; CREATE TABLE guarded AS TABLE t; CREATE TABLE secret AS TABLE t; CREATE ROLE reader;
             ALTER TABLE guarded ENABLE ROW LEVEL SECURITY; CREATE POLICY half ON guarded USING (id <= 500);
             CREATE VIEW hiding WITH (security_barrier) AS SELECT id FROM secret WHERE v = 3;
             GRANT SELECT ON t, guarded, hiding TO reader",
            insert("t", 1, 1000)
        ));
        settings.is_empty().then(|| db.run("SELECT sample_enable_all('public')"));
        db.run("SET ROLE reader");
        db.fails("SELECT * FROM sample_explain('TABLE secret')", SqlState::INSUFFICIENT_PRIVILEGE);
        ["t WHERE v = 3", "guarded WHERE v = 3", "hiding"]
            .map(|from| db.column::<String>(&format!("SELECT e::text FROM sample_explain('SELECT * FROM {from}') e")))
    });
    assert_eq!(told[0], told[1]);
    assert!(told[0][0][1].contains(",100,1000,"), "{told:?}");
}

#[test]
fn the_functions_that_need_it_say_what_to_add() {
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
