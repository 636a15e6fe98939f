//! What planning reads is bounded, whatever the table's rows are like.

use super::*;
use crate::fixtures::*;

/// The pages that the second planning of a query reads.
fn planning_pages(db: &mut Session, query: &str) -> i64 {
    db.plan(query);
    let explained: Value = db.value(&format!("EXPLAIN (BUFFERS, SUMMARY, FORMAT JSON) {query}"));
    ["Shared Hit Blocks", "Shared Read Blocks"].iter().filter_map(|key| explained[0]["Planning"][key].as_i64()).sum()
}

#[test]
fn columns_that_the_compressed_copy_lacks_are_fetched_once_and_within_the_budget() {
    let (_cluster, mut db) = seeded_server(&["max_parallel_workers_per_gather = 0"]);
    let columns = Vec::from_iter((1..=260).map(|at| format!("g % 4 AS c{at}"))).join(", ");
    db.run(&format!("CREATE TABLE t AS SELECT {columns} FROM generate_series(1, 8000) g; ANALYZE t"));
    db.run("SELECT sample_enable('t')");
    let filter = Vec::from_iter((231..=260).map(|at| format!("c{at} < 3"))).join(" AND ");
    let query = format!("SELECT c1 FROM t WHERE {filter}");
    assert_corrected(&mut db, &query, 1.3);
    let pages = planning_pages(&mut db, &query);
    assert!(pages < 2000, "{pages}");
}

#[test]
fn large_values_are_not_detoasted_for_a_query_that_needs_few() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TABLE docs (id int PRIMARY KEY, title text, body text); ALTER TABLE docs ALTER body SET STORAGE EXTERNAL;
         INSERT INTO docs SELECT g, md5(g::text), repeat(md5(g::text), 2000) FROM generate_series(1, 600) g;
         ANALYZE docs; SELECT sample_enable('docs')",
    );
    let query = |column| format!("SELECT id FROM docs WHERE id < 300 AND upper({column}) LIKE '%A%' LIMIT 1");
    let pages = planning_pages(&mut db, &query("body"));
    assert!(pages < 100, "{pages}");
    assert!(!explained(&mut db, &query("title")).contains("PostgreSQL's estimate for a clause"));
}

#[test]
fn a_sample_without_a_compressed_copy_is_read_a_part_at_a_time() {
    let (cluster, mut db) = seeded_server(&["livesample.max_memory = 1MB"]);
    db.run(
        "CREATE TABLE t AS SELECT g AS id, g % 10 AS v, (SELECT string_agg(md5(g || '.' || n), '') FROM generate_series(1, 28) n)
         FROM generate_series(1, 30000) g; ANALYZE t; SELECT sample_enable('t')",
    );
    assert!(db.status::<bool>("t", "compressed_at IS NULL"));
    let mut db = cluster.connect();
    let query = "SELECT id FROM t WHERE v + 0 = 3";
    let explained: Value = db.value(&format!("EXPLAIN (BUFFERS, SUMMARY, FORMAT JSON) {query}"));
    let pages: i64 = ["Shared Hit Blocks", "Shared Read Blocks"]
        .iter()
        .filter_map(|key| explained[0]["Planning"][key].as_i64())
        .sum();
    assert!(pages < 600, "{pages}");
    assert_corrected(&mut db, query, 1.5);
}

#[test]
fn a_distinct_subquery_is_sampled_from_the_compressed_copy() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TABLE visits AS SELECT g AS id, abs(hashint4(g)) % 300 AS who, g % 3 AS kind FROM generate_series(1, 200000) g;
         CREATE TABLE people AS SELECT generate_series(1, 300) AS id; CREATE INDEX ON visits (who);
         ANALYZE; SELECT sample_enable_all('public')",
    );
    let pages =
        planning_pages(&mut db, "SELECT * FROM people WHERE id IN (SELECT DISTINCT who FROM visits WHERE kind = 1)");
    assert!(pages < 250, "{pages}");
}

#[test]
fn a_function_that_is_far_slower_than_it_declares_is_run_on_few_rows() {
    let (_cluster, mut db) = seeded_server(&["livesample.user_functions = on"]);
    db.run(
        "CREATE TABLE t AS SELECT g AS id, g % 10 AS v FROM generate_series(1, 20000) g; CREATE INDEX ON t (v);
         CREATE FUNCTION slow(id int) RETURNS bool LANGUAGE plpgsql STABLE COST 1
         AS 'BEGIN PERFORM pg_sleep(0.002); RETURN id % 2 = 0; END';
         ANALYZE; SELECT sample_enable('t')",
    );
    let examined: i64 =
        db.value("SELECT coalesce(max(examined), 0) FROM sample_explain('SELECT * FROM t WHERE slow(id)')");
    assert!(examined < 100, "{examined}");
}

#[test]
fn a_join_that_promises_next_to_no_work_is_walked_all_the_same() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TABLE t AS SELECT g AS id, g % 30 AS a, g % 30 AS b FROM generate_series(1, 600) g; CREATE INDEX ON t (a, b);
         ANALYZE; SELECT sample_enable('t')",
    );
    let query = "SELECT * FROM t x JOIN t y USING (a, b) WHERE x.id % 100 = 1";
    assert_corrected(&mut db, query, 2.0);
}
