//! The hooks are called by more than a plain SELECT, and with less.

use super::*;
use crate::fixtures::*;

/// Has its rows estimated wrongly, and enough of them for that to be looked into.
const SKEWED: &str = "(SELECT count(*) FROM t WHERE v % 2 = 0)";

#[test]
fn commands_that_plan_by_themselves_may_run_while_a_query_is_planned() {
    let (_cluster, mut db) = seeded_server(&["min_parallel_table_scan_size = 0"]);
    create_sampled(&mut db, "t", 2000, 500);
    create_sampled(&mut db, "u", 2000, 500);
    db.run(
        "CREATE MATERIALIZED VIEW m AS SELECT v, count(*) FROM u WHERE v % 2 = 0 GROUP BY v;
         CREATE FUNCTION perform(command text) RETURNS int LANGUAGE plpgsql AS 'BEGIN EXECUTE command; RETURN 0; END';
         CREATE FUNCTION folded(command text) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN perform(command); END';
         CREATE FUNCTION guessed(command text) RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN perform(command); END'",
    );
    for command in [
        "CLUSTER u USING u_pkey",
        "CREATE INDEX ON u (v)",
        "REINDEX TABLE u",
        "ANALYZE u",
        "REFRESH MATERIALIZED VIEW m",
        "SELECT * FROM u a JOIN u b USING (id) WHERE a.v % 2 = 0",
        "SELECT * FROM sample_explain(''SELECT * FROM u WHERE v % 2 = 0'')",
    ] {
        // The first is called before the tables are opened, and the second while their sizes are estimated.
        for function in ["folded", "guessed"] {
            let rows = db.estimate(&format!("SELECT * FROM t WHERE v % 2 = 0 AND id > {function}('{command}')"));
            assert!(rows > 200.0, "{function}: {command}: {rows}");
        }
    }
    db.assert_heals("u");
}

#[test]
fn an_error_in_a_nested_run_leaves_the_outer_one_at_work() {
    let (_cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 2000, 2000);
    db.run(
        "CREATE FUNCTION caught() RETURNS int IMMUTABLE LANGUAGE plpgsql AS
         'BEGIN PERFORM FROM t WHERE v = 1 / 0; RETURN 1; EXCEPTION WHEN division_by_zero THEN RETURN 0; END'",
    );
    assert_corrected(&mut db, "SELECT * FROM t WHERE v % 2 = caught()", 1.0);
}

#[test]
fn every_kind_of_query_level_is_explained() {
    let (_cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 2000, 2000);
    let even = "SELECT id FROM t WHERE v % 2 = 0";
    for query in [
        format!("{even} UNION SELECT v FROM t"),
        format!("{even} INTERSECT ALL SELECT v FROM t"),
        format!("({even} EXCEPT SELECT 1) UNION ALL SELECT 2 ORDER BY 1"),
        format!("WITH RECURSIVE r AS ({even} UNION SELECT id - 1 FROM r WHERE id > 1990) SELECT * FROM r"),
        "WITH gone AS (DELETE FROM t WHERE v % 2 = 0 RETURNING id) SELECT * FROM gone".into(),
        format!("SELECT {SKEWED}"),
        format!("VALUES ({SKEWED}), (1)"),
        "SELECT v, rank() OVER (ORDER BY v) FROM t WHERE v % 2 = 0 GROUP BY ROLLUP (v, id)".into(),
        format!("INSERT INTO t {even} ON CONFLICT (id) DO UPDATE SET v = 0"),
        format!("MERGE INTO t USING ({even}) s ON t.id = s.id WHEN MATCHED THEN DELETE"),
        format!("{even} FOR UPDATE"),
    ] {
        let scans: Vec<f64> = db.column(&format!("SELECT rows FROM sample_explain('{query}') WHERE kind = 'scan'"));
        assert!(scans.contains(&1000.0), "{query}\n{}", explained(&mut db, &query));
    }
    for query in ["SELECT 1", "SELECT * FROM t WHERE false", "SELECT 1 UNION SELECT 2"] {
        assert_eq!(explained(&mut db, query), "", "{query}");
    }
}

#[test]
fn min_and_max_are_still_read_from_the_ends_of_an_index() {
    let (_cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 20_000, 1000);
    db.run("ANALYZE t");
    let query = "SELECT max(id) - min(id) FROM t WHERE v = 3";
    assert_eq!(shape(&mut db, query).matches("t_pkey").count(), 2);
    assert_eq!(db.value::<i32>(query), 19_990);
    assert!(explained(&mut db, query).contains("scan"));
}

#[test]
fn a_table_whose_join_is_removed_is_forgotten() {
    let (_cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 2000, 2000);
    create_sampled(&mut db, "unused", 2000, 2000);
    for from in [
        "t LEFT JOIN unused u ON u.id = t.v",
        "t LEFT JOIN unused u ON u.id = t.v JOIN t other ON other.id = t.id",
        "t LEFT JOIN (unused u LEFT JOIN unused w ON w.id = u.v) ON u.id = t.v",
    ] {
        let query = format!("SELECT t.id FROM {from} WHERE t.v % 2 = 0");
        assert!(!shape(&mut db, &query).contains("unused"));
        assert_corrected(&mut db, &query, 1.3);
    }
}

#[test]
fn joins_are_searched_again_under_geqo_and_in_parts() {
    let (_cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 10_000, 1000);
    db.run("CREATE TABLE u AS TABLE t; CREATE INDEX ON u (id) WHERE v < 100; CREATE INDEX ON u (id);");
    db.run("SELECT sample_enable('u', 1000); ANALYZE");
    let query = "SELECT a.id FROM t a JOIN u b ON b.id = a.id JOIN t c ON c.id = b.id + 10 JOIN u d ON d.id = c.id
                 WHERE a.v % 2 = 0 AND b.v < 100 AND b.v % 2 = 0 AND c.v % 2 = 0";
    for setting in ["geqo_threshold = 2; SET geqo_effort = 1", "join_collapse_limit = 1", "join_collapse_limit = 3"] {
        db.run(&format!("RESET ALL; SET {setting}"));
        assert_corrected(&mut db, query, 2.0);
        assert_eq!(true_rows(&mut db, query), 4995.0);
    }
}

#[test]
fn a_join_that_a_wrapper_takes_over_is_no_table() {
    let (cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 1000, 1000);
    db.run(&format!(
        "CREATE TABLE plain AS SELECT g AS id FROM generate_series(1, 20) g; CREATE EXTENSION postgres_fdw;
         CREATE SERVER own FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', dbname 'postgres', use_remote_estimate 'on');
         CREATE USER MAPPING FOR postgres SERVER own OPTIONS (user 'postgres'); ANALYZE;
         CREATE FOREIGN TABLE far (id int) SERVER own OPTIONS (table_name 'plain')",
        cluster.directory().display()
    ));
    let query = "SELECT * FROM (far a FULL JOIN far b USING (id)) JOIN t ON t.v = a.id WHERE t.id % 2 = 0";
    assert!(shape(&mut db, query).contains("Relations:"), "{}", shape(&mut db, query));
    assert_eq!(true_rows(&mut db, query), 400.0);
}

#[test]
fn a_hypothetical_index_of_any_kind_is_costed_only_with_hypopg() {
    let (_cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 30_000, 1000);
    db.run("CREATE EXTENSION hypopg; CREATE EXTENSION bloom");
    for method in ["brin", "hash", "bloom", "btree"] {
        db.run(&format!("SELECT hypopg_reset(); SELECT hypopg_create_index('CREATE INDEX ON t USING {method} (v)')"));
        assert!(q_error(db.estimate("SELECT * FROM t WHERE v = 3"), 3000.0) < 1.6, "{method}");
    }
}
