//! Joins of every kind, through indexes and without.

use super::*;
use crate::fixtures::*;

/// A third of the posts are one author's, only every fourth author has any, and a post's two keys move together.
const BLOG: &str = "
    CREATE TABLE authors AS SELECT g AS id, g % 40 AS country, 'a' || g AS name FROM generate_series(1, 8000) g;
    CREATE TABLE posts AS SELECT g AS id, CASE WHEN g % 3 = 0 THEN 4 ELSE 4 + g % 2000 * 4 END AS author,
        'p' || g AS slug, g % 3 AS kind FROM generate_series(1, 30000) g;
    CREATE TABLE likes AS SELECT g / 2 AS post, 'p' || g / 2 AS slug, g % 2 AS stars FROM generate_series(2, 30001) g;
    CREATE TABLE countries AS SELECT g AS id, g % 4 AS region FROM generate_series(0, 39) g;
    ANALYZE; SELECT sample_enable_all('public')";
const INDEXES: &str = "
    ALTER TABLE authors ADD PRIMARY KEY (id); ALTER TABLE posts ADD PRIMARY KEY (id);
    CREATE INDEX ON authors (name); CREATE INDEX ON posts (author); CREATE INDEX ON likes (post, slug);
    ALTER TABLE posts ADD FOREIGN KEY (author) REFERENCES authors";

#[test]
fn walks_through_indexes_estimate_every_kind_of_join() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(BLOG);
    db.run(INDEXES);
    for from in [
        "authors a JOIN posts p ON p.author = a.id WHERE a.name = 'a4'",
        "authors a JOIN posts p ON p.author = a.id WHERE a.country = 4 AND p.kind = 0",
        "posts p JOIN likes l ON l.post = p.id AND l.slug = p.slug",
        "authors a JOIN posts p ON p.author = a.id JOIN likes l ON l.post = p.id AND l.slug = p.slug WHERE a.name = 'a4'",
        "authors a LEFT JOIN posts p ON p.author = a.id WHERE p.kind IS NULL",
        "posts p LEFT JOIN authors a ON p.author = a.id AND a.country = 1 WHERE a.name IS NULL OR a.name = 'x'",
        "posts p WHERE EXISTS (SELECT FROM authors a WHERE a.id = p.author AND a.name = 'a4')",
        "authors a WHERE a.id % 4 > 0 AND a.country % 4 > 0 AND NOT EXISTS (SELECT FROM posts p WHERE p.author = a.id)",
        "posts p FULL JOIN likes l ON l.post = p.id AND l.slug = p.slug WHERE l.stars IS NULL",
        "posts p JOIN authors a ON p.author = a.id JOIN countries c ON c.id = a.country WHERE c.region = 0",
    ] {
        let query = format!("SELECT 1 FROM {from}");
        assert_corrected(&mut db, &query, 2.0);
        assert!(explained(&mut db, &query).contains("walks"), "{from}");
    }
}

#[test]
fn without_an_index_a_whole_sample_or_the_joint_keys_serve() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(BLOG);
    assert_corrected(&mut db, "SELECT 1 FROM posts p JOIN likes l ON l.post = p.id AND l.slug = p.slug", 3.0);
    assert_corrected(
        &mut db,
        "SELECT 1 FROM authors a JOIN countries c ON c.id = a.country WHERE a.id % 4 = 0 AND c.region = 0",
        2.0,
    );
    create_sampled(&mut db, "whole", 4000, 4000);
    assert_corrected(
        &mut db,
        "SELECT 1 FROM whole w WHERE NOT EXISTS (SELECT FROM whole x WHERE x.id = w.id + 3900)",
        1.1,
    );
    assert_near(&mut db, "SELECT 1 FROM posts p JOIN posts q ON q.id = p.id AND q.slug = p.slug", 3.0);
    // Samples this small never meet.
    db.run("SELECT sample_enable('posts', 30), sample_enable('likes', 30); TRUNCATE likes");
    db.run("INSERT INTO likes SELECT id, slug, 0 FROM posts");
    assert_corrected(
        &mut db,
        "SELECT 1 FROM posts p JOIN likes l ON l.post = p.id AND l.slug = p.slug WHERE p.kind < 5",
        8.0,
    );
}

#[test]
fn partitioned_tables_are_walked_from_and_into() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run("CREATE TABLE a (id int, v int) PARTITION BY HASH (id); CREATE TABLE b (LIKE a) PARTITION BY HASH (id)");
    for (table, remainder) in ["a", "b"].into_iter().flat_map(|table| (0..3).map(move |remainder| (table, remainder))) {
        db.run(&format!("CREATE TABLE {table}{remainder} (v int, id int)"));
        db.run(&format!(
            "ALTER TABLE {table} ATTACH PARTITION {table}{remainder} FOR VALUES WITH (MODULUS 3, REMAINDER {remainder})"
        ));
    }
    db.run("CREATE INDEX ON a (id); CREATE INDEX ON b (id); SELECT sample_enable('a', 500), sample_enable('b', 500)");
    db.run(&insert("a", 1, 20_000));
    db.run(&insert("b", 1, 20_000));
    for partitionwise in ["off", "on"] {
        db.run(&format!("SET enable_partitionwise_join = {partitionwise}"));
        assert_corrected(&mut db, "SELECT 1 FROM a JOIN b ON b.id = a.id WHERE a.v = 3 AND b.v = 3", 2.0);
        assert_corrected(
            &mut db,
            "SELECT 1 FROM a LEFT JOIN b ON b.id = a.id AND b.v = 3 WHERE b.v IS NULL OR b.v < 0",
            2.0,
        );
    }
}

#[test]
fn a_join_of_fresh_rows_is_not_made_a_nested_loop() {
    let (_cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 20_000, 4096);
    db.run("CREATE TABLE u AS TABLE t; ANALYZE; SELECT sample_enable('u')");
    db.run(
        "INSERT INTO t SELECT g, 77 FROM generate_series(20001, 22000) g; INSERT INTO u SELECT * FROM t WHERE v = 77",
    );
    let query = "SELECT * FROM t JOIN u ON u.id + 0 = t.id + 0 WHERE t.v = 77 AND u.v = 77";
    assert!(stock_shape(&mut db, query).contains("Nested Loop"));
    assert!(!shape(&mut db, query).contains("Nested Loop"));
}

#[test]
fn the_same_data_gives_the_same_plan() {
    let (cluster, mut db) = seeded_server(&[]);
    db.run(BLOG);
    db.run(INDEXES);
    db.run("UPDATE posts SET kind = 1 WHERE id % 200 = 0");
    let explain = "EXPLAIN SELECT a.country, count(*) FROM authors a JOIN posts p ON p.author = a.id
                   JOIN likes l ON l.post = p.id WHERE p.kind = 1 AND l.stars = 0 GROUP BY 1";
    let first: Vec<String> = db.column(explain);
    assert_eq!(first, db.column::<String>(explain));
    db.run("SELECT sample_recompress('posts')");
    assert_eq!(first, cluster.connect().column::<String>(explain));
}

/// The pages that planning touches, as a measure of its work that no other load disturbs.
fn pages_read(db: &mut Session, query: &str) -> u64 {
    db.plan(query);
    let explained: Value = db.value(&format!("EXPLAIN (BUFFERS, SUMMARY, FORMAT JSON) {query}"));
    ["Shared Hit Blocks", "Shared Read Blocks"].iter().filter_map(|key| explained[0]["Planning"][key].as_u64()).sum()
}

#[test]
fn the_work_is_bounded_for_twenty_tables_and_with_geqo() {
    let (_cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 20_000, 4096);
    let tables: Vec<String> = (0..20).map(|n| format!("t t{n}")).collect();
    // With "= 3" on each the server would try every order, taking all for joined to all.
    let links: Vec<String> =
        (1..20).map(|n| format!("t{n}.id = t{}.id + 10 AND t{n}.v BETWEEN 3 AND 3", n - 1)).collect();
    let query = format!("SELECT 1 FROM {} WHERE {}", tables.join(", "), links.join(" AND "));
    for geqo in ["on", "off"] {
        db.run(&format!("SET geqo = {geqo}"));
        assert!((1..25_000).contains(&pages_read(&mut db, &query)));
    }
    assert_corrected(&mut db, &query, 3.0);
}

#[test]
fn the_work_is_bounded_for_a_thousand_partitions() {
    let (_cluster, mut db) = seeded_server(&["max_locks_per_transaction = 256"]);
    db.run(
        "CREATE TABLE p (part int, a int, b int) PARTITION BY LIST (part);
         DO $$ BEGIN FOR n IN 0..999 LOOP EXECUTE format('CREATE TABLE p%s PARTITION OF p FOR VALUES IN (%1$s)', n); END LOOP; END $$;
         INSERT INTO p SELECT g % 1000, g / 1000 % 10, g / 1000 % 20 FROM generate_series(1, 100000) g; SELECT sample_enable('p')",
    );
    let query = "SELECT * FROM p WHERE a = b";
    assert_corrected(&mut db, query, 1.1);
    let evaluated: i64 = db.value(&format!("SELECT count(examined) FROM sample_explain('{query}')"));
    assert!((1..=40).contains(&evaluated), "{evaluated}");
}

#[test]
fn a_join_that_few_walks_get_through_grows_with_its_inputs() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TABLE parts AS SELECT g AS id, g % 4 AS maker, g % 4 AS plant, g % 11 AS bin FROM generate_series(1, 30000) g;
         CREATE TABLE faults AS SELECT 1 + abs(hashint4(g)) % 30000 AS part FROM generate_series(1, 5000) g;
         ALTER TABLE parts ADD PRIMARY KEY (id); ANALYZE; SELECT sample_enable_all('public')",
    );
    let error = |bin| {
        let query =
            format!("SELECT 1 FROM parts JOIN faults ON part = id WHERE maker = 1 AND plant = 1 AND bin = {bin}");
        q_error(db.estimate(&query), true_rows(&mut db, &query))
    };
    let errors: Vec<f64> = (0..11).map(error).collect();
    assert!(errors.iter().product::<f64>() < 1.4f64.powi(11), "{errors:?}");
}
