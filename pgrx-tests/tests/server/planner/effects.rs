//! Planning sends no message, takes no lock and runs no user's code that PostgreSQL's own planning would not.

use super::*;
use crate::fixtures::*;

/// Each call of `trace` leaves a lock, which outlasts a rollback and cannot be silenced.
pub const TRACE: &str = "
    CREATE FUNCTION trace() RETURNS bool LANGUAGE plpgsql
    AS 'BEGIN PERFORM pg_advisory_lock((random() * 1e15)::bigint); RAISE NOTICE ''traced''; RETURN true; END'";

#[derive(Debug, PartialEq)]
pub struct Effects {
    pub messages: usize,
    pub calls: i64,
    locks: Vec<String>,
}

/// What planning leaves behind. A transaction ID would show as a lock.
#[track_caller]
pub fn effects(db: &mut Session, planner: &str, query: &str) -> Effects {
    const OWN_LOCKS: &str = "pg_locks WHERE pid = pg_backend_pid()";
    db.run(&format!("SELECT pg_advisory_unlock_all(); BEGIN; SET LOCAL livesample.planner = {planner}"));
    db.take_notices();
    db.plan(query);
    let effects = Effects {
        messages: db.take_notices().len(),
        calls: db.value(&format!("SELECT count(*) FROM {OWN_LOCKS} AND locktype = 'advisory'")),
        locks: db.column(&format!(
            "SELECT concat_ws(' ', locktype, relation::regclass, mode) FROM {OWN_LOCKS} AND locktype <> 'advisory' ORDER BY 1"
        )),
    };
    db.run("ROLLBACK");
    effects
}

/// Puts each condition on `t a` where a scan, a join and a grouping would evaluate it. Beside it is a filter that
/// PostgreSQL misjudges, so that the paths are made twice.
#[track_caller]
fn assert_no_effect(db: &mut Session, conditions: &[&str]) {
    for condition in conditions {
        let join = "t a JOIN t b ON b.id = a.id WHERE b.v % 2 = 0 AND a.v % 2 = 0";
        for query in [
            format!("SELECT * FROM t a WHERE a.v % 2 = 0 AND {condition}"),
            format!("SELECT * FROM t a WHERE a.v % 2 = 0 AND {condition} ORDER BY id LIMIT 3"),
            format!("SELECT * FROM {join} AND {condition}"),
            format!("SELECT * FROM {join} AND ({condition} OR b.v = 2)"),
            format!("SELECT * FROM (SELECT count(*) FROM t a GROUP BY {condition}, a.v) g ORDER BY 1"),
        ] {
            assert_eq!(effects(db, "on", &query), effects(db, "off", &query), "{query}");
        }
    }
}

fn traced_server() -> (livesample_tests::Cluster, Session) {
    let (cluster, mut db) = seeded_server(&["autovacuum = off"]);
    create_sampled(&mut db, "t", 5000, 500);
    db.run(TRACE);
    db.run("ANALYZE t");
    (cluster, db)
}

#[test]
fn a_domain_s_check_is_not_run_whichever_function_makes_the_value() {
    let (_cluster, mut db) = traced_server();
    db.run(
        "CREATE DOMAIN traced AS int CHECK (trace()); CREATE TYPE holder AS (n traced); CREATE TYPE nest AS (h holder[]);
         CREATE TYPE span AS RANGE (subtype = traced); CREATE EXTENSION hstore",
    );
    assert_no_effect(
        &mut db,
        &[
            "a.v::traced > 1",
            "ARRAY[a.v]::traced[] IS NOT NULL",
            "('{' || a.v || '}')::traced[] IS NULL",
            "(('(' || a.v || ')')::holder).n > 1",
            "isempty(('[0,' || a.v || ']')::span)",
            "(json_populate_record(NULL::holder, json_build_object('n', a.v))).n > 1",
            "(populate_record(NULL::holder, hstore('n', a.v::text))).n > 1",
            "jsonb_populate_record(NULL::nest, ('{\"h\": [{\"n\": ' || a.v || '}]}')::jsonb) IS NULL",
            "record_in(textout('(' || a.v || ')'), 'holder'::regtype, -1) IS NULL",
            "array_in(textout('{' || a.v || '}'), 'traced'::regtype, -1) IS NULL",
        ],
    );
}

#[test]
fn a_user_s_cast_operator_or_function_is_not_run() {
    let (_cluster, mut db) = traced_server();
    db.run(
        "CREATE TYPE mood AS ENUM ('0', '1'); CREATE TYPE boxed AS (n int);
         CREATE FUNCTION shown(mood) RETURNS json IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN to_json(trace()); END';
         CREATE CAST (mood AS json) WITH FUNCTION shown(mood);
         CREATE FUNCTION box_up(int) RETURNS boxed IMMUTABLE LANGUAGE plpgsql AS 'BEGIN PERFORM trace(); RETURN ROW($1); END';
         CREATE CAST (int AS boxed) WITH FUNCTION box_up(int);
         CREATE FUNCTION same(int, int) RETURNS bool IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN trace() AND $1 = $2; END';
         CREATE OPERATOR === (leftarg = int, rightarg = int, function = same, restrict = eqsel, join = eqjoinsel);
         CREATE FUNCTION limit_of(int) RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN PERFORM trace(); RETURN $1; END'",
    );
    assert_no_effect(
        &mut db,
        &[
            "to_jsonb((a.v % 2)::text::mood) = 'true'",
            "(a.v::boxed).n = 2",
            "a.v === 2",
            "a.v === ANY ('{2, 4}')",
            "a.id < limit_of(4000)",
            "limit_of(4000) > a.id",
            "a.id BETWEEN limit_of(10) AND 4000",
            "a.v = (SELECT limit_of(2))",
        ],
    );
    let join = "SELECT * FROM t a JOIN t b ON b.v === a.v AND b.id = a.id WHERE a.v % 2 = 0";
    assert_eq!(effects(&mut db, "on", join), effects(&mut db, "off", join));
}

#[test]
fn a_user_s_operator_class_is_not_run() {
    let (_cluster, mut db) = traced_server();
    db.run(
        "CREATE FUNCTION compare(int, int) RETURNS int IMMUTABLE LANGUAGE plpgsql
         AS 'BEGIN IF current_setting(''test.traced'', true) = ''on'' THEN PERFORM trace(); END IF; RETURN btint4cmp($1, $2); END';
         CREATE OPERATOR CLASS traced FOR TYPE int USING btree
         AS OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >, FUNCTION 1 compare(int, int);
         ALTER TABLE t DROP CONSTRAINT t_pkey; CREATE INDEX ON t (id traced);
         SELECT * FROM t WHERE id = 1; SET test.traced = on",
    );
    assert_no_effect(&mut db, &["a.id = 8", "a.id < 20", "a.id IN (2, 4000)"]);
    db.run("SELECT pg_advisory_unlock_all(); SELECT * FROM t WHERE id = 1");
    assert!(!db.take_notices().is_empty(), "a scan of the index does run it");
}

#[test]
fn built_in_functions_send_no_message_and_take_no_lock_or_transaction_id() {
    let (_cluster, mut db) = traced_server();
    db.run("CREATE TABLE other0 (); CREATE VIEW other1 AS SELECT trace(); CREATE SEQUENCE counter");
    assert_no_effect(
        &mut db,
        &[
            "numnode(plainto_tsquery('english', repeat('the ', a.v))) = 0",
            "length(to_tsvector('simple', repeat('x', 2048 + a.v))) = 0",
            "('postgres=r' || repeat(' ', a.v))::aclitem IS NULL",
            "table_to_xml(('other' || a.v % 2)::regclass, true, true, '') IS NULL",
            "pg_get_viewdef('other1', a.v > 1) = ''",
            "pg_relation_size('other0') < a.v",
            "CASE WHEN a.v > 1 THEN txid_current() > 0 END",
            "CASE WHEN a.v > 1 THEN pg_current_xact_id() IS NULL END",
            "pg_try_advisory_lock(a.v)",
            "a.v < nextval('counter')",
        ],
    );
    assert!(!db.value::<bool>("SELECT is_called FROM counter"));
    assert_corrected(&mut db, "SELECT * FROM t WHERE numnode(plainto_tsquery('english', repeat('the ', v))) = 0", 1.1);
}

#[test]
fn a_pruned_partition_is_not_locked() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TABLE t (id int PRIMARY KEY, v int) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (3000); CREATE TABLE high PARTITION OF t DEFAULT;
         SELECT sample_enable('t', 500)",
    );
    db.run(&insert("t", 1, 6000));
    assert_no_effect(&mut db, &["a.id < 2000", "a.id = 5000"]);
}
