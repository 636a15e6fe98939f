//! Someone else's function in the extension's schema is never run in the place of ours.

use livesample_tests::{Fleet, Session, SqlState, add_orders};

use crate::fixtures::*;

/// Overloads for the very types of `orders`, by a role that is no superuser. Each fails with P0001 if it is run.
const OVERLOADS: &str = "
    CREATE ROLE squatter; GRANT CREATE ON SCHEMA public TO squatter; SET LOCAL ROLE squatter;
    CREATE FUNCTION sample_rows(orders) RETURNS SETOF orders LANGUAGE plpgsql AS $$BEGIN RAISE 'run'; END$$;
    CREATE FUNCTION livesample_winners(orders, int8, int) RETURNS SETOF orders LANGUAGE plpgsql AS $$BEGIN RAISE 'run'; END$$;
    CREATE FUNCTION livesample_summary(float8, float8) RETURNS bytea LANGUAGE plpgsql AS $$BEGIN RAISE 'run'; END$$;
    CREATE FUNCTION livesample_exact_rows(orders, anyenum, anyenum) RETURNS SETOF orders
        LANGUAGE plpgsql AS $$BEGIN RAISE 'run'; END$$;
    CREATE FUNCTION livesample_exact_winners(orders, int8, int, anyelement, anyelement) RETURNS SETOF orders
        LANGUAGE plpgsql AS $$BEGIN RAISE 'run'; END$$;
    CREATE FUNCTION livesample_exact_summary(float8, float8, anyelement, anyelement) RETURNS bytea
        LANGUAGE plpgsql AS $$BEGIN RAISE 'run'; END$$";

/// Queries that are true, and that call functions for any type both here and on the shard.
const CALLS: [&str; 3] = [
    "SELECT sample_selectivity('orders', 'city >= (SELECT 0)') = 1",
    "SELECT count(*) = 5 FROM sample_weighted_rows(NULL::orders, 'total', 5)",
    "SELECT value = 96 FROM sample_table_quantiles('orders', 'total', '{1}')",
];

fn install(db: &mut Session, version: &str) {
    db.run(&format!("DROP EXTENSION pg_livesample; CREATE EXTENSION pg_livesample VERSION '{version}'"));
}

#[track_caller]
fn assert_true(db: &mut Session, queries: &[&str]) {
    queries.iter().for_each(|query| assert!(db.value::<bool>(query), "{query}"));
}

#[test]
fn on_a_coordinator_and_on_its_shard() {
    let fleet = Fleet::start(&[500], &[]);
    fleet.shards[0].run(OVERLOADS);
    fleet.coordinator.connect().run(OVERLOADS);
    let mut db = fleet.connect();
    db.run("CREATE TABLE here PARTITION OF orders FOR VALUES IN (9)");
    db.run(&add_orders(9, 1, 100).replace("INTO orders", "INTO here"));
    db.run("SELECT sample_enable('orders')");
    assert_true(&mut db, &CALLS);

    let exact =
        "CREATE FUNCTION livesample_exact_rows(orders, livesample_exact, livesample_exact) RETURNS int RETURN 1";
    db.fails(exact, SqlState::INSUFFICIENT_PRIVILEGE);
}

#[test]
fn a_shard_with_the_sql_of_an_earlier_release_refuses_instead() {
    let fleet = Fleet::start(&[500], &[]);
    let mut shard = fleet.shards[0].cluster.connect();
    let mut db = fleet.connect();
    install(&mut shard, "0.2.0");
    shard.run("SELECT sample_enable('orders')");
    db.run("SELECT sample_enable('orders')");
    assert_true(&mut db, &CALLS);
    assert_true(&mut shard, &CALLS);

    shard.run(OVERLOADS);
    for query in ["SELECT sample_rebuild('orders')", CALLS[1], CALLS[2]] {
        db.refuses(query, SqlState::AMBIGUOUS_FUNCTION);
    }
    shard.fails(CALLS[0], SqlState::AMBIGUOUS_FUNCTION);
    shard.fails(CALLS[2], SqlState::AMBIGUOUS_FUNCTION);

    // Here the overload is the only function of its name.
    install(&mut shard, "0.1.0");
    assert!(db.refuses(CALLS[2], SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE).contains("UPDATE"));
}

#[test]
fn the_triggers_are_made_whatever_else_has_their_functions_names() {
    let (_cluster, mut db) = server(&[]);
    db.run("CREATE FUNCTION livesample_inserted(oid, tid, int DEFAULT 0) RETURNS bool LANGUAGE plpgsql AS $$BEGIN RAISE 'run'; END$$");
    create_sampled(&mut db, "t", 100, 10);
    db.run("COPY t FROM PROGRAM 'echo 0,0' CSV");
    assert_follows_writes(&mut db, "t");
}

#[test]
fn the_update_needs_no_grants_where_default_privileges_withhold_execute() {
    let (_cluster, mut db) = server(&[]);
    db.run(
        "DROP EXTENSION pg_livesample; CREATE EXTENSION pg_livesample VERSION '0.2.0'; CREATE ROLE plain;
         ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC; ALTER EXTENSION pg_livesample UPDATE",
    );
    let allowed = "SELECT has_function_privilege('plain', ('livesample_exact_' || twin)::regproc, 'EXECUTE')
                   FROM unnest('{rows, summary, winners}'::text[]) twin";
    assert_eq!(db.column::<bool>(allowed), [true; 3]);
}
