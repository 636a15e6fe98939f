//! Right cardinalities must lead to plans that are no worse than PostgreSQL's own.

use super::*;
use crate::fixtures::*;

#[track_caller]
fn assert_no_worse(db: &mut Session, query: &str) {
    let ours = rows_handled(db, query);
    db.run("SET livesample.planner = off");
    let stock = rows_handled(db, query);
    db.run("RESET livesample.planner");
    assert!(ours <= 2.0 * stock + 1000.0, "{query}: {ours} rows against {stock}\n{}", shape(db, query));
}

#[test]
fn an_inequality_beside_a_key_leaves_the_key_its_selectivity() {
    let (_cluster, mut db) = seeded_server(&["statement_timeout = 60s"]);
    db.run(
        "CREATE TABLE clicks AS SELECT g % 5000 AS visitor, abs(hashint4(g)) % 9000 AS at FROM generate_series(1, 15000) g;
         CREATE TABLE sales AS SELECT g % 5000 AS visitor, abs(hashint4(-g)) % 9000 AS at FROM generate_series(1, 15000) g;
         CREATE INDEX ON sales (at); ANALYZE; SELECT sample_enable_all('public')",
    );
    for condition in
        ["s.at > c.at AND s.at < c.at + 300", "s.at > c.at + 8000", "s.at <> c.at AND abs(s.at - c.at) < 50"]
    {
        let on = format!("s.visitor = c.visitor AND {condition}");
        assert_no_worse(&mut db, &format!("SELECT * FROM clicks c JOIN sales s ON {on}"));
        assert_no_worse(&mut db, &format!("SELECT * FROM clicks c WHERE NOT EXISTS (SELECT FROM sales s WHERE {on})"));
    }
}

#[test]
fn an_index_on_part_of_a_key_does_not_make_a_join_look_empty() {
    let (_cluster, mut db) = seeded_server(&["statement_timeout = 60s"]);
    db.run(
        "CREATE TABLE meters AS SELECT g / 4000 AS region, g AS serial FROM generate_series(0, 19999) g;
         CREATE TABLE readings AS SELECT region, serial FROM meters, generate_series(1, 2);
         CREATE TABLE faults AS TABLE meters;
         CREATE INDEX ON meters (region); CREATE INDEX ON readings (region); CREATE INDEX ON faults (region);
         ANALYZE; SET livesample.default_size = 300; SELECT sample_enable_all('public')",
    );
    for from in [
        "meters JOIN readings USING (region, serial)",
        "meters JOIN readings USING (region, serial) JOIN faults USING (region, serial)",
        "meters m WHERE EXISTS (SELECT FROM readings r WHERE r.region = m.region AND r.serial = m.serial)",
    ] {
        let query = format!("SELECT 1 FROM {from}");
        assert_not_lowered_on_a_miss(&mut db, &query);
        assert_no_worse(&mut db, &query);
    }
}

/// Each draw gives other walks, and none may take its misses for proof.
#[track_caller]
fn assert_never_lowered(db: &mut Session, table: &str, query: &str) {
    for _ in 0..5 {
        db.run(&format!("SELECT sample_rebuild('{table}')"));
        assert_not_lowered_on_a_miss(db, query);
    }
}

#[test]
fn few_overlaps_among_the_sampled_ranges_prove_nothing() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TABLE stays AS SELECT g AS id, int4range(g * 10, g * 10 + CASE WHEN g % 8 = 0 THEN 15 ELSE 5 END) AS during
             FROM generate_series(1, 10000) g;
         CREATE INDEX ON stays USING gist (during); ANALYZE; SELECT sample_enable('stays', 300)",
    );
    assert_never_lowered(
        &mut db,
        "stays",
        "SELECT 1 FROM stays a JOIN stays b ON a.during && b.during AND a.id < b.id",
    );
}

#[test]
fn few_intersections_among_the_sampled_shapes_prove_nothing_only_with_postgis() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE EXTENSION postgis;
         CREATE TABLE plots AS SELECT g AS id, ST_MakeEnvelope(g % 70, g / 70, g % 70 + CASE WHEN g % 20 = 0 THEN 1.2 ELSE 0.5 END,
             g / 70 + 0.5) AS outline FROM generate_series(1, 4900) g;
         CREATE INDEX ON plots USING gist (outline); ANALYZE plots; SELECT sample_enable('plots', 300)",
    );
    let query = "SELECT 1 FROM plots a JOIN plots b ON ST_Intersects(a.outline, b.outline) AND a.id < b.id";
    assert_never_lowered(&mut db, "plots", query);
}

#[test]
fn a_raised_estimate_does_not_switch_jit_on() {
    let (_cluster, mut db) = seeded_server(&["jit = on", "max_parallel_workers_per_gather = 0"]);
    create_sampled(&mut db, "t", 20_000, 1000);
    let query =
        "SELECT * FROM t a JOIN t b ON a.v = b.v WHERE a.v % 2 = 0 AND a.id % 2 = 0 AND b.id % 2 = 0 AND b.v % 4 = 0";
    let cost = |db: &mut Session| db.plan(query)["Total Cost"].as_f64().expect("a cost");
    let ours = cost(&mut db);
    db.run("SET livesample.planner = off");
    let stock = cost(&mut db);
    db.run("RESET livesample.planner");
    assert!(ours > 20.0 * stock, "{ours} against {stock}");
    // A plan that PostgreSQL would have compiled still is, on a server that has JIT.
    let mut is_compiled = |planner: &str, threshold: f64| {
        db.run(&format!("SET livesample.planner = {planner}; SET jit_above_cost = {threshold}"));
        db.value::<Value>(&format!("EXPLAIN (FORMAT JSON) {query}"))[0].get("JIT").is_some()
    };
    assert_eq!(is_compiled("on", 0.0), is_compiled("off", 0.0));
    assert!(!is_compiled("on", 10.0 * stock));
}

const EAGER_PARALLELISM: [&str; 4] = [
    "parallel_setup_cost = 10",
    "parallel_tuple_cost = 0.001",
    "min_parallel_table_scan_size = 0",
    "min_parallel_index_scan_size = 0",
];

/// The rows of account 500 are newer than the statistics, and than all other rows.
fn create_log(db: &mut Session, partitioning: &str) {
    db.run(&format!("CREATE TABLE log (id int PRIMARY KEY, account int) {partitioning}"));
    db.run(
        "CREATE INDEX ON log (account); INSERT INTO log SELECT g, g % 50 FROM generate_series(1, 60000) g;
         CREATE TABLE accounts AS SELECT g AS account FROM generate_series(0, 500) g;
         ALTER TABLE accounts ADD PRIMARY KEY (account); CREATE TABLE details AS SELECT generate_series(1, 63000) AS id;
         ALTER TABLE details ADD PRIMARY KEY (id); ANALYZE; SELECT sample_enable_all('public');
         INSERT INTO log SELECT g, 500 FROM generate_series(60001, 63000) g",
    );
}

#[test]
fn no_kind_of_path_hopes_to_meet_late_rows_early() {
    for partitioning in [
        "",
        "PARTITION BY HASH (id); CREATE TABLE log0 PARTITION OF log FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE log1 PARTITION OF log FOR VALUES WITH (MODULUS 2, REMAINDER 1)",
        "PARTITION BY RANGE (id); CREATE TABLE log0 PARTITION OF log FOR VALUES FROM (0) TO (30000);
         CREATE TABLE log1 PARTITION OF log FOR VALUES FROM (30000) TO (90000)",
    ] {
        let (_cluster, mut db) = seeded_server(&["autovacuum = off"]);
        create_log(&mut db, partitioning);
        for settings in [&[][..], &EAGER_PARALLELISM] {
            settings.iter().for_each(|setting| db.run(&format!("SET {setting}")));
            for query in [
                "SELECT * FROM log WHERE account = 500 ORDER BY id LIMIT 10",
                "SELECT min(id) FROM log WHERE account = 500",
                "SELECT * FROM log JOIN details USING (id) WHERE account = 500 ORDER BY id LIMIT 10",
                "SELECT * FROM log JOIN accounts USING (account) WHERE account > 499 ORDER BY id LIMIT 10",
                "SELECT * FROM (SELECT * FROM log WHERE account = 500 ORDER BY id LIMIT 10) l JOIN details USING (id)",
            ] {
                assert_no_worse(&mut db, query);
            }
        }
    }
}

#[test]
fn the_index_that_leads_straight_to_late_rows_is_not_crowded_out() {
    let (_cluster, mut db) = seeded_server(&["autovacuum = off"]);
    create_log(&mut db, "");
    assert_no_worse(&mut db, "SELECT * FROM log WHERE account = 500 LIMIT 1");
    assert_no_worse(&mut db, "SELECT EXISTS (SELECT FROM log WHERE account = 500)");
}

#[test]
fn a_partition_that_stands_out_in_its_own_statistics_is_not_judged_by_others() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TABLE readings (day int, meter int) PARTITION BY LIST (day); CREATE INDEX ON readings (meter);
         DO $$BEGIN FOR day IN 0..69 LOOP
             EXECUTE format('CREATE TABLE day%s PARTITION OF readings FOR VALUES IN (%1$s)', day);
         END LOOP; END$$;
         INSERT INTO readings SELECT g / 500, g % 250 FROM generate_series(0, 31999) g;
         INSERT INTO readings SELECT 61, 900 FROM generate_series(1, 2000);
         INSERT INTO readings SELECT 3 * (g % 20), 901 FROM generate_series(1, 4000) g;
         ANALYZE; SELECT sample_enable('readings')",
    );
    for meter in [900, 901, 7] {
        assert_near(&mut db, &format!("SELECT * FROM readings WHERE meter = {meter} ORDER BY day + 1"), 1.5);
    }
}

#[test]
fn a_plan_that_is_kept_is_postgresql_s_to_the_last_cost() {
    let (_cluster, mut db) = seeded_server(&["autovacuum = off", "geqo_threshold = 3"]);
    create_log(&mut db, "");
    let costs = |db: &mut Session, query: &str| {
        let plan = db.plan(query);
        Vec::from_iter(nodes(&plan).into_iter().map(|node| (node["Node Type"].clone(), node["Total Cost"].clone())))
    };
    for query in ["SELECT count(*) FROM log", "SELECT * FROM log JOIN details USING (id) JOIN accounts USING (account)"]
    {
        let ours = costs(&mut db, query);
        db.run("SET livesample.planner = off");
        assert_eq!(ours, costs(&mut db, query));
        db.run("RESET livesample.planner");
    }
    assert_eq!(db.estimate("TABLE log"), 63_000.0);
    assert_ne!(stock_estimate(&mut db, "TABLE log"), 63_000.0);
}

#[test]
fn the_head_of_a_queue_is_fetched_without_sorting_the_backlog() {
    let (_cluster, mut db) = seeded_server(&["autovacuum = off"]);
    db.run(
        "CREATE TABLE jobs AS SELECT g AS id, false AS is_due, g % 500 AS lane FROM generate_series(1, 60000) g;
         ALTER TABLE jobs ADD PRIMARY KEY (id); CREATE INDEX ON jobs (id) WHERE is_due; ANALYZE; SELECT sample_enable('jobs');
         INSERT INTO jobs SELECT g, true, g / 50 FROM generate_series(60001, 64000) g",
    );
    let blocked = "SELECT FROM jobs b WHERE b.is_due AND b.lane = j.lane AND b.id - j.id < 0";
    assert_no_worse(
        &mut db,
        &format!("SELECT * FROM jobs j WHERE is_due AND NOT EXISTS ({blocked}) ORDER BY id LIMIT 1"),
    );
}

#[test]
fn a_limit_above_a_join_does_not_hope_to_meet_the_last_partition_s_rows_early() {
    let (_cluster, mut db) = seeded_server(&["autovacuum = off"]);
    db.run(
        "CREATE TABLE members AS SELECT g AS id, g % 100 AS club FROM generate_series(1, 10000) g;
         ALTER TABLE members ADD PRIMARY KEY (id); CREATE INDEX ON members (club);
         CREATE TABLE visits (member int, kind int, year int) PARTITION BY LIST (year); CREATE INDEX ON visits (member);
         CREATE TABLE old PARTITION OF visits FOR VALUES IN (1); CREATE TABLE new PARTITION OF visits FOR VALUES IN (2);
         INSERT INTO visits SELECT 1 + g % 10000, g % 20, 1 FROM generate_series(1, 150000) g;
         ANALYZE; SELECT sample_enable_all('public');
         INSERT INTO members SELECT g, 999 FROM generate_series(10001, 12000) g;
         INSERT INTO visits SELECT 10001 + g % 2000, 77, 2 FROM generate_series(1, 20000) g",
    );
    let query = "SELECT * FROM visits JOIN members ON id = member WHERE kind = 77 AND club = 999";
    assert_no_worse(&mut db, &format!("{query} LIMIT 10"));
    assert_no_worse(
        &mut db,
        &format!("{query} AND NOT EXISTS (SELECT FROM old WHERE member = id AND kind = 3) LIMIT 10"),
    );
}

#[test]
fn the_newest_rows_of_a_join_are_read_in_order_once_they_turn_out_to_be_many() {
    let (_cluster, mut db) = seeded_server(&["autovacuum = off"]);
    create_log(&mut db, "");
    let query = "SELECT * FROM log JOIN details USING (id) WHERE account = 500 ORDER BY id DESC LIMIT 10";
    assert!(rows_handled(&mut db, query) < 200.0, "{}", shape(&mut db, query));
    assert!(stock_shape(&mut db, query).contains("Sort"));
}
