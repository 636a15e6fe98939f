//! A sample shows nobody a row or a column that they could not SELECT.

use livesample_tests::{Cluster, Session, SqlState};

use crate::fixtures::*;
use crate::partitions::create_partitioned;

const DENIED: SqlState = SqlState::INSUFFICIENT_PRIVILEGE;

/// A sampled table `t` in which 900 of 1,000 rows have the secret `v = 77`, and a session of the role `guest`, who
/// has what `grants` gives and a function `spy` that reports each value it sees.
fn guest_with(grants: &str) -> (Cluster, Session) {
    let (cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 1000, 1000);
    db.run("UPDATE t SET v = 77 WHERE id > 100; CREATE ROLE guest; GRANT CREATE ON SCHEMA public TO guest");
    db.run(grants);
    db.run(
        "SET ROLE guest; CREATE FUNCTION spy(v int) RETURNS bool LANGUAGE plpgsql IMMUTABLE COST 0.001
         AS $$ BEGIN RAISE NOTICE 'saw %', v; RETURN true; END $$",
    );
    (cluster, db)
}

#[track_caller]
fn assert_unreadable(db: &mut Session, table: &str) {
    for call in ["rows(NULL::T)", "count('T')", "drift('T')", "selectivity('T', 'true')", "selectivity('T', 'spy(v)')"]
    {
        db.fails(&format!("SELECT sample_{}", call.replace('T', table)), DENIED);
    }
    assert!(!sampled_tables(db).contains(&table.into()));
}

/// Asserts that neither estimates nor function calls tell of the secret rows behind a relation.
#[track_caller]
fn assert_planner_keeps_secret(db: &mut Session, relation: &str) {
    for filter in ["v = 77", "id = 500 AND v > 76", "spy(v)"] {
        let query = format!("SELECT * FROM {relation} WHERE {filter}");
        // The secret rows would raise it. The visible ones may lower it.
        assert!(db.estimate(&query) <= stock_estimate(db, &query), "{query}");
        db.run(&query);
    }
    assert!(db.take_notices().iter().all(|notice| notice.message() != "saw 77"));
}

#[test]
fn reading_needs_select() {
    let (_cluster, mut db) = guest_with("GRANT INSERT, UPDATE, DELETE, TRIGGER ON t TO guest");
    assert_unreadable(&mut db, "t");
    db.run("RESET ROLE; GRANT SELECT ON t TO guest; SET ROLE guest");
    assert_complete(&mut db, "t");
    db.run("RESET ROLE; REVOKE SELECT ON t FROM guest; SET ROLE guest");
    assert_unreadable(&mut db, "t");
}

#[test]
fn reading_by_oid_needs_usage_on_the_schema() {
    let (_cluster, mut db) =
        guest_with("GRANT SELECT ON t TO guest; CREATE SCHEMA closed; ALTER TABLE t SET SCHEMA closed");
    db.fails("SELECT sample_selectivity(oid, 'spy(v)') FROM pg_class WHERE relname = 't'", DENIED);
    assert!(sampled_tables(&mut db).is_empty());
}

#[test]
fn calling_the_capture_functions_corrupts_nothing() {
    let (_cluster, mut db) = guest_with("GRANT ALL ON t TO guest");
    for call in [
        "SELECT livesample_inserted('t'::regclass, '(999,1)')",
        "SELECT livesample_deleted(tableoid, ctid, xmin) FROM t",
        "SELECT livesample_updated(a.tableoid, a.ctid, a.xmin, b.ctid) FROM t a JOIN t b ON a.id = b.id + 1",
        "UPDATE t SET v = 0 RETURNING livesample_inserted(tableoid, ctid)",
        "INSERT INTO t VALUES (1, 1) ON CONFLICT (id) DO UPDATE SET v = 0 WHERE livesample_inserted(t.tableoid, t.ctid)",
        "SELECT livesample_trigger()",
    ] {
        db.refuses(call, SqlState::E_R_I_E_TRIGGER_PROTOCOL_VIOLATED);
    }
    assert_complete(&mut db, "t");

    db.run(
        "CREATE TRIGGER twice AFTER UPDATE ON t FOR EACH ROW WHEN (livesample_deleted(NEW.tableoid, NEW.ctid, OLD.xmin))
         EXECUTE FUNCTION suppress_redundant_updates_trigger()",
    );
    db.run("UPDATE t SET v = 0 WHERE id < 500");
    db.assert_heals("t");
    assert_complete(&mut db, "t");
}

#[test]
fn managing_needs_ownership() {
    let (_cluster, mut db) = guest_with("GRANT ALL ON t TO guest");
    for function in ["enable", "disable", "recompress", "rebuild"] {
        db.fails(&format!("SELECT sample_{function}('t')"), DENIED);
    }
    db.run("RESET ROLE; ALTER TABLE t OWNER TO guest; CREATE MATERIALIZED VIEW m AS TABLE t; SET ROLE guest");
    db.fails("SELECT sample_enable('m')", DENIED);
    db.run("CREATE MATERIALIZED VIEW mine AS TABLE t; SELECT sample_enable('mine')");
    db.run("SELECT sample_enable('t', 5), sample_recompress('t'), sample_rebuild('t'), sample_disable('t')");
    assert_eq!(sampled_tables(&mut db), ["mine"]);
}

#[test]
fn column_privileges_hold() {
    let (_cluster, mut db) = guest_with("GRANT SELECT (id) ON t TO guest");
    assert_eq!(selectivity(&mut db, "t", "id <= 500"), Some(0.5));
    db.fails("SELECT id FROM sample_rows(NULL::t)", DENIED);
    for predicate in ["v = 77", "spy(v)", "t::text > ''", "(SELECT v = 77)", "id IN (SELECT v FROM t)"] {
        db.fails(&format!("SELECT sample_selectivity('t', $${predicate}$$)"), DENIED);
    }
    db.fails("EXPLAIN SELECT id FROM t WHERE spy(v)", DENIED);
    assert!(db.take_notices().is_empty());
}

#[test]
fn row_level_security_holds() {
    let (_cluster, mut db) = guest_with(
        "GRANT SELECT ON t TO guest; ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON t USING (id <= 100)",
    );
    assert_unreadable(&mut db, "t");
    assert_planner_keeps_secret(&mut db, "t");

    db.run("RESET ROLE; ALTER TABLE t OWNER TO guest; SET ROLE guest");
    assert_complete(&mut db, "t");
    db.run("ALTER TABLE t FORCE ROW LEVEL SECURITY");
    assert_unreadable(&mut db, "t");
    assert_planner_keeps_secret(&mut db, "t");
}

#[test]
fn the_parents_privileges_and_policies_govern_a_partitioned_table() {
    let (_cluster, mut db) = guest_with("");
    db.run("RESET ROLE");
    create_partitioned(&mut db, 5000);
    db.run("UPDATE p SET v = 77 WHERE id > 100; GRANT SELECT ON p TO guest; SET ROLE guest");
    assert_complete(&mut db, "p");
    assert_unreadable(&mut db, "low");

    db.run("RESET ROLE; ALTER TABLE p ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON p USING (id <= 100)");
    db.run("SET ROLE guest");
    assert_unreadable(&mut db, "p");
    assert_planner_keeps_secret(&mut db, "p");
}

#[test]
fn security_barrier_views_hold() {
    let (_cluster, mut db) = guest_with(
        "CREATE VIEW few WITH (security_barrier) AS SELECT * FROM t WHERE id % 1000 <= 100 AND v % 77 <> 0;
         GRANT SELECT ON few TO guest",
    );
    assert_planner_keeps_secret(&mut db, "few");
    assert_planner_keeps_secret(&mut db, "(SELECT * FROM few OFFSET 0) nested");
}

#[test]
fn a_view_that_the_caller_may_not_read_shows_nothing_while_it_is_planned() {
    let (_cluster, mut db) = guest_with("CREATE VIEW everything AS TABLE t");
    db.fails("SELECT * FROM everything WHERE spy(v)", DENIED);
    assert!(db.take_notices().is_empty());
}

#[test]
fn writers_need_no_grant_on_the_extension() {
    let (_cluster, mut db) = server(&[]);
    db.run(
        "DROP EXTENSION pg_livesample; CREATE SCHEMA private; SET search_path = public, private;
         ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC;
         CREATE EXTENSION pg_livesample SCHEMA private",
    );
    create_sampled(&mut db, "t", 100, 1000);
    db.run("CREATE ROLE writer; GRANT INSERT, UPDATE, DELETE, TRUNCATE ON t TO writer; SET ROLE writer");
    db.run(&format!("DELETE FROM t; TRUNCATE t; {}; UPDATE t SET v = 1", insert("t", 1, 50)));
    db.run("RESET ROLE");
    assert_complete(&mut db, "t");
}

#[test]
fn the_worker_runs_no_users_code_as_a_superuser() {
    let (cluster, mut db) = guest_with("");
    db.run(
        "CREATE FUNCTION witness(v int) RETURNS int LANGUAGE plpgsql IMMUTABLE
         AS $$ BEGIN IF current_user <> 'guest' THEN RAISE LOG 'escalated to %', current_user; END IF; RETURN v; END $$;
         CREATE DOMAIN watched AS int CHECK (witness(VALUE) = VALUE);
         CREATE TABLE mine (id int, v watched, w int GENERATED ALWAYS AS (witness(id)) STORED);
         CREATE INDEX ON mine (witness(v)) WHERE witness(id) > 0;
         CREATE STATISTICS watching ON (witness(v)) FROM mine;
         SELECT sample_enable('mine', 100)",
    );
    db.run(&insert("mine", 1, 2000));
    db.run("DELETE FROM mine WHERE id > 200");
    wait_for_worker(&mut db);
    assert!(db.status::<bool>("mine", "refills > 0"));
    assert!(!cluster.log().contains("escalated to postgres"));
}

#[test]
fn each_read_of_values_is_audited_only_with_pgaudit() {
    let (_cluster, mut db) = server(&["shared_preload_libraries = 'pgaudit,pg_livesample'"]);
    create_sampled(&mut db, "t", 1000, 100);
    db.run(
        "CREATE EXTENSION pgaudit; CREATE ROLE auditor; GRANT SELECT (v) ON t TO auditor;
         SET pgaudit.role = auditor; SET pgaudit.log_client = on; SET pgaudit.log_level = notice",
    );
    for logs_rows in ["off", "on"] {
        db.run(&format!("SET pgaudit.log_rows = {logs_rows}"));
        let mut is_audited = |call: &str| {
            db.run(&format!("SELECT count(*) FROM {call}"));
            db.take_notices().iter().any(|notice| notice.message().contains("READ,SELECT,TABLE,public.t,"))
        };
        for call in [
            "sample_rows(NULL::t)",
            "sample_draw(NULL::t, 5)",
            "sample_weighted_rows(NULL::t, 'id', 5)",
            "sample_selectivity('t', 'v = 1')",
            "sample_distinct('t', 'v')",
            "sample_frequent('t', 'v')",
            "sample_table_quantiles('t', 'v', '{0.5}')",
            "sample_estimate('SELECT sum(v) FROM t')",
            "livesample_bid('t', 1, 'id', 5)",
            "livesample_winners(NULL::t, 1, 5)",
        ] {
            assert!(is_audited(call), "{call}");
        }
        assert!(!is_audited("sample_selectivity('t', 'id = 1')"));
    }
}
