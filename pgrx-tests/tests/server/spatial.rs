//! `sample_draw` and `sample_estimate` through GiST indexes.

use std::thread;

use livesample_core::uniformity::{SUBSET_LIMIT, deviation};
use livesample_tests::{Cluster, PATIENCE, Session};

use crate::fixtures::*;

/// About a thirtieth of the points.
const WINDOW: &str = "p <@ box '(0.1, 0.1), (0.35, 0.25)'";

/// An ordinary role's points, denser to the left, with NULLs, dead versions, HOT chains and deleted index pages among
/// them. `v` tells updated rows from the others. ANALYZE reads every row, so only the seed is random.
fn map(setup: &str) -> (Cluster, Session) {
    let (cluster, mut db) = server(&[]);
    db.run(&format!("{setup}; CREATE ROLE surveyor; GRANT CREATE ON SCHEMA public TO surveyor; SET ROLE surveyor"));
    db.run(
        "SELECT setseed(0.5); SET default_statistics_target = 400;
         CREATE TABLE t (id int, p point, v int DEFAULT 0) WITH (fillfactor = 90, autovacuum_enabled = off);
         INSERT INTO t SELECT g, CASE WHEN g % 50 > 0 THEN point(random() ^ 2, random()) END FROM generate_series(1, 100000) g;
         CREATE INDEX points ON t USING gist (p);
         DELETE FROM t WHERE p <@ box '(0.2, 0), (0.3, 0.2)' OR p[0] < 0.15 AND id % 3 > 0",
    );
    db.run("VACUUM t");
    db.run(
        "UPDATE t SET v = 1 WHERE id % 13 = 0; UPDATE t SET p = point(p[1], p[0]), v = 2 WHERE id % 17 = 0;
         ANALYZE t",
    );
    (cluster, db)
}

/// How far the rows of the table `drawn` are from an even spread over the cells of those that match.
fn spread_deviation(db: &mut Session, table: &str, predicate: &str) -> f64 {
    const CELL: &str = "(floor(p[0] * 10), floor(p[1] * 10), v)::text";
    let strangers = format!("SELECT count(*) FROM drawn WHERE id NOT IN (SELECT id FROM {table} WHERE {predicate})");
    assert_eq!(db.value::<i64>(&strangers), 0, "{predicate}");
    let outcomes: Vec<Vec<f64>> = db.column(&format!(
        "SELECT ARRAY[coalesce(found, 0), share] FROM
            (SELECT {CELL} AS cell, count(*) / sum(count(*)) OVER ()::float8 AS share FROM {table} WHERE {predicate} GROUP BY 1) a
         LEFT JOIN (SELECT {CELL} AS cell, count(*) AS found FROM drawn GROUP BY 1) d USING (cell)"
    ));
    deviation(&outcomes.iter().map(|outcome| (outcome[0] as u64, outcome[1])).collect::<Vec<_>>())
}

fn draw_often(db: &mut Session, draw: &str) {
    db.run(&format!(
        "DROP TABLE IF EXISTS drawn; CREATE TEMP TABLE drawn AS SELECT d.* FROM generate_series(1, 400) run, LATERAL ({draw}) d"
    ));
}

/// The scans, the pages read of the role's own tables, and those of an index, that some work adds to the transaction's.
fn counted(db: &mut Session, index: &str, work: impl FnOnce(&mut Session)) -> [i64; 3] {
    let counters = format!(
        "SELECT ARRAY[sum(seq_scan + coalesce(idx_scan, 0)), sum(pg_stat_get_xact_blocks_fetched(relid)),
                      pg_stat_get_xact_blocks_fetched('{index}'::regclass)]::bigint[]
         FROM pg_stat_xact_user_tables WHERE relname NOT IN ('drawn', 'spatial_ref_sys')"
    );
    let before: Vec<i64> = db.value(&counters);
    work(db);
    let after: Vec<i64> = db.value(&counters);
    std::array::from_fn(|at| after[at] - before[at])
}

/// Also that the draws descended this index. Probing the table would take over 300 of its pages for each.
#[track_caller]
fn assert_uniform(db: &mut Session, table: &str, index: &str, predicate: &str) {
    let draw = format!("SELECT * FROM sample_draw(NULL::{table}, 10 + 0 * run, $${predicate}$$)");
    db.run("BEGIN");
    let [scans, table_pages, index_pages] = counted(db, index, |db| draw_often(db, &draw));
    db.run("COMMIT");
    // One that has underestimated its range may run the query instead.
    let descended = scans < 40 && table_pages < 400 * 200 && index_pages > 400 * 5;
    assert!(descended, "{predicate}: {scans} scans, {table_pages} pages, and {index_pages} of {index}");
    assert_eq!(db.value::<i64>("SELECT count(*) FROM drawn"), 4000);
    let found = spread_deviation(db, table, predicate);
    assert!(found < SUBSET_LIMIT, "{predicate}: {found}");
}

#[test]
fn draws_are_uniform_where_the_neighbours_of_random_points_are_not() {
    let (_cluster, mut db) = map("");
    let recheck = "p <@ circle '(0.3, 0.3), 0.12' AND id % 4 > 0";
    let commuted = "box(point(0.1, 0.1), point(0.3, 0.3 + 0 * pg_backend_pid())) @> p";
    for predicate in [WINDOW, recheck, commuted, "p << point '(0.4, 0)' AND p >> point '(0.3, 0)'"] {
        assert_uniform(&mut db, "t", "points", predicate);
    }
    let near = "point(0.1 + 0.25 * (run % 20) / 20, 0.1 + 0.15 * (run / 20) / 20)";
    draw_often(&mut db, &format!("SELECT * FROM t WHERE {WINDOW} ORDER BY p <-> {near} LIMIT 10"));
    assert!(spread_deviation(&mut db, "t", WINDOW) > SUBSET_LIMIT);
}

#[test]
fn ranges_boxes_expressions_and_partial_and_multicolumn_indexes() {
    let (_cluster, mut db) = map("CREATE EXTENSION btree_gist");
    db.run(
        "DROP INDEX points; ALTER TABLE t ADD during numrange, ADD area box;
         UPDATE t SET during = numrange(p[1]::numeric(5, 4), p[1]::numeric(5, 4) + 0.01), area = box(p, p + point(0.01, 0.01))
             WHERE p IS NOT NULL;
         CREATE INDEX ranges ON t USING gist (during); CREATE INDEX boxes ON t USING gist (area) INCLUDE (id);
         CREATE INDEX circles ON t USING gist (circle(p, 0.01));
         CREATE INDEX even ON t USING gist (nullif(v, 1), p) WHERE id % 2 = 0; ANALYZE t",
    );
    assert_uniform(&mut db, "t", "ranges", "during && numrange(0.48, 0.52) AND area && box '(0, 0), (1, 0.9)'");
    assert_uniform(&mut db, "t", "boxes", "area && box '(0.3, 0.3), (0.6, 0.5)' AND during && numrange(0, 1)");
    assert_uniform(&mut db, "t", "circles", "circle(p, 0.01) && circle '(0.5, 0.5), 0.15'");
    assert_uniform(&mut db, "t", "even", &format!("{WINDOW} AND id % 2 = 0"));
    assert_uniform(&mut db, "t", "even", "p <@ box '(0, 0), (0.5, 0.3)' AND id % 2 = 0 AND nullif(v, 1) = 0");
    let odd = format!("SELECT count(*) FROM sample_draw(NULL::t, 100, $${WINDOW}$$) WHERE id % 2 = 1");
    assert!(db.value::<i64>(&odd) > 20);
}

#[test]
fn operators_and_functions_only_with_postgis() {
    let (_cluster, mut db) = map("CREATE EXTENSION postgis");
    db.run(
        "CREATE TABLE g AS SELECT *, p::geometry AS shape, ST_SetSRID(p::geometry, 4326)::geography AS place FROM t;
         CREATE INDEX shapes ON g USING gist (shape); CREATE INDEX places ON g USING gist (place); ANALYZE g",
    );
    for predicate in [
        "shape && ST_MakeEnvelope(0.1, 0.1, 0.35, 0.25)",
        "ST_DWithin(shape, ST_Point(0.3, 0.3), 0.12)",
        "ST_Contains('POLYGON((0.1 0.1, 0.4 0.1, 0.1 0.4, 0.1 0.1))', shape)",
    ] {
        assert_uniform(&mut db, "g", "shapes", predicate);
    }
    assert_uniform(&mut db, "g", "places", "ST_DWithin(place, 'POINT(0.5 0.5)', 15000)");
}

#[test]
fn partitions_of_unlike_heights_and_columns_are_drawn_from_alike() {
    let (_cluster, mut db) = map("");
    db.run(
        "CREATE TABLE whole (LIKE t) PARTITION BY RANGE (id); CREATE TABLE small (v int, gone int, p point, id int);
         ALTER TABLE small DROP gone; ALTER TABLE whole ATTACH PARTITION small FOR VALUES FROM (0) TO (9000);
         CREATE TABLE empty PARTITION OF whole FOR VALUES FROM (-9) TO (0); CREATE TABLE large PARTITION OF whole DEFAULT;
         INSERT INTO whole SELECT id, p, (id < 9000)::int FROM t;
         CREATE INDEX ON small USING gist (p); CREATE INDEX ON large USING gist (p); ANALYZE whole",
    );
    assert_uniform(&mut db, "whole", "large_p_idx", WINDOW);
}

/// The predicate waits at the first row that it is asked about, when the top of the index has been read and most leaves have
/// not. Pages to the left are then split many times over, and VACUUM runs.
#[test]
fn pages_that_are_split_during_a_draw_lose_no_row() {
    const WIDE: &str = "p <@ box '(0, 0), (1, 1)'";
    let (cluster, mut db) = server(&[]);
    db.run(
        "SELECT setseed(0.5);
         CREATE TABLE t WITH (fillfactor = 20) AS SELECT g AS id, point(random(), random()) AS p, 0 AS v FROM generate_series(1, 150000) g;
         CREATE INDEX points ON t USING gist (p);
         CREATE FUNCTION gate(int) RETURNS bool STABLE LANGUAGE plpgsql COST 1000000
             AS 'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN true; END'",
    );
    let mut writer = cluster.connect();
    writer.run("SELECT setseed(0.25), pg_advisory_lock(1)");
    let draw = format!("CREATE TEMP TABLE drawn AS SELECT * FROM sample_draw(NULL::t, 4000, $${WIDE} AND gate(id)$$)");
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
    thread::scope(|scope| {
        let drawer = scope.spawn(|| counted(&mut db, "points", |db| db.run(&draw)));
        writer.wait_until(PATIENCE, "SELECT count(*) = 1 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted");
        writer.run("INSERT INTO t SELECT -g, point(random() / 5, random()) FROM generate_series(1, 60000) g");
        writer.run("VACUUM t");
        writer.run("SELECT pg_advisory_unlock(1)");
        let [scans, _, index_pages] = drawer.join().unwrap();
        assert!(scans == 0 && index_pages > 1000, "{scans} scans, {index_pages} pages");
    });
    let found = spread_deviation(&mut db, "t", WIDE);
    let on_the_left: i64 = db.value("SELECT count(*) FROM drawn WHERE p[0] < 0.2");
    // Five standard deviations.
    assert!(found < SUBSET_LIMIT && (on_the_left - 800).abs() < 127, "{found}, {on_the_left}");
}

/// Such an index has only the newest key of each HOT chain.
#[test]
fn an_index_that_is_newer_than_the_snapshot_is_left_alone() {
    let (cluster, mut db) = map("");
    db.run("CREATE TABLE roomy WITH (fillfactor = 40) AS SELECT id, p, id % 50 AS v FROM t; ANALYZE roomy");
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    let mut other = cluster.connect();
    other.run("UPDATE roomy SET p = point(9, 9), v = -1 WHERE id > 50000");
    other.run("CREATE INDEX ON roomy USING gist (p); CREATE INDEX ON roomy (v)");
    for predicate in [WINDOW, "v = 7"] {
        let moved = format!("SELECT count(*) FROM sample_draw(NULL::roomy, 100, $${predicate}$$) WHERE id > 50000");
        assert!(db.value::<i64>(&moved) > 20, "{predicate}");
    }
}

#[test]
fn few_rows_no_rows_errors_and_policies() {
    let (_cluster, mut db) = map("CREATE ROLE guest");
    let assert_all = |db: &mut Session, predicate: &str| {
        let drawn = db.column::<i32>(&format!("SELECT id FROM sample_draw(NULL::t, 500, $${predicate}$$) ORDER BY id"));
        assert_eq!(drawn, db.column::<i32>(&format!("SELECT id FROM t WHERE {predicate} ORDER BY id")), "{predicate}");
    };
    assert_all(&mut db, "p <@ box '(0.5, 0.5), (0.53, 0.53)'");
    assert_all(&mut db, "p <@ box '(5, 5), (6, 6)'");
    assert_all(&mut db, "p <@ CASE WHEN pg_backend_pid() < 0 THEN box '(0, 0), (1, 1)' END");
    assert_all(&mut db, &format!("{WINDOW} AND id % 1000 = 1"));
    let failing = format!("SELECT sample_draw(NULL::t, 10, $${WINDOW} AND 1 / v > 0$$)");
    db.fails(&failing, livesample_tests::SqlState::DIVISION_BY_ZERO);

    db.run("ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY updated ON t USING (v = 1)");
    db.run("GRANT SELECT ON t TO guest; SET ROLE guest");
    assert_eq!(
        db.column::<i32>(&format!("SELECT v FROM sample_draw(NULL::t, 10, $${WINDOW} AND 1 / v > 0$$)")),
        [1; 10]
    );
    let exact = format!("SELECT low = high FROM sample_estimate($$SELECT count(*) FROM t WHERE {WINDOW}$$, 0.2)");
    assert!(db.value::<bool>(&exact));
}

/// Rows are made dear, so that a table this small is worth estimating.
#[test]
fn intervals_hold_the_truth_unless_a_part_of_the_range_is_missed() {
    const RUNS: u32 = 300;
    const SMALL: &str = "p <@ box '(0.1, 0.1), (0.35, 0.15)'";
    let (_cluster, mut db) = map("");
    db.run("SET cpu_tuple_cost = 100; SET max_parallel_workers_per_gather = 0; SET jit = off");
    let truth: f64 = db.value(&format!("SELECT sum(p[0]) FROM t WHERE {SMALL}"));
    let coverage = |db: &mut Session, predicate: &str| -> f64 {
        db.run(&format!(
            "DROP TABLE IF EXISTS found; CREATE TEMP TABLE found AS SELECT e.* FROM generate_series(1, {RUNS}) run,
                 sample_estimate($$SELECT sum(p[0]) FROM t WHERE {predicate}$$, 0.1 + 0 * run, time_limit => '1 h') e"
        ));
        // Leaves give 16 rows for each of at least 100 draws. Pages, with one row each, would have stopped at 500.
        assert!(db.value::<bool>("SELECT avg((samples > 1000 AND low < high)::int) > 0.7 FROM found"));
        db.value(&format!("SELECT avg((converged AND {truth} BETWEEN low AND high)::int)::float8 FROM found"))
    };
    let threshold = 0.95 - 6.0 * (0.95 * 0.05 / f64::from(RUNS)).sqrt();
    let fair = coverage(&mut db, SMALL);
    let biased = coverage(&mut db, &format!("{SMALL} AND p[0] < 0.34"));
    assert!(fair >= threshold && biased < threshold, "{fair}, {biased}");
}
