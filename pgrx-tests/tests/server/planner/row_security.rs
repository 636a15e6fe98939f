//! Under row-level security the estimates are of the rows that the user may see, and of no others.

use super::*;
use crate::fixtures::*;

const BY_MEMBERSHIP: &str = "tenant IN (SELECT tenant FROM members WHERE name = current_user)";
const BY_SETTING: &str = "tenant = current_setting('app.tenant')::int";

/// Tenant 1 has 1,500 rows, tenant 2 has 30, and tenant 7 the rest. The sample holds all of them, so that nothing differs
/// by the luck of the draw.
fn create_notes(db: &mut Session, schema: &str, partitioning: &str, policy: &str) {
    db.run(&format!(
        "CREATE SCHEMA {schema}; SET search_path = {schema}, public; GRANT USAGE ON SCHEMA {schema} TO member;
         CREATE TABLE notes (id int, tenant int, secret int, copy int) {partitioning};
         INSERT INTO notes SELECT g, CASE WHEN g <= 1500 THEN 1 WHEN g <= 1530 THEN 2 ELSE 7 END, g % 10, g % 10
             FROM generate_series(1, 4000) g;
         CREATE TABLE numbers AS SELECT g AS n FROM generate_series(1, 1000) g; 
         CREATE TABLE members AS SELECT * FROM (VALUES (1, 'member'), (7, 'other')) m (tenant, name);
         CREATE INDEX ON notes (secret) WITH (deduplicate_items = off);
         CREATE INDEX ON notes (tenant, secret) WITH (deduplicate_items = off); ANALYZE notes, numbers, members;
         SELECT sample_enable_all('{schema}');
         ALTER TABLE notes ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON notes USING ({policy});
         GRANT SELECT, UPDATE ON ALL TABLES IN SCHEMA {schema} TO member"
    ));
    hide(db, "77");
}

/// Changes the secrets of tenant 7, unknown to ANALYZE.
fn hide(db: &mut Session, secret: &str) {
    db.run(&format!("UPDATE notes SET secret = {secret} WHERE tenant = 7"));
    compact(db, "notes", 23);
}

fn tenant_server() -> (livesample_tests::Cluster, Session) {
    let (cluster, mut db) = seeded_server(&["autovacuum = off", "app.tenant = 1"]);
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
fn observed(db: &mut Session, planner: &str) -> Vec<String> {
    db.run(&format!("SET ROLE member; SET livesample.planner = {planner}"));
    let mut once = |query: &str| {
        let plan = db.column::<String>(&format!("EXPLAIN {query}")).join("\n");
        format!("{query}\n{plan}\n{}", explained(db, query))
    };
    // On a busy machine a clause can seem slow, and is then evaluated on fewer rows. That does not repeat itself.
    let observe = |query| {
        let mut seen = Vec::new();
        loop {
            let next = once(query);
            if seen.contains(&next) {
                return next;
            }
            seen.push(next);
        }
    };
    let observed = PROBES.map(observe).into();
    db.run("RESET ROLE; RESET livesample.planner");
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
        ("", "tenant < 2"),
        ("", "tenant = ANY (ARRAY[1, current_setting('app.tenant')::int])"),
        ("", "tenant = (SELECT current_setting('app.tenant')::int)"),
        ("", BY_MEMBERSHIP),
        // Sub-selects whose rows could only be guessed.
        ("", "tenant IN (SELECT tenant FROM members WHERE name = 'member' OR random() < 0)"),
        ("", "tenant = 1 OR tenant IN (SELECT tenant FROM members WHERE current_user = 'other')"),
        ("", "tenant NOT IN (SELECT n - 600 FROM numbers WHERE n = 607 + 0 * random())"),
        ("", "tenant <= (SELECT min(n) FROM numbers)"),
        ("", "tenant = 1 OR id < 1510"),
        (by_id, BY_SETTING),
    ];
    for (number, (partitioning, policy)) in cases.into_iter().enumerate() {
        create_notes(&mut db, &format!("case{number}"), partitioning, policy);
        let mut stock = Vec::new();
        let mut ours = Vec::new();
        let mut owners = Vec::new();
        for secret in ["id % 10", "CASE WHEN id % 2 = 0 THEN 77 ELSE id END"] {
            hide(&mut db, secret);
            stock.push(observed(&mut db, "off"));
            ours.push(observed(&mut db, "on"));
            owners.push(db.estimate(PROBES[2]));
        }
        // PostgreSQL itself reads the ends of an index, and so shows a little.
        let alike: Vec<usize> = (0..PROBES.len()).filter(|&at| stock[0][at] == stock[1][at]).collect();
        assert!(alike.len() >= PROBES.len() - 2, "{policy}: {alike:?}");
        for at in alike {
            assert!(ours[0][at] == ours[1][at], "{policy}\n{}\n\n{}", ours[0][at], ours[1][at]);
        }
        assert_ne!(owners[0], owners[1]);
    }
}

#[test]
fn the_visible_rows_are_estimated() {
    let (_cluster, mut db) = tenant_server();
    create_notes(&mut db, "app", "", BY_SETTING);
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
fn the_rows_examined_are_not_told() {
    let (_cluster, mut db) = tenant_server();
    create_notes(&mut db, "app", "", BY_SETTING);
    db.run("SET ROLE member");
    let line = "SELECT concat_ws(' ', source, hits, examined) FROM sample_explain('SELECT * FROM notes WHERE secret < 3 AND copy < 3')";
    assert_eq!(db.value::<String>(line), "sample");
}

#[test]
fn a_policy_may_list_the_user_s_tenants_by_a_sub_select() {
    let (_cluster, mut db) = tenant_server();
    create_notes(&mut db, "app", "", BY_MEMBERSHIP);
    db.run("SET ROLE member");
    assert_corrected(&mut db, "SELECT * FROM notes WHERE secret < 3 AND copy < 3", 1.5);
}

#[test]
fn a_policy_s_column_need_not_be_readable() {
    let (_cluster, mut db) = tenant_server();
    create_notes(&mut db, "app", "", BY_SETTING);
    db.run("REVOKE SELECT ON notes FROM member; GRANT SELECT (secret, copy) ON notes TO member; SET ROLE member");
    assert_corrected(&mut db, "SELECT secret FROM notes WHERE secret < 3 AND copy < 3", 1.0);
}

#[test]
fn a_cached_plan_is_not_reused_for_another_tenant() {
    let (_cluster, mut db) = tenant_server();
    create_notes(&mut db, "app", "", BY_SETTING);
    hide(&mut db, "id % 10");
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
    create_notes(&mut db, "app", "", BY_SETTING);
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
