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
