//! The SQL functions on a table with shards.

use livesample_tests::{SqlState, add_orders};

use super::*;

#[test]
fn the_functions_cover_foreign_and_local_partitions() {
    let (fleet, mut db) = fleet(&[30_000, 10_000, 0], &QUICK);
    fleet.shards.iter().for_each(|shard| shard.run("SELECT sample_sketch('orders', '{note}')"));
    db.run(&format!(
        "CREATE TABLE orders_here (note text, total float8, country int, city int, id int, shard int);
         ALTER TABLE orders ATTACH PARTITION orders_here DEFAULT; {}",
        add_orders(9, 35_001, 45_000)
    ));
    db.run("SELECT sample_enable('orders'), sample_sketch('orders', '{note}')");
    assert_eq!(count(&mut db, "orders"), 50_000);
    assert_eq!(db.value::<i64>("SELECT count(DISTINCT (shard, id)) FROM sample_rows(NULL::orders)"), 4096);
    assert_eq!(
        db.value::<i64>("SELECT count(*) FROM (SELECT * FROM sample_rows(NULL::orders) EXCEPT TABLE orders) r"),
        0
    );
    for predicate in ["city = 7 AND country = 3", "note LIKE '%1' OR total > 90", "id IN (SELECT id FROM orders_here)"]
    {
        assert_agrees(&mut db, "orders", predicate);
    }
    assert_eq!(
        selectivity(&mut db, "orders", "tableoid = 'orders_1'::regclass"),
        selectivity(&mut db, "orders", "shard = 1")
    );
    // The coordinator holds only this partition's share of its parent's sample, and asks the shard for more.
    assert!(db.status::<i32>("orders_1", "sampled") < 1500);
    assert_eq!(sampled_ids(&mut db, "orders_1").len(), 4096);

    // A sample would take nearly all notes for different, but 5,000 are in two partitions.
    let distinct: f64 = db.value("SELECT sample_distinct('orders', 'note')");
    assert!((distinct / 45_000.0 - 1.0).abs() < 0.06, "{distinct}");
    assert_eq!(db.value::<f64>("SELECT sample_distinct('orders', 'city', 'country')"), 20.0);
    db.refuses("SELECT sample_sketch('orders_0', '{id}')", SqlState::WRONG_OBJECT_TYPE);

    let covered =
        "SELECT count(*) FROM sample_estimate('SELECT country, count(*) FROM orders GROUP BY 1', 0.5, 0.9999999)
                   WHERE 5000 BETWEEN low AND high AND high - low < 3000 AND converged AND samples < 1000";
    assert_eq!(db.value::<i64>(covered), 10);
    db.refuses("SELECT sample_estimate('SELECT count(*) FROM orders a, orders b')", SqlState::FEATURE_NOT_SUPPORTED);
    assert_eq!(db.value::<i64>("SELECT count(*) FROM sample_draw(NULL::orders, 5, 'id < 100')"), 5);
}

#[test]
fn values_of_any_kind_and_names_of_any_spelling_come_through() {
    let (fleet, mut db) = fleet(&[0], &QUICK);
    let table = r#""It's a \ ""table""""#;
    let columns = "t timestamptz, i interval, f float8, a int[], j jsonb, wide text";
    fleet.shards[0].run(&format!(
        r#"ALTER ROLE app SET datestyle = 'SQL, DMY'; ALTER ROLE app SET extra_float_digits = -3;
           CREATE TABLE {table} ("select" text, {columns}); ALTER TABLE {table} OWNER TO app;
           INSERT INTO {table} SELECT nullif('é' || g % 3, 'é0'), '2020-01-02'::date + g, g * interval '-1 day 1 s', 1.0 / g,
               ARRAY[g, NULL], jsonb_build_object('k', g), repeat(md5(g::text), 500) FROM generate_series(1, 90) g;
           SELECT sample_enable($${table}$$)"#
    ));
    db.run(&format!(
        r#"CREATE FOREIGN TABLE odd (gone int, s text OPTIONS (column_name 'select'), {columns})
               SERVER shard0 OPTIONS (table_name $$It's a \ "table"$$);
           ALTER FOREIGN TABLE odd DROP gone; SELECT sample_enable('odd')"#
    ));
    let equal = "SELECT count(*) FROM (SELECT * FROM sample_rows(NULL::odd) INTERSECT TABLE odd) r";
    assert_eq!(db.value::<i64>(equal), 90);
    let share = "SELECT round(90 * sample_selectivity('odd', $$s = 'é1' AND length(wide) = 16000$$))";
    assert_eq!(db.value::<f64>(share), 30.0);

    db.run("ALTER FOREIGN TABLE odd ALTER wide SET STATISTICS 0; SELECT sample_rebuild('odd')");
    assert!(db.status::<i64>("odd", "bytes") < 30_000);
    assert_eq!(db.value::<i64>(equal), 90);

    db.run("ALTER FOREIGN TABLE odd ALTER s TYPE int");
    db.fails("SELECT sample_rebuild('odd')", SqlState::INVALID_TEXT_REPRESENTATION);
    wait_for_status(&mut db, "odd", "shard_error LIKE 'invalid input syntax%' AND row_count IS NULL");
}

#[test]
fn a_weighted_sample_refuses_what_is_no_weight() {
    let (fleet, mut db) = fleet(&[10], &[]);
    let draw = |arguments: &str| format!("SELECT count(*) FROM sample_weighted_rows(NULL::orders, {arguments})");
    assert_eq!([0, 3, 99].map(|k| db.value::<i64>(&draw(&format!("'id', {k}")))), [0, 3, 10]);
    db.refuses(&draw("'note', 1"), SqlState::DATATYPE_MISMATCH);
    db.refuses(&draw("'id; DROP TABLE orders', 1"), SqlState::UNDEFINED_COLUMN);
    db.refuses(&draw("'id', -1"), SqlState::INVALID_PARAMETER_VALUE);
    db.refuses(&draw("NULL, 1"), SqlState::NULL_VALUE_NOT_ALLOWED);
    fleet.shards[0].run("UPDATE orders SET total = CASE id WHEN 1 THEN 1 WHEN 2 THEN 0 END, city = -1");
    assert_eq!(db.value::<i64>(&draw("'total', 5")), 1);
    assert_eq!(db.fails(&draw("'city', 5"), SqlState::FDW_ERROR).detail(), Some("invalid weight -1"));
}
