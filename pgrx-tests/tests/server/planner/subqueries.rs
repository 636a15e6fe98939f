//! Rows that pass through something that is not a table.

use super::*;
use crate::fixtures::*;

/// Half of the loans are at branch 0, a branch fixes its town, and reader 0 has a fifth of all loans. The other readers
/// have 1, 4 or 16 loans each.
const LIBRARY: &str = "
    CREATE TABLE loans AS SELECT g AS id, CASE WHEN g % 2 = 0 THEN 0 ELSE g % 200 END AS branch, g % 30 AS days,
        CASE WHEN g <= 8000 THEN 0 WHEN g <= 16000 THEN g WHEN g <= 32000 THEN 20000 + g / 4 ELSE 40000 + g / 16 END AS reader
        FROM generate_series(1, 40000) g;
    ALTER TABLE loans ADD town int; UPDATE loans SET town = branch / 10;
    ALTER TABLE loans ADD PRIMARY KEY (id); CREATE INDEX ON loans (reader); CREATE INDEX ON loans (branch);
    CREATE TABLE branches AS SELECT g AS id, g = 0 AS is_central FROM generate_series(0, 199) g;
    ALTER TABLE branches ADD PRIMARY KEY (id); ANALYZE; SELECT sample_enable_all('public')";

#[track_caller]
fn assert_all_corrected(queries: &[&str]) {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(LIBRARY);
    let mut missed = Vec::new();
    for query in queries {
        let truth = true_rows(&mut db, query);
        let [stock, ours] = [stock_estimate(&mut db, query), db.estimate(query)];
        if q_error(ours, truth) > 3.0 || q_error(stock, truth) <= 3.0 {
            missed.push(format!("{query}: {ours} rows expected of {truth}, and {stock} by PostgreSQL"));
        }
    }
    assert!(missed.is_empty(), "{}", missed.join("\n"));
}

#[test]
fn a_cte_a_subquery_and_a_union_are_filtered_joined_and_grouped_as_tables_are() {
    assert_all_corrected(&[
        "WITH l AS MATERIALIZED (SELECT branch + 0 AS b, town FROM loans) SELECT * FROM l WHERE b = 0 AND town = 0",
        "SELECT * FROM (SELECT days % 3 AS d FROM loans OFFSET 0) l WHERE d = 1",
        "WITH l AS MATERIALIZED (TABLE loans) SELECT * FROM l JOIN branches b ON b.id = l.branch WHERE is_central",
        "WITH l AS MATERIALIZED (SELECT days % 3 AS d, days % 6 AS e FROM loans) SELECT DISTINCT d, e FROM l",
        "WITH a AS MATERIALIZED (SELECT days + 1 AS d FROM loans), b AS MATERIALIZED (SELECT d / 16 AS h FROM a)
         SELECT * FROM b WHERE h = 0",
        "WITH l AS MATERIALIZED (SELECT branch AS b FROM loans UNION ALL SELECT days FROM loans) SELECT * FROM l WHERE b = 0",
        "SELECT town FROM loans UNION SELECT days FROM loans",
        "SELECT kind, d FROM (SELECT 'out' AS kind, days % 3 AS d FROM loans UNION ALL SELECT 'in', town FROM loans) l GROUP BY 1, 2",
    ]);
}

#[test]
fn a_grouped_cte_has_only_the_groups_that_its_filters_leave() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TABLE days AS SELECT g AS id, g / 100 AS year FROM generate_series(0, 19999) g;
         CREATE TABLE buyers AS SELECT g AS id, 'b' || g AS name FROM generate_series(0, 49999) g;
         CREATE TABLE sales AS SELECT abs(hashint4(g)) % 50000 AS buyer, g % 200 AS day FROM generate_series(1, 400000) g;
         ALTER TABLE days ADD PRIMARY KEY (id); ALTER TABLE buyers ADD PRIMARY KEY (id);
         ANALYZE; SELECT sample_enable_all('public')",
    );
    let arm = "SELECT name, year FROM sales JOIN days d ON d.id = day JOIN buyers b ON b.id = buyer WHERE year < 2 GROUP BY 1, 2";
    // Each arm gets too few walks to count its groups by them.
    let arms = [arm; 3].join(" UNION ALL ");
    assert_corrected(
        &mut db,
        &format!("WITH yearly AS MATERIALIZED ({arms}) SELECT * FROM yearly WHERE year = 1"),
        2.0,
    );
}

#[test]
fn groups_and_ranks_pass_on_their_aggregates() {
    assert_all_corrected(&[
        "SELECT reader FROM loans GROUP BY reader HAVING count(*) > 10",
        "SELECT days FROM loans GROUP BY days HAVING max(id) < 0 OR avg(days) = 3",
        "WITH r AS MATERIALIZED (SELECT reader, count(*) AS n FROM loans GROUP BY 1) SELECT * FROM r WHERE n = 4",
        "WITH p AS MATERIALIZED (SELECT DISTINCT branch, days FROM loans) SELECT * FROM p WHERE branch % 2 = 1",
        "SELECT * FROM (SELECT row_number() OVER (PARTITION BY reader ORDER BY id) AS n FROM loans) l WHERE n = 1",
        "SELECT * FROM (SELECT rank() OVER (PARTITION BY days ORDER BY id) AS n FROM loans) l WHERE n % 2 = 0",
    ]);
}

#[test]
fn a_recursion_is_followed_for_its_rounds() {
    assert_all_corrected(&[
        "WITH RECURSIVE r AS (SELECT id FROM loans WHERE id <= 4000 UNION ALL SELECT id + 1 FROM r WHERE id < 10) TABLE r",
        "WITH RECURSIVE r AS (SELECT id FROM loans WHERE id <= 30 UNION ALL SELECT l.id FROM r JOIN loans l ON l.id = r.id + 20000)
         SELECT * FROM r JOIN loans USING (id)",
    ]);
}

#[test]
fn sub_selects_in_a_filter_are_worked_out_first() {
    assert_all_corrected(&[
        "SELECT * FROM loans WHERE branch = (SELECT id FROM branches WHERE is_central)",
        "SELECT * FROM loans WHERE id < 0 OR branch IN (SELECT id FROM branches WHERE id < 20 AND NOT is_central)",
        "SELECT * FROM loans WHERE days NOT IN (SELECT id FROM branches WHERE id < 28)",
        "SELECT * FROM loans WHERE id < 0 OR EXISTS (SELECT FROM branches b WHERE b.id = branch AND b.id > 180)",
        "SELECT * FROM loans WHERE id > (SELECT max(id) - 500 FROM loans)",
        "SELECT * FROM loans WHERE id >= (SELECT id - 500 FROM loans ORDER BY id DESC LIMIT 1)",
        "SELECT * FROM loans WHERE id < (SELECT id FROM loans ORDER BY id OFFSET 900 LIMIT 1)",
        "SELECT * FROM loans WHERE branch = (SELECT id FROM branches ORDER BY is_central DESC LIMIT 1)",
    ]);
}

#[test]
fn odd_sub_plans_and_deep_lateral_subqueries_are_planned() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(LIBRARY);
    db.run(
        "CREATE FUNCTION same(a int, b int) RETURNS bool LANGUAGE sql IMMUTABLE
             AS 'SELECT CASE a % 2 WHEN 0 THEN a = b ELSE CASE WHEN b IS NULL THEN false ELSE a = b END END';
         CREATE OPERATOR === (leftarg = int, rightarg = int, function = same);
         CREATE TABLE lists AS SELECT days, ARRAY[town, days] AS numbers FROM loans; SELECT sample_enable('lists');
         CREATE VIEW all_lists AS TABLE lists; SET statement_timeout = '60s'",
    );
    let deeper = |inner: String, n: usize| {
        format!("SELECT k.id FROM loans l{n}, LATERAL ({inner}) k WHERE l{n}.branch = l{}.days LIMIT 1", n - 1)
    };
    let nested = (1..10).rev().fold("SELECT id FROM loans WHERE branch = l9.days LIMIT 1".into(), deeper);
    for query in [
        "SELECT * FROM loans WHERE id = 1 OR days === ANY (SELECT id FROM loans)",
        "SELECT days = ANY (numbers), count(*) FROM all_lists GROUP BY 1",
        "SELECT * FROM (SELECT days, town, row_number() OVER (PARTITION BY branch) AS n
         FROM loans l, LATERAL (SELECT FROM loans WHERE id = l.id LIMIT 0) k) s WHERE n <= 3 AND days = 1 AND town = 2",
        &format!("SELECT * FROM loans l0, LATERAL ({nested}) k"),
    ] {
        assert!(db.estimate(query) >= 1.0, "{query}");
    }
}

#[test]
fn a_join_on_several_columns_of_an_intersection_is_not_taken_for_one_row() {
    assert_all_corrected(&["SELECT * FROM loans JOIN (SELECT branch, town, branch % 7 AS rest FROM loans INTERSECT
         SELECT id, id / 10, id % 7 FROM branches) k ON (k.branch, k.town, k.rest) = (loans.branch, loans.town, loans.branch % 7)
         JOIN loans other ON other.id + 0 = loans.id"]);
}

#[test]
fn the_rows_that_a_query_brings_are_known() {
    assert_all_corrected(&[
        "SELECT * FROM (VALUES (0), (2)) v (b) JOIN loans ON branch = b",
        "SELECT * FROM unnest('{0, 9000}'::int[]) r JOIN loans ON reader = r",
        "SELECT * FROM unnest('{0, 2}'::int[]) WITH ORDINALITY v (b, n) JOIN loans ON branch = b",
        "SELECT * FROM loans WHERE reader IN (SELECT r FROM generate_series(0, 3) r)",
        "SELECT * FROM generate_series(0, (SELECT id FROM branches WHERE is_central)) b JOIN loans ON branch = b",
    ]);
}

#[test]
fn an_array_that_is_bound_to_a_parameter_is_known() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(LIBRARY);
    db.run("PREPARE q (int[]) AS SELECT * FROM unnest($1) r JOIN loans ON reader = r");
    assert!(q_error(db.estimate("EXECUTE q ('{0, 9000}')"), 8001.0) < 2.0);
}

#[test]
fn ctes_that_each_read_the_last_twice_are_not_followed_along_every_way() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(LIBRARY);
    db.run("CREATE TABLE plain AS SELECT 1 AS id");
    for first in ["plain", "loans"] {
        let doubled = |n: usize| format!(", c{} AS (TABLE c{n} UNION ALL TABLE c{n})", n + 1);
        let chain: String = (0..50).map(doubled).collect();
        let query = format!("WITH c0 AS (SELECT id FROM {first}){chain} SELECT * FROM c50 JOIN loans USING (id)");
        db.run("SET statement_timeout = '60s'");
        assert!(db.estimate(&query) > 1e9);
    }
}

#[test]
fn a_barrier_s_rows_reach_no_level_above_it() {
    let (_cluster, mut db) = seeded_server(&["autovacuum = off"]);
    db.run(LIBRARY);
    db.run("CREATE VIEW recent WITH (security_barrier) AS SELECT * FROM loans WHERE days < 20");
    for query in [
        "SELECT * FROM recent WHERE town + 0 = 0",
        "WITH r AS MATERIALIZED (TABLE recent) SELECT * FROM r WHERE town + 0 = 0",
        "SELECT town FROM recent GROUP BY town HAVING count(*) > 10",
    ] {
        assert_eq!(db.estimate(query), stock_estimate(&mut db, query), "{query}");
    }
}
