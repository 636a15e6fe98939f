//! Scans: any safe filter, rare values, and the paths that are chosen.

use super::*;
use crate::fixtures::*;

#[test]
fn any_safe_expression_is_estimated_from_the_sample() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TABLE t AS SELECT g AS id, g % 10 AS a, g % 20 AS b, g % 7 AS c, 'part ' || g % 4 || ' of ' || g AS name,
            jsonb_build_object('k', g % 3) AS doc, ARRAY[g % 2, g % 5] AS list, to_tsvector('simple', 'w' || g % 6) AS words,
            now() - g * interval '1 minute' AS at FROM generate_series(1, 20000) g;
         SELECT sample_enable('t')",
    );
    for filter in [
        "a = 3 AND b = 3",
        "a = b",
        "a = 1 OR b = 2",
        "a IN (1, 2, 3) AND b IN (1, 2, 3)",
        "name LIKE 'part 1%' AND name ~ '[0-9]$'",
        "doc @> '{\"k\": 1}' AND doc ->> 'k' <> '2'",
        "list @> ARRAY[1] AND list[2] < 3",
        "words @@ to_tsquery('simple', 'w1 | w2')",
        "abs(a - c) < 2 AND length(name) > 12",
        "at > now() - interval '1 day' AND at < now()",
        "a = (SELECT 3) AND b = (SELECT 1 + 2)",
        "CASE WHEN a > 4 THEN b ELSE c END = 5 OR coalesce(a, 0) = 0 AND c > 0",
    ] {
        assert_corrected(&mut db, &format!("SELECT * FROM t WHERE {filter}"), 1.5);
    }
    db.run("PREPARE bound (int, int) AS SELECT * FROM t WHERE a = $1 AND b = $2");
    assert!(q_error(db.estimate("EXECUTE bound (3, 13)"), 1000.0) < 1.5);
}

#[test]
fn estimates_follow_writes_and_a_transaction_sees_only_its_own() {
    let (cluster, mut db) = seeded_server(&[NEVER_RECOMPRESS]);
    create_sampled(&mut db, "t", 20_000, 4096);
    let new_tenant = "SELECT * FROM t WHERE v = 77";
    db.run("ANALYZE t");
    db.run("BEGIN; INSERT INTO t SELECT g, 77 FROM generate_series(20001, 21000) g");
    assert_corrected(&mut db, new_tenant, 1.5);
    assert_eq!(db.estimate("SELECT * FROM t"), 21_000.0);
    let mut other = cluster.connect();
    assert!(other.estimate(new_tenant) < 10.0);
    assert_eq!(other.estimate("SELECT * FROM t"), 20_000.0);
    db.run("COMMIT");
    assert_corrected(&mut other, new_tenant, 1.5);
    db.run("DELETE FROM t WHERE v > 1");
    assert_eq!(other.estimate("SELECT * FROM t"), 4000.0);
    assert!(other.estimate(new_tenant) < 10.0);
}

#[test]
fn a_rare_value_is_counted_in_any_btree_that_serves_it() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TABLE t AS SELECT g AS id, CASE WHEN g % 5000 = 0 THEN 'rare' || g % 2 ELSE 'usual' END AS s,
            nullif(g % 2500, 0) AS n, g % 3 AS third FROM generate_series(1, 100000) g;
         SELECT sample_enable('t', 300)",
    );
    for (index, filter) in [
        ("(s)", "s = 'rare0'"),
        ("(s)", "s IN ('rare0', 'absent')"),
        ("(s DESC)", "s < 'u'"),
        ("(s text_pattern_ops)", "s LIKE 'rare%'"),
        ("(upper(s))", "upper(s) = 'RARE0'"),
        ("(n)", "n IS NULL"),
        ("(n NULLS FIRST)", "n <= 1::bigint"),
        ("(n DESC NULLS LAST)", "n > 2498"),
        ("(third, id DESC)", "third = 2 AND id > 500 AND id <= 560"),
        ("(id) WHERE s <> 'usual'", "s <> 'usual'"),
        ("(id)", "id BETWEEN 70000 AND 70025"),
    ] {
        db.run(&format!("CREATE INDEX i ON t {index}"));
        let query = format!("SELECT * FROM t WHERE {filter}");
        assert_near(&mut db, &query, if filter.starts_with("n ") { 1.1 } else { 1.0 });
        assert!(explained(&mut db, &query).contains("index probe"), "{filter}");
        db.run("DROP INDEX i");
    }
}

#[test]
fn a_long_stretch_of_an_index_is_counted_by_random_descents() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run("CREATE TABLE t AS SELECT md5(g::text) AS key FROM generate_series(1, 100000) g; CREATE INDEX ON t (key)");
    db.run("SELECT sample_enable('t', 20)");
    assert_corrected(&mut db, "SELECT * FROM t WHERE key > '2' AND key < '3'", 1.3);
}

#[test]
fn no_hits_is_a_bound_and_analyze_is_heard_below_it() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run("CREATE TABLE t AS SELECT g AS id, CASE WHEN g % 2500 = 0 THEN 'rare' ELSE 'usual' END AS s FROM generate_series(1, 200000) g");
    db.run("SELECT sample_enable('t')");
    assert_near(&mut db, "SELECT * FROM t WHERE s = 'rare'", 25.0);
    db.run("ANALYZE t");
    assert_near(&mut db, "SELECT * FROM t WHERE s = 'rare'", 6.0);
    assert_near(&mut db, "SELECT * FROM t WHERE id = 0", 1.0);
    db.run("UPDATE t SET s = 'other'");
    assert!(db.estimate("SELECT * FROM t WHERE s = 'usual'") < 200.0);
}

/// Three columns that each fix the next, and a selective one.
const JOBS: &str = "
    CREATE TABLE jobs AS SELECT g % 10 AS site, g % 20 AS rack, g % 40 AS host, g / 100 AS batch, md5(g::text) AS note
        FROM generate_series(1, 40000) g;
    CREATE INDEX by_place ON jobs (site, rack, host); CREATE INDEX by_batch ON jobs (batch);
    ANALYZE jobs; SELECT sample_enable('jobs')";

#[test]
fn the_choice_of_path_changes_and_off_gives_the_stock_plan() {
    let (_cluster, mut db) = seeded_server(&["enable_bitmapscan = off", "random_page_cost = 1.1"]);
    db.run(JOBS);
    let query = "SELECT * FROM jobs WHERE site = 3 AND rack = 3 AND host = 3 AND batch BETWEEN 7 AND 8";
    assert!(shape(&mut db, query).contains("by_batch"));
    let explain = format!("EXPLAIN {query}");
    db.run("SET livesample.planner = off");
    let off: Vec<String> = db.column(&explain);
    db.run("RESET livesample.planner; SELECT sample_disable('jobs')");
    assert_eq!(off, db.column::<String>(&explain));
    assert!(off[0].contains("by_place"), "{off:?}");
}

#[test]
fn every_kind_of_path_is_costed_with_the_same_rows() {
    let (_cluster, mut db) = seeded_server(&["autovacuum = off"]);
    db.run(JOBS);
    let query = "SELECT * FROM jobs WHERE site = 3 AND rack = 3 AND host >= 3 AND host < 4";
    let rows = db.estimate(query);
    assert!(q_error(rows, 1000.0) < 1.6);
    let rows_of = |db: &mut Session, query: &str, kind: &str| {
        let plan = db.plan(query);
        let node = nodes(&plan)
            .into_iter()
            .find(|node| node["Node Type"] == kind)
            .unwrap_or_else(|| panic!("no {kind} in {plan}"));
        node["Plan Rows"].as_f64().expect("rows")
    };
    db.run("SET enable_seqscan = off; SET enable_indexscan = off");
    assert!(q_error(rows_of(&mut db, query, "Bitmap Index Scan"), rows) < 1.01);
    db.run(
        "RESET enable_indexscan; SET enable_bitmapscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off",
    );
    assert_eq!(rows_of(&mut db, query, "Index Scan"), rows);
    db.run(
        "RESET ALL; SET enable_indexscan = off; SET enable_bitmapscan = off; SET parallel_leader_participation = off",
    );
    db.run("SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; ALTER TABLE jobs SET (parallel_workers = 2)");
    assert!(q_error(rows_of(&mut db, query, "Seq Scan"), rows / 2.0) < 1.01);

    db.run("RESET ALL; SET enable_bitmapscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off");
    db.run("SET random_page_cost = 1.1; INSERT INTO jobs SELECT jobs.* FROM jobs, generate_series(1, 2)");
    let inner = "SELECT * FROM generate_series(1, 3) b JOIN jobs ON batch = b AND site = 3 AND rack = 3 AND host = 3";
    assert_ne!(shape(&mut db, inner), stock_shape(&mut db, inner));
    assert!(q_error(rows_of(&mut db, inner, "Index Scan"), 7.5) < 1.7, "{}", db.plan(inner));
}

#[test]
fn a_limit_does_not_walk_an_index_to_rows_at_its_far_end() {
    let (_cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 50_000, 4096);
    db.run(
        "CREATE INDEX by_tenant ON t (v); ANALYZE t; INSERT INTO t SELECT g, 77 FROM generate_series(50001, 53000) g",
    );
    for query in [
        "SELECT * FROM t WHERE v = 77 ORDER BY id LIMIT 10",
        "SELECT * FROM t WHERE v = 77 LIMIT 1",
        "SELECT min(id) FROM t WHERE v = 77",
    ] {
        assert!(shape(&mut db, query).contains("by_tenant"), "{}", shape(&mut db, query));
    }
    for query in
        ["SELECT * FROM t WHERE v = 77 ORDER BY id DESC LIMIT 10", "SELECT * FROM t WHERE v = 3 ORDER BY id LIMIT 10"]
    {
        assert!(shape(&mut db, query).contains("t_pkey"), "{}", shape(&mut db, query));
    }
}

#[test]
fn partitions_and_union_all_are_summed() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TABLE p (day int, a int, b int) PARTITION BY RANGE (day);
         CREATE TABLE early (b int, a int, day int); ALTER TABLE p ATTACH PARTITION early FOR VALUES FROM (0) TO (5);
         CREATE TABLE late PARTITION OF p FOR VALUES FROM (5) TO (10) PARTITION BY HASH (a);
         CREATE TABLE late0 PARTITION OF late FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE late1 PARTITION OF late FOR VALUES WITH (MODULUS 2, REMAINDER 1);
         SELECT sample_enable('p'); INSERT INTO p SELECT g % 10, g % 7, g % 14 FROM generate_series(1, 7000) g",
    );
    assert_corrected(&mut db, "SELECT * FROM p WHERE a = 3 AND b = 3 AND day > 2", 1.01);
    assert_corrected(
        &mut db,
        "SELECT * FROM (SELECT a, b FROM early UNION ALL SELECT a, b FROM late) u WHERE a = 3 AND b = 3",
        1.01,
    );
}
