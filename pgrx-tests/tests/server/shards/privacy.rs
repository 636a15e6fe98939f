//! Who gets to see what was fetched through the owner's user mapping.

use livesample_tests::SqlState;

use super::*;

const READS: [&str; 6] = [
    "SELECT sample_rows(NULL::orders)",
    "SELECT sample_count('orders')",
    "SELECT sample_selectivity('orders', 'id = 1')",
    "SELECT sample_distinct('orders', 'id')",
    "SELECT sample_estimate('SELECT sum(total) FROM orders')",
    "SELECT sample_weighted_rows(NULL::orders, 'total', 1)",
];

fn guest(fleet: &Fleet) -> Session {
    let mut db = fleet.coordinator.connect();
    db.run("CREATE ROLE guest; GRANT SELECT ON orders, orders_0 TO guest; SET ROLE guest");
    db
}

#[track_caller]
fn assert_sees_nothing(db: &mut Session, code: SqlState) {
    READS.iter().for_each(|read| _ = db.refuses(read, code.clone()));
    assert_eq!(db.estimate(CORRELATED), stock_estimate(db, CORRELATED));
    assert!(db.status::<bool>("orders", "row_count IS NULL"));
}

#[test]
fn rows_are_shown_only_to_those_whose_own_mapping_reads_them() {
    let (fleet, mut owner) = sampled_fleet(&[1000]);
    let mut db = guest(&fleet);
    let mut admin = fleet.coordinator.connect();
    let shard = &fleet.shards[0];
    assert_sees_nothing(&mut db, SqlState::UNDEFINED_OBJECT);
    owner.run("CREATE VIEW owners_orders AS TABLE orders; GRANT SELECT ON owners_orders TO guest");
    assert_eq!(db.estimate(&CORRELATED.replace("orders", "owners_orders")), 50.0);

    admin.run("CREATE USER MAPPING FOR guest SERVER shard0 OPTIONS (user 'app', password 'a guess')");
    assert_sees_nothing(&mut db, SqlState::FDW_ERROR);
    shard.run("CREATE ROLE guest LOGIN PASSWORD 'a guess'");
    admin.run("ALTER USER MAPPING FOR guest SERVER shard0 OPTIONS (SET user 'guest')");
    assert_sees_nothing(&mut db, SqlState::INSUFFICIENT_PRIVILEGE);
    shard.run("GRANT SELECT ON orders TO guest; ALTER TABLE orders ENABLE ROW LEVEL SECURITY");
    assert_sees_nothing(&mut db, SqlState::INSUFFICIENT_PRIVILEGE);
    shard.run("ALTER TABLE orders DISABLE ROW LEVEL SECURITY");
    READS.iter().for_each(|read| db.run(read));
    assert_eq!(selectivity(&mut db, "orders", "city = 7"), Some(0.05));
    assert_eq!(db.estimate(CORRELATED), stock_estimate(&mut db, CORRELATED));

    admin.run("ALTER USER MAPPING FOR guest SERVER shard0 OPTIONS (SET user 'app', SET password 'secret')");
    assert_eq!(db.estimate(CORRELATED), 50.0);
    assert_eq!(db.status::<i64>("orders", "row_count"), 1000);

    // What the owner may no longer read is dropped at the next poll.
    shard.run("ALTER TABLE orders OWNER TO postgres");
    wait_for_status(&mut owner, "orders", "shard_error LIKE '%denies access%'");
    assert_sees_nothing(&mut owner, SqlState::INSUFFICIENT_PRIVILEGE);
    shard.run("ALTER TABLE orders OWNER TO app");
    wait_for_status(&mut owner, "orders", "state = 'live'");
    shard.run("ALTER ROLE app PASSWORD 'another'");
    wait_for_status(&mut owner, "orders", "shard_error LIKE '%password authentication failed%'");
    assert_sees_nothing(&mut owner, SqlState::FDW_ERROR);
}

#[test]
fn only_those_whom_postgres_fdw_lets_connect_without_a_password_do() {
    let (fleet, mut owner) = fleet(&[1000], &QUICK);
    let mut db = guest(&fleet);
    let mut admin = fleet.coordinator.connect();
    let refused = SqlState::S_R_E_PROHIBITED_SQL_STATEMENT_ATTEMPTED;
    // On its own socket the shard trusts everyone.
    admin.run(&format!(
        "ALTER SERVER shard0 OPTIONS (SET host '{}'); DROP USER MAPPING FOR app SERVER shard0;
         CREATE USER MAPPING FOR PUBLIC SERVER shard0 OPTIONS (user 'app')",
        fleet.shards[0].cluster.directory().display()
    ));
    for change in ["SET user 'app'", "ADD password 'never asked for'"] {
        admin.run(&format!("ALTER USER MAPPING FOR PUBLIC SERVER shard0 OPTIONS ({change})"));
        owner.fails("TABLE orders", refused.clone());
        owner.refuses("SELECT sample_enable('orders')", refused.clone());
        admin.refuses("SELECT sample_enable('orders')", refused.clone());
    }

    admin.run("ALTER FOREIGN TABLE orders_0 OWNER TO postgres; SELECT sample_enable('orders')");
    assert_eq!(admin.estimate(CORRELATED), 50.0);
    assert_sees_nothing(&mut db, refused);
    admin.run("ALTER FOREIGN TABLE orders_0 OWNER TO app");
    wait_for_status(&mut admin, "orders", "shard_error LIKE '%must be reached with a password%'");
    admin.run("ALTER USER MAPPING FOR PUBLIC SERVER shard0 OPTIONS (password_required 'false')");
    wait_for_status(&mut db, "orders", "state = 'live'");
    assert_eq!(db.estimate(CORRELATED), 50.0);
}

#[test]
fn the_poller_checks_a_domain_as_the_owner_of_the_table() {
    let (_fleet, mut db) = sampled_fleet(&[10]);
    db.run(
        "CREATE FUNCTION tell(int) RETURNS bool LANGUAGE plpgsql AS $$BEGIN RAISE 'run by %', current_user; END$$;
         CREATE DOMAIN telling AS int CHECK (public.tell(VALUE)); ALTER TABLE orders ALTER city TYPE telling",
    );
    wait_for_status(&mut db, "orders_0", "shard_error = 'run by app'");
}
