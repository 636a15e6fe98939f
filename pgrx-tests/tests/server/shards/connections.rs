//! How shards are connected to, and that no connection outlives the right to it.

use std::net::{Ipv4Addr, TcpListener};

use livesample_tests::output_of;

use super::*;

#[test]
fn the_poller_heeds_nologin_and_lets_a_shard_drop_its_database_and_shut_down() {
    let (fleet, mut db) = sampled_fleet(&[100]);
    let shard = &fleet.shards[0];
    shard.run("ALTER ROLE app NOLOGIN");
    wait_for_status(&mut db, "orders", "shard_error LIKE '%not permitted to log in%' AND row_count IS NULL");
    shard.run("ALTER ROLE app LOGIN");
    wait_for_status(&mut db, "orders", "state = 'live'");

    shard.cluster.connect_to("template1").run("CREATE DATABASE other TEMPLATE postgres");
    db.run("ALTER SERVER shard0 OPTIONS (SET dbname 'other')");
    wait_for_status(&mut db, "orders", "state = 'live' AND recompressions > 2");
    shard.run("DROP DATABASE other");
    wait_for_status(&mut db, "orders", "shard_error LIKE '%does not exist%' AND row_count IS NULL");

    db.run("ALTER SERVER shard0 OPTIONS (SET dbname 'postgres')");
    wait_for_status(&mut db, "orders", "state = 'live'");
    let mut pg_ctl = shard.cluster.program("pg_ctl");
    output_of(pg_ctl.args(["stop", "--mode=smart", "--timeout=20", "--pgdata"]).arg(shard.cluster.data()));
}

#[test]
fn a_list_of_hosts_is_tried_in_turn() {
    let (fleet, mut db) = fleet(&[100], &[QUICK[0], "livesample.shard_timeout = 5min"]);
    // It takes connections into its backlog, and never answers.
    let hung = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let ports = format!("{},{}", hung.local_addr().unwrap().port(), fleet.shards[0].port);
    db.run(&format!(
        "ALTER SERVER shard0 OPTIONS (SET host '127.0.0.1,127.0.0.1', SET port '{ports}', ADD connect_timeout '2');
         SET statement_timeout = '1min'"
    ));
    db.run("SELECT sample_enable('orders')");
    assert_eq!(count(&mut db, "orders"), 100);
    wait_for_status(&mut db, "orders", "shard_age < now() - drawn_at - interval '1 s'");

    // The first host's being down does not excuse the second one's refusal.
    let empty = fleet.coordinator.directory().join("no socket here");
    db.run(&format!("ALTER SERVER shard0 OPTIONS (SET host '{},127.0.0.1')", empty.display()));
    db.run("SELECT sample_rebuild('orders')");
    fleet.shards[0].run("ALTER ROLE app PASSWORD 'another'");
    wait_for_status(&mut db, "orders", "shard_error LIKE '%password authentication failed%' AND row_count IS NULL");
}

#[test]
fn the_application_name_is_expanded_as_by_postgres_fdw() {
    let (fleet, mut db) = fleet(&[1], &[]);
    fleet.shards[0].run("ALTER SYSTEM SET log_connections = on");
    fleet.shards[0].run("SELECT pg_reload_conf()");
    db.run("ALTER SERVER shard0 OPTIONS (application_name '%d/%u/%p/%c/%%'); TABLE orders");
    let mut shard = fleet.shards[0].cluster.connect();
    let name: String = shard.value("SELECT application_name FROM pg_stat_activity WHERE usename = 'app'");
    let logins = || fleet.shards[0].cluster.log().matches(&format!("application_name={name}")).count();
    let before = logins();
    db.run("SELECT sample_weighted_rows(NULL::orders, 'total', 1)");
    assert_eq!(logins(), before + 1, "{name}");
}

/// The shard is its own coordinator here, as only it asks for passwords.
#[test]
fn scram_keys_are_passed_through_only_with_pg18() {
    let shard = livesample_tests::Shard::start();
    shard.run("SELECT sample_enable('orders')");
    shard.run(&format!(
        "{}; CREATE EXTENSION postgres_fdw; CREATE ROLE guest LOGIN PASSWORD 'other';
         CREATE SERVER own FOREIGN DATA WRAPPER postgres_fdw
             OPTIONS (host '127.0.0.1', port '{}', dbname 'postgres', use_scram_passthrough 'true');
         CREATE USER MAPPING FOR PUBLIC SERVER own OPTIONS (user 'app');
         CREATE FOREIGN TABLE far (id int) SERVER own OPTIONS (table_name 'orders');
         ALTER FOREIGN TABLE far OWNER TO app; GRANT SELECT ON far TO guest",
        livesample_tests::add_orders(0, 1, 100),
        shard.port
    ));
    let log_in = |credentials: &str| {
        postgres::Client::connect(
            &format!("host=127.0.0.1 port={} dbname=postgres {credentials}", shard.port),
            postgres::NoTls,
        )
        .unwrap()
    };
    let mut app = log_in("user=app password=secret");
    app.batch_execute("SELECT sample_enable('far')").unwrap();
    let same = "SELECT count(*) FROM (SELECT * FROM sample_rows(NULL::far) INTERSECT TABLE far) r";
    assert_eq!(app.query_one(same, &[]).unwrap().get::<_, i64>(0), 100);
    wait_for_status(&mut shard.cluster.connect(), "far", "shard_error LIKE '%SCRAM pass-through%'");

    let mut guest = log_in("user=guest password=other");
    for read in ["TABLE far", "SELECT sample_rows(NULL::far)"] {
        let error = guest.batch_execute(read).unwrap_err();
        assert!(format!("{error:?}").contains("password authentication failed"), "{error:?}");
    }
}
