//! Quantiles and frequent values of a sharded table.

use livesample_core::frequent::ImportanceSampling;
use livesample_core::uniformity::{SUBSET_LIMIT, deviation};
use livesample_tests::{Meter, SqlState, Traffic, add_orders};

use super::*;

/// Two shards with rows and one without, and a local partition. Each of the three with rows has `rows` of them.
fn mixed_fleet(rows: u32) -> (Fleet, Session) {
    let (fleet, mut db) = fleet(&[rows, rows, 0], &[]);
    db.run("CREATE TABLE here PARTITION OF orders FOR VALUES IN (9); SELECT setseed(0.5)");
    db.run(&add_orders(9, 2 * rows + 1, 3 * rows).replace("INTO orders", "INTO here"));
    (fleet, db)
}

fn frequent(db: &mut Session, column: &str, k: u32) -> Vec<String> {
    db.column(&format!("SELECT concat_ws(' ', value, low, high) FROM sample_frequent('orders', '{column}', {k})"))
}

const LARGEST_ID: &str = "SELECT value FROM sample_table_quantiles('orders', 'id', '{1}')";

#[test]
fn quantiles_are_within_their_bounds_and_few_bytes_travel() {
    const RUNS: u64 = 20;
    let (fleet, mut db) = mixed_fleet(20_000);
    let meters = fleet.meters();
    let mut misses = |truth: &str| -> i64 {
        db.value(&format!(
            "SELECT count(*) FROM generate_series(1, {RUNS}) run,
                 sample_table_quantiles('orders', 'id', '{{0.1, 0.5, 0.9}}', 0.01 + 0 * run)
             WHERE abs(value - {truth}) > 600 OR {truth} NOT BETWEEN low AND high OR high - low > 2400"
        ))
    };
    assert_eq!(misses("60000 * fraction"), 0);
    let traffic: Traffic = meters.iter().map(Meter::take).sum();
    assert!(traffic.bytes < RUNS * 12_000, "{traffic:?}");
    // As if a tenth of one shard had been overlooked.
    assert!(misses("58000 * fraction") >= 2 * RUNS as i64);
}

#[test]
fn each_site_reports_a_value_independently_and_in_proportion_to_its_count() {
    const VALUES: u64 = 2000;
    const COUNT: u64 = 5;
    let (fleet, mut db) = mixed_fleet((VALUES * COUNT) as u32);
    let spread = format!("SET city = id % {VALUES}");
    fleet.shards.iter().for_each(|shard| shard.run(&format!("UPDATE orders {spread}")));
    db.run(&format!("UPDATE here {spread}"));
    let bounds: Vec<Vec<i64>> = db.column("SELECT ARRAY[low, high] FROM sample_frequent('orders', 'city', 9999)");
    assert!(bounds.iter().all(|bounds| (bounds[0]..=bounds[1]).contains(&(3 * COUNT as i64))));

    // `low` is the sum of the reports.
    let mut by_reports =
        [0, 1, 2, 3].map(|reports| bounds.iter().filter(|it| it[0] == reports * COUNT as i64).count() as u64);
    by_reports[0] = VALUES - bounds.len() as u64;
    let binomial = |p: f64| {
        let odds = [(1.0 - p).powi(3), 3.0 * p * (1.0 - p).powi(2), 3.0 * p * p * (1.0 - p), p.powi(3)];
        deviation(&by_reports.into_iter().zip(odds).collect::<Vec<_>>())
    };
    let chance = COUNT as f64 / ImportanceSampling::new(3 * VALUES * COUNT, 3, 0.001).threshold as f64;
    assert!(binomial(chance) < SUBSET_LIMIT, "{by_reports:?} at a chance of {chance}");
    assert!(binomial(0.85 * chance) > SUBSET_LIMIT, "a biased sampler passes too");
}

#[test]
fn frequent_values_are_exact_and_rare_ones_stay_on_their_shards() {
    let (fleet, mut db) = mixed_fleet(20_000);
    let change = "SET note = CASE id % 10 WHEN 0 THEN NULL WHEN 3 THEN 'b' ELSE 'it''s' END WHERE id % 10 < 4";
    fleet.shards.iter().for_each(|shard| shard.run(&format!("UPDATE orders {change}")));
    db.run(&format!("UPDATE here {change}"));
    let meters = fleet.meters();
    assert_eq!(frequent(&mut db, "note", 2), ["it's 12000 12000", "b 6000 6000"]);
    let traffic: Traffic = meters.iter().map(Meter::take).sum();
    assert!(traffic.bytes < 60_000, "{traffic:?}");
}

#[test]
fn values_are_those_that_a_query_through_postgres_fdw_would_see() {
    let (fleet, mut db) = fleet(&[100, 100], &[]);
    let alter = |db: &mut Session, remote: &str, local: &str| {
        fleet.shards.iter().for_each(|shard| shard.run(&format!("ALTER TABLE orders {remote}")));
        db.run(&format!("ALTER TABLE orders {local}"));
    };
    db.run("BEGIN; INSERT INTO orders (shard, id, city) VALUES (0, 777, 19)");
    assert_eq!(db.value::<f64>(LARGEST_ID), 777.0);
    assert_eq!(frequent(&mut db, "city", 1), ["19 11 11"]);
    db.run("ROLLBACK");

    alter(&mut db, "ALTER total TYPE numeric USING round(1, shard)", "ALTER total TYPE numeric");
    assert_eq!(db.value::<i64>("SELECT low FROM sample_frequent('orders', 'total')"), 200);
    alter(&mut db, "ALTER total TYPE numeric USING id / 1000.0", "ALTER total TYPE numeric(5, 0)");
    assert_eq!(frequent(&mut db, "total", 2), ["0 200 200"]);
    assert_eq!(db.value::<f64>("SELECT value FROM sample_table_quantiles('orders', 'total', '{1}')"), 0.0);

    db.run("CREATE TYPE parity AS ENUM ('odd', 'even')");
    alter(&mut db, "ALTER note TYPE text USING (ARRAY['even', 'odd'])[id % 2 + 1]", "DROP note, ADD note parity");
    assert_eq!(frequent(&mut db, "note", 9), ["odd 100 100", "even 100 100"]);

    fleet.shards[0].run("ALTER TABLE orders RENAME id TO \"Key\"; ALTER TABLE orders ALTER \"Key\" TYPE int8");
    db.run("ALTER FOREIGN TABLE orders_0 ALTER id OPTIONS (column_name 'Key')");
    assert_eq!(db.value::<f64>(LARGEST_ID), 200.0);
    fleet.shards[0].run("UPDATE orders SET \"Key\" = 1e10");
    db.refuses(LARGEST_ID, SqlState::NUMERIC_VALUE_OUT_OF_RANGE);
}

#[test]
fn the_parents_privileges_and_policies_apply_and_so_do_the_shards() {
    let (fleet, mut owner) = mixed_fleet(100);
    let mut db = fleet.coordinator.connect();
    db.run("CREATE ROLE guest; CREATE SCHEMA closed; ALTER TABLE here SET SCHEMA closed");
    db.run("ALTER TABLE closed.here ENABLE ROW LEVEL SECURITY; GRANT SELECT (id, country) ON orders TO guest");
    db.run("SET ROLE guest");
    db.refuses(LARGEST_ID, SqlState::UNDEFINED_OBJECT);
    for (number, shard) in fleet.shards.iter().enumerate() {
        shard.run("CREATE ROLE guest LOGIN PASSWORD 'word'");
        let mapping =
            format!("CREATE USER MAPPING FOR guest SERVER shard{number} OPTIONS (user 'guest', password 'word')");
        owner.run(&mapping);
    }
    db.refuses(LARGEST_ID, SqlState::INSUFFICIENT_PRIVILEGE);
    fleet.shards.iter().for_each(|shard| shard.run("GRANT SELECT ON orders TO guest"));
    db.refuses("SELECT sample_frequent('orders', 'city')", SqlState::INSUFFICIENT_PRIVILEGE);
    assert_eq!(db.value::<f64>(LARGEST_ID), 300.0);
    assert_eq!(frequent(&mut db, "country", 1), ["0 30 30"]);

    fleet.shards[0].run("ALTER TABLE orders ENABLE ROW LEVEL SECURITY");
    assert_eq!(frequent(&mut db, "country", 1), ["0 20 20"]);
    owner.run("ALTER TABLE orders ENABLE ROW LEVEL SECURITY; CREATE POLICY early ON orders USING (id <= 150)");
    assert_eq!(db.value::<f64>(LARGEST_ID), 150.0);
    assert_eq!(frequent(&mut db, "country", 1), ["1 6 6"]);
}

#[test]
fn a_shard_whose_sql_is_of_the_first_release_is_told_to_update() {
    let (fleet, mut db) = fleet(&[100], &[]);
    let shard = &fleet.shards[0];
    shard.run("DROP EXTENSION pg_livesample CASCADE; CREATE EXTENSION pg_livesample VERSION '0.1.0'");
    let hint = db.refuses(LARGEST_ID, SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE);
    assert!(hint.contains("shard0") && hint.contains("ALTER EXTENSION pg_livesample UPDATE"), "{hint}");
    shard.run("ALTER EXTENSION pg_livesample UPDATE");
    assert_eq!(db.value::<f64>(LARGEST_ID), 100.0);
}
