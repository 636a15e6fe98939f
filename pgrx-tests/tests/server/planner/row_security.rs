//! Under row-level security the estimates are of the rows that the user may see, and of no others.

use super::*;
use crate::fixtures::*;

const BY_SETTING: &str = "tenant = current_setting('app.tenant')::int";

/// Tenant 1 has 1,500 rows, tenant 2 has 30, and tenant 7 the rest. The sample holds all of them, so that two such tables
/// cannot differ by the luck of the draw. `hidden` gives the secret of tenant 7's rows, once ANALYZE has seen them.
fn create_notes(db: &mut Session, schema: &str, partitioning: &str, policy: &str, hidden: &str) {
    db.run(&format!(
        "CREATE SCHEMA {schema}; SET search_path = {schema}, public; GRANT USAGE ON SCHEMA {schema} TO member;
         CREATE TABLE notes (id int, tenant int, secret int, copy int) {partitioning};
         INSERT INTO notes SELECT g, CASE WHEN g <= 1500 THEN 1 WHEN g <= 1530 THEN 2 ELSE 7 END, g % 10, g % 10
             FROM generate_series(1, 4000) g;
         CREATE TABLE numbers AS SELECT g AS n FROM generate_series(1, 1000) g; CREATE TABLE members AS SELECT 1 AS tenant;
         CREATE INDEX ON notes (secret) WITH (deduplicate_items = off);
         CREATE INDEX ON notes (tenant, secret) WITH (deduplicate_items = off); ANALYZE notes, numbers, members;
         SELECT sample_enable_all('{schema}'); UPDATE notes SET secret = {hidden} WHERE tenant = 7;
         ALTER TABLE notes ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON notes USING ({policy});
         GRANT SELECT, UPDATE ON ALL TABLES IN SCHEMA {schema} TO member"
    ));
    // PostgreSQL's own estimates grow with the table's pages.
    db.run("VACUUM FULL notes");
}

fn tenant_server() -> (livesample_tests::Cluster, Session) {
    let (cluster, mut db) = server(&["autovacuum = off", "app.tenant = 1"]);
    db.run("CREATE ROLE member");
    (cluster, db)
}

const PROBES: [&str; 14] = [
    "SELECT * FROM notes",
    "SELECT * FROM notes WHERE secret = 77",
    "SELECT * FROM notes WHERE secret + 0 = 77",
    "SELECT * FROM notes WHERE secret BETWEEN 5 AND 80 AND copy > 2",
    "SELECT * FROM notes WHERE tenant = 7 AND secret = 77",
    "SELECT * FROM notes WHERE tenant IN (1, 7) AND secret = 77",
    "SELECT * FROM notes WHERE 1 / (secret - 77) = 0",
    "SELECT * FROM notes WHERE secret + 0 > 8 ORDER BY secret DESC LIMIT 1",
    "SELECT * FROM (SELECT DISTINCT secret FROM notes) d ORDER BY 1",
    "SELECT * FROM (SELECT DISTINCT 1 / (secret - 77) FROM notes) d ORDER BY 1",
    "SELECT * FROM numbers JOIN notes ON secret = n WHERE n > 70",
    "SELECT * FROM numbers WHERE NOT EXISTS (SELECT FROM notes WHERE secret = n)",
    "SELECT * FROM numbers WHERE n = (SELECT max(secret) FROM notes) OR n IN (SELECT secret FROM notes)",
    "WITH kept AS MATERIALIZED (SELECT secret FROM notes) SELECT * FROM kept WHERE secret = 77",
];

/// All that planning tells of each probe.
fn observed(db: &mut Session, schema: &str, role: &str) -> Vec<String> {
    db.run(&format!("SET search_path = {schema}, public; SET ROLE {role}"));
    let observe = |query| {
        let plan = db.column::<String>(&format!("EXPLAIN {query}")).join("\n");
        format!("{query}\n{plan}\n{}", explained(db, query))
    };
    let observed = PROBES.map(observe).into();
    db.run("RESET ROLE");
    observed
}

#[test]
fn tables_that_differ_in_hidden_rows_alone_cannot_be_told_apart() {
    let (_cluster, mut db) = tenant_server();
    let by_id = "PARTITION BY RANGE (id); CREATE TABLE low PARTITION OF notes FOR VALUES FROM (0) TO (1000);
        CREATE TABLE high (copy int, secret int, tenant int, id int); ALTER TABLE notes ATTACH PARTITION high DEFAULT";
    let cases = [
        ("", BY_SETTING),
        ("", "tenant = 1"),
        ("", "tenant = (SELECT current_setting('app.tenant')::int)"),
        ("", "tenant IN (SELECT tenant FROM members)"),
        ("", "tenant = 1 OR id < 1510"),
        (by_id, BY_SETTING),
    ];
    for (number, (partitioning, policy)) in cases.into_iter().enumerate() {
        let schemas = [format!("one{number}"), format!("other{number}")];
        create_notes(&mut db, &schemas[0], partitioning, policy, "secret");
        create_notes(&mut db, &schemas[1], partitioning, policy, "CASE WHEN id % 2 = 0 THEN 77 ELSE id END");
        // PostgreSQL itself reads the ends of an index, and so shows a little.
        db.run("SET livesample.planner = off");
        let stock = schemas.each_ref().map(|schema| observed(&mut db, schema, "member"));
        db.run("RESET livesample.planner");
        let ours = schemas.each_ref().map(|schema| observed(&mut db, schema, "member"));
        let alike: Vec<usize> = (0..PROBES.len()).filter(|&at| stock[0][at] == stock[1][at]).collect();
        assert!(alike.len() >= PROBES.len() - 2, "{policy}: {alike:?}");
        for at in alike {
            assert!(ours[0][at] == ours[1][at], "{policy}\n{}\n\n{}", ours[0][at], ours[1][at]);
        }
        assert_ne!(observed(&mut db, &schemas[0], "postgres")[2], observed(&mut db, &schemas[1], "postgres")[2]);
    }
}

#[test]
fn the_visible_rows_are_estimated() {
    let (_cluster, mut db) = tenant_server();
    create_notes(&mut db, "app", "", BY_SETTING, "77");
    db.run("SET ROLE member");
    for query in [
        "SELECT * FROM notes WHERE secret = copy",
        "SELECT * FROM notes WHERE secret % 2 = 1 AND copy % 2 = 1",
        "SELECT * FROM notes JOIN numbers ON n = id WHERE secret + 0 = copy",
        "SELECT * FROM (SELECT DISTINCT secret + copy, id % 10 FROM notes) d ORDER BY 1",
    ] {
        assert_corrected(&mut db, query, 1.5);
    }
}

#[test]
fn a_policy_s_column_need_not_be_readable() {
    let (_cluster, mut db) = tenant_server();
    create_notes(&mut db, "app", "", BY_SETTING, "77");
    db.run("REVOKE SELECT ON notes FROM member; GRANT SELECT (secret, copy) ON notes TO member; SET ROLE member");
    assert_corrected(&mut db, "SELECT secret FROM notes WHERE secret < 3 AND copy < 3", 1.0);
}

#[test]
fn a_cached_plan_is_not_reused_for_another_tenant() {
    let (_cluster, mut db) = tenant_server();
    create_notes(&mut db, "app", "", BY_SETTING, "secret");
    db.run("SET ROLE member; PREPARE q AS SELECT * FROM notes WHERE secret < 3 AND copy < 3");
    for (tenant, rows) in [(1, 450.0), (7, 741.0), (1, 450.0)] {
        db.run(&format!("SET app.tenant = {tenant}"));
        assert_eq!(db.estimate("EXECUTE q"), rows, "tenant {tenant}");
        db.run("EXECUTE q");
    }
}

#[test]
fn a_user_s_function_is_shown_no_hidden_row() {
    let (_cluster, mut db) = tenant_server();
    create_notes(&mut db, "app", "", BY_SETTING, "77");
    db.run(
        "CREATE FUNCTION keep(int) RETURNS bool STABLE COST 0.0001 LANGUAGE plpgsql
         AS 'BEGIN PERFORM pg_advisory_lock($1); RETURN true; END';
         SET livesample.user_functions = on; SET ROLE member",
    );
    for query in [
        "SELECT * FROM notes WHERE keep(secret)",
        "SELECT * FROM notes WHERE tenant = 7 AND keep(secret)",
        "SELECT * FROM numbers JOIN notes ON id = n + 1000 AND keep(secret + 0 * n)",
        "SELECT * FROM (SELECT DISTINCT keep(secret) FROM notes) d ORDER BY 1",
    ] {
        db.plan(query);
    }
    let seen: Vec<i32> = db.column("SELECT objid::int FROM pg_locks WHERE locktype = 'advisory' ORDER BY 1");
    assert!(!seen.is_empty() && !seen.contains(&77), "{seen:?}");
}
