//! Queries as people and BI tools write them.

use livesample_tests::{Cluster, Session, SqlState};

use crate::fixtures::*;

/// Orders lie in the order of their dates, a dozen to a page. The planner is told that a full scan is dear, so that a
/// table this small is still worth sampling.
pub fn store() -> (Cluster, Session) {
    let (cluster, mut db) = server(&["seq_page_cost = 100", "max_parallel_workers_per_gather = 0", "jit = off"]);
    db.run(
        "SELECT setseed(0.25);
         CREATE TABLE regions (id int PRIMARY KEY, name text, doc json);
         INSERT INTO regions SELECT g, 'region ' || g, '{}' FROM generate_series(0, 3) g;
         CREATE TABLE customers (id int PRIMARY KEY, region int, segment varchar(10));
         INSERT INTO customers SELECT g, g % 7 % 4, (ARRAY['retail', 'trade'])[g % 2 + 1] FROM generate_series(1, 2000) g;
         CREATE TABLE vip AS SELECT g AS customer FROM generate_series(1, 2000, 3) g;
         CREATE TABLE orders WITH (fillfactor = 15) AS
         SELECT g AS id, ceil(2000 * random())::int AS customer, timestamp '2025-01-01' + g * interval '260 s' AS placed,
             (ARRAY['paid', 'paid', 'paid', 'sent', 'sent', 'refunded'])[ceil(6 * random())] AS status,
             exp(3 + sqrt(-2 * ln(1 - random())) * cos(2 * pi() * random()) + g / 60000.0)::numeric(12, 2) AS total,
             ceil(5 * random())::smallint AS items, (20 + 60 * random()) * interval '1 h' AS delivery
         FROM generate_series(1, 60000) g;
         CREATE VIEW sales AS SELECT o.*, c.segment, r.name AS region
             FROM orders o JOIN customers c ON c.id = o.customer JOIN regions r ON r.id = c.region;
         CREATE VIEW by_status AS SELECT status, count(*) AS n, sum(total) AS revenue FROM orders GROUP BY status;
         ANALYZE",
    );
    (cluster, db)
}

/// Makes the table `truth` of the query's numbers, each with its row and its name as `sample_estimate` gives that.
pub fn create_truth(db: &mut Session, query: &str) {
    db.run(&format!(
        r"DROP TABLE IF EXISTS truth; CREATE TEMP TABLE truth AS
          SELECT to_jsonb(q) AS whole, key || CASE WHEN is_array THEN '[' || at || ']' ELSE '' END AS name, value
          FROM ({query}) q, jsonb_each(to_jsonb(q)) e (key, field), LATERAL (SELECT jsonb_typeof(field) = 'array') a (is_array),
               jsonb_array_elements_text(CASE WHEN is_array THEN field ELSE jsonb_build_array(field) END)
                   WITH ORDINALITY v (value, at)"
    ));
}

/// Makes the table `found` of so many runs' estimates, each beside its true value.
pub fn create_found(db: &mut Session, query: &str, arguments: &str, runs: u32) {
    db.run(&format!(
        "DROP TABLE IF EXISTS found; CREATE TEMP TABLE found AS
         SELECT e.*, whole, CASE WHEN value LIKE '%:%' THEN extract(epoch FROM value::interval) ELSE value::float8 END AS truth
         FROM generate_series(1, {runs}) run CROSS JOIN sample_estimate($q${query}$q$ || repeat(' ', run * 0), {arguments}, '1 h') e
         LEFT JOIN truth ON whole @> grp AND name = aggregate"
    ));
}

/// The query is estimated and not run, gives the right rows, and has every true value in its interval.
#[track_caller]
fn assert_estimates(db: &mut Session, query: &str) {
    create_truth(db, query);
    create_found(db, query, "0.2, 0.999999", 1);
    let wrong: Option<String> = db.value(
        "SELECT min(f::text) FROM found f
         WHERE (converged AND (truth BETWEEN low AND high OR truth IS NULL AND estimate IS NULL) AND whole IS NOT NULL) IS NOT TRUE",
    );
    assert_eq!(wrong, None, "{query}");
    assert!(db.value::<bool>("SELECT bool_or(low < high) FROM found"), "{query} was answered exactly");
    assert_eq!(
        db.value::<i64>("SELECT count(*) FROM truth WHERE whole NOT IN (SELECT whole FROM found)"),
        0,
        "{query}"
    );
}

const DASHBOARD: [&str; 24] = [
    "SELECT count(*), sum(total), round(avg(total), 2) AS average FROM orders",
    "SELECT date_trunc('month', placed) AS month, sum(total) FROM orders GROUP BY 1 ORDER BY 1",
    "SELECT region, sum(total) AS revenue FROM sales GROUP BY region ORDER BY revenue DESC",
    "SELECT status, round(100.0 * count(*) / sum(count(*)) OVER (), 1) AS share FROM orders GROUP BY status",
    "SELECT status, sum(total) / (SELECT sum(total) FROM orders) AS share FROM orders GROUP BY status",
    "SELECT sum(total) / nullif(sum(items), 0) AS per_item FROM orders WHERE status <> 'refunded'",
    "SELECT count(*) FILTER (WHERE status = 'refunded')::float / count(*) AS refund_rate FROM orders",
    "SELECT segment, sum(CASE WHEN status = 'paid' THEN total ELSE 0 END) AS paid FROM sales GROUP BY segment",
    "WITH paid AS (SELECT * FROM orders WHERE status = 'paid') SELECT items, avg(total) FROM paid GROUP BY items",
    "WITH t AS (SELECT status, sum(total) AS s FROM orders GROUP BY 1) SELECT status, s / (SELECT sum(s) FROM t) AS share FROM t",
    "SELECT size, count(*) FROM (SELECT CASE WHEN total > 30 THEN 'large' ELSE 'small' END AS size FROM orders) o GROUP BY size",
    "SELECT v.customer IS NOT NULL AS is_vip, avg(total) FROM orders o LEFT JOIN vip v USING (customer) GROUP BY 1",
    "SELECT sum(total) FROM orders WHERE customer IN (SELECT id FROM customers WHERE segment = 'trade')",
    "SELECT count(*) FROM orders o WHERE NOT EXISTS (SELECT FROM vip WHERE vip.customer = o.customer)",
    "SELECT status, sum(total) FROM orders GROUP BY status HAVING count(*) > 15000",
    "SELECT status, sum(total) AS revenue FROM orders GROUP BY status ORDER BY revenue DESC LIMIT 2",
    "SELECT status, stddev(items), variance(items) FROM orders GROUP BY status",
    "SELECT percentile_cont(ARRAY[0.25, 0.5, 0.9]) WITHIN GROUP (ORDER BY total) AS p FROM orders",
    "SELECT status, avg(delivery), percentile_cont(0.5) WITHIN GROUP (ORDER BY delivery) FROM orders GROUP BY 1",
    "SELECT round(extract(epoch FROM avg(delivery)) / 3600, 1) AS hours FROM orders",
    "SELECT date_trunc('month', placed) AS month, sum(sum(total)) OVER (ORDER BY date_trunc('month', placed)) AS running
     FROM orders GROUP BY 1",
    "SELECT * FROM by_status ORDER BY n DESC LIMIT 1000",
    r#"SELECT "source"."region" AS "region", coalesce(sum("source"."total"), 0) AS "sum"
       FROM (SELECT "sales"."region", "sales"."total" FROM "public"."sales") AS "source" GROUP BY "source"."region" LIMIT 2000"#,
    "SELECT r.id, r.name, count(*) FROM orders o JOIN customers c ON c.id = customer JOIN regions r ON r.id = c.region GROUP BY r.id",
];

#[test]
fn dashboard_queries_are_estimated() {
    let (_cluster, mut db) = store();
    DASHBOARD.iter().for_each(|query| assert_estimates(&mut db, query));
}

#[test]
fn so_are_the_same_constructs_in_other_arrangements() {
    let (_cluster, mut db) = store();
    db.run(
        "CREATE TABLE parted (LIKE orders) PARTITION BY LIST (status); CREATE DOMAIN price AS numeric;
         CREATE TABLE rest PARTITION OF parted DEFAULT WITH (fillfactor = 15);
         CREATE TABLE paid PARTITION OF parted FOR VALUES IN ('paid') WITH (fillfactor = 15);
         INSERT INTO parted TABLE orders; ANALYZE parted",
    );
    for query in [
        "SELECT sum(s) FROM (SELECT date_trunc('month', placed), sum(total) AS s FROM orders GROUP BY 1) m",
        "SELECT r.name, t.n FROM (SELECT items % 4 AS id, count(*) AS n FROM orders GROUP BY 1) t JOIN regions r USING (id)",
        "SELECT (SELECT count(*) FROM orders WHERE status = 'paid') AS paid, (SELECT avg(total) FROM sales) AS mean",
        "SELECT status, sum(total) AS s FROM (SELECT * FROM parted ORDER BY id % 7) p WHERE items > 1 GROUP BY 1",
        "SELECT sum(total::price) - sum(items) AS margin FROM parted WHERE status = 'paid'",
        "WITH a AS MATERIALIZED (SELECT * FROM orders), b AS (WITH c AS (TABLE a) SELECT total FROM c) SELECT avg(total) FROM b",
        "SELECT customer % 2 AS odd, count(*) FROM vip RIGHT JOIN orders USING (customer) GROUP BY customer % 2",
        "SELECT tag, sum(total) FROM orders, unnest(ARRAY[status, 'all']) tag GROUP BY tag",
        "SELECT sum(l.double) FROM orders o, LATERAL (SELECT 2 * o.total AS double) l",
        "SELECT status, upper(status) || '!' AS loud, (sum(total) / 1000)::int AS k FROM orders GROUP BY status",
        "SELECT status, n FROM by_status WHERE n > 15000 AND status <> 'sent'",
        "SELECT status, rank() OVER (ORDER BY count(*) DESC), count(*) FROM orders GROUP BY 1",
        "SELECT (percentile_disc(ARRAY[0.1, 0.9]) WITHIN GROUP (ORDER BY total DESC))[1] AS top FROM orders",
        "SELECT percentile_cont(0.9) WITHIN GROUP (ORDER BY total) / avg(total) AS skew, sum(delivery) FROM orders",
        "SELECT count(*) FROM orders WHERE items > (SELECT min(id) + 1 FROM regions)",
        "SELECT status, count(*) FROM orders GROUP BY 1 HAVING count(*) > (SELECT max(id) * 5000 FROM regions)",
        "SELECT r.id, r.doc, avg(items::real) FROM orders JOIN regions r ON r.id = items % 4 GROUP BY r.id",
        "SELECT a.status, a.n::float / b.n AS ratio FROM by_status a, (SELECT count(*) AS n FROM orders) b",
    ] {
        assert_estimates(&mut db, query);
    }
}

#[test]
fn what_a_sample_cannot_vouch_for_is_answered_exactly() {
    let (_cluster, mut db) = store();
    db.run("UPDATE orders SET status = 'lost' WHERE id = 777; SET seq_page_cost = 10");
    for query in [
        "SELECT count(*) FILTER (WHERE status = 'lost')::float / count(*) AS rate FROM orders",
        "SELECT count(*) / count(*) FILTER (WHERE status = 'lost') AS one_in FROM orders",
        "SELECT coalesce(sum(total), 0) AS lost FROM sales WHERE status = 'lost'",
        "SELECT status, coalesce(n, 0) AS n FROM (VALUES ('paid'), ('lost')) s (status) LEFT JOIN by_status USING (status)",
        "SELECT customer, count(*) FROM orders GROUP BY 1 HAVING count(*) < 17",
        "SELECT customer, sum(total) FROM orders GROUP BY 1 ORDER BY 2 DESC LIMIT 3",
        "SELECT avg(s) FROM (SELECT id / 2, sum(total) AS s FROM orders GROUP BY 1) pairs",
        "SELECT segment, count(o.id) FROM customers c LEFT JOIN orders o ON o.customer = c.id GROUP BY 1",
    ] {
        create_truth(&mut db, query);
        create_found(&mut db, query, "0.1, 0.95", 1);
        let is_exact = "SELECT bool_and(low = high AND abs(estimate / truth - 1) < 1e-12) FROM found";
        assert_eq!(db.value::<Option<bool>>(is_exact), Some(true), "{query}");
    }
}

#[test]
fn sample_query_gives_the_query_its_own_shape() {
    let (_cluster, mut db) = store();
    let call = |max_error: f64, columns: &str| {
        format!(
            "sample_query($$SELECT status, count(*) AS n, round(avg(total), 2) AS mean, avg(delivery) AS wait,
                                   percentile_cont(ARRAY[0.5, 0.9]) WITHIN GROUP (ORDER BY total) AS p
                            FROM orders GROUP BY 1 ORDER BY n DESC$$, {max_error}, 0.9999, '1 h') AS t ({columns})"
        )
    };
    let all =
        "status text, n bigint, n_low bigint, n_high float8, mean numeric, mean_low numeric(9, 2), mean_high numeric,
               wait interval, wait_low interval, p float8[], p_high numeric[], samples int, converged bool";
    let statuses: Vec<String> = db.column(&format!(
        "SELECT status FROM {} WHERE n_low < n AND n < n_high AND scale(mean) = 2 AND mean BETWEEN mean_low AND mean_high
             AND wait_low < '50 h' AND wait_low < wait AND wait < '55 h' AND p[2] < p_high[2] AND samples < n AND converged",
        call(0.2, all)
    ));
    assert_eq!(statuses, ["paid", "sent", "refunded"]);
    let differences = format!(
        "SELECT count(*) FROM {} FULL JOIN (SELECT status, count(*) AS rows, avg(delivery) FROM orders GROUP BY 1) e USING (status)
         WHERE (n, n_low, samples, wait) IS DISTINCT FROM (rows, rows, rows, avg)",
        call(1e-9, all)
    );
    assert_eq!(db.value::<i64>(&differences), 0);
    let hint = db.refuses(&format!("SELECT * FROM {}", call(0.2, "state text")), SqlState::UNDEFINED_COLUMN);
    assert!(hint.contains("status text, n bigint, mean numeric"), "{hint}");
    db.refuses(&format!("SELECT * FROM {}", call(0.2, "n date")), SqlState::DATATYPE_MISMATCH);
    db.refuses("SELECT sample_query('SELECT count(*) FROM orders')", SqlState::SYNTAX_ERROR);
}

#[test]
fn numerics_are_read_as_the_server_casts_them() {
    let (_cluster, mut db) = server(&[]);
    db.run(
        "SELECT setseed(0.5); CREATE TABLE t AS
         SELECT g, round((random() - 0.5)::numeric * 10.0 ^ (g % 41 - 15), g % 23 - 4) AS x FROM generate_series(1, 2000) g;
         INSERT INTO t VALUES (-1, 'NaN'), (-2, '-Infinity'), (-3, 1e200), (-4, 0), (-5, 9007199254740993)",
    );
    let same = "SELECT count(*) FROM sample_estimate('SELECT g, sum(x) FROM t GROUP BY g')
                JOIN t ON g = (grp ->> 'g')::int AND estimate = x::float8";
    assert_eq!(db.value::<i64>(same), 2005);
}

#[test]
fn views_keep_their_privileges_policies_and_barriers() {
    let (_cluster, mut db) = store();
    db.run(
        "CREATE ROLE reader; CREATE ROLE keeper; GRANT SELECT ON orders TO keeper;
         CREATE VIEW open AS SELECT total FROM orders;
         CREATE VIEW invoked WITH (security_invoker) AS SELECT total FROM orders;
         CREATE VIEW barred WITH (security_barrier) AS SELECT total FROM orders WHERE items = 1;
         CREATE VIEW kept AS SELECT total FROM orders; ALTER VIEW kept OWNER TO keeper;
         ALTER TABLE orders ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON orders USING (items = 2);
         GRANT SELECT ON open, invoked, barred, kept, vip TO reader; SET ROLE reader",
    );
    for (from, is_exact) in
        [("open", false), ("barred", true), ("kept", true), ("open WHERE total > (SELECT min(total) FROM kept)", true)]
    {
        let query =
            format!("SELECT low = high FROM sample_estimate('SELECT sum(total) FROM {from}', 0.2, 0.95, '1 h')");
        assert_eq!(db.value::<bool>(&query), is_exact, "{from}");
    }
    for query in [
        "SELECT sum(total) FROM invoked",
        "SELECT n FROM by_status",
        "WITH o AS (TABLE orders) SELECT count(*) FROM o",
        "SELECT count(*) FROM open WHERE EXISTS (SELECT FROM customers)",
    ] {
        db.fails(&format!("SELECT sample_estimate('{query}', 0.2)"), SqlState::INSUFFICIENT_PRIVILEGE);
    }
}

/// The blocks that a statement reads from shared buffers or disk, and those that it writes to temporary files.
fn blocks(db: &mut Session, query: &str) -> [f64; 2] {
    let plan: serde_json::Value = db.value(&format!("EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) {query}"));
    let count = |name: &str| plan[0]["Plan"][name].as_f64().unwrap();
    [count("Shared Hit Blocks") + count("Shared Read Blocks"), count("Temp Written Blocks")]
}

#[test]
fn an_exact_answer_costs_little_more_than_the_query_where_the_planner_expects_a_group_for_each_row() {
    let (_cluster, mut db) = server(&["max_parallel_workers_per_gather = 0", "jit = off"]);
    db.run(
        "SELECT setseed(0.25);
         CREATE UNLOGGED TABLE orders AS SELECT timestamp '2025-01-01' + g * interval '20 s' AS placed,
             exp(3 * random())::numeric(12, 2) AS total FROM generate_series(1, 1000000) g;
         SET default_statistics_target = 10000; ANALYZE orders",
    );
    let query = "SELECT date_trunc('month', placed), sum(total) FROM orders GROUP BY 1";
    let [pages, _] = blocks(&mut db, query);
    for max_error in [0.2, 0.02, 0.01, 0.005, 0.002] {
        let estimate = format!("SELECT * FROM sample_estimate($${query}$$, {max_error}, 0.95, '1 h')");
        let [read, written] = blocks(&mut db, &estimate);
        assert!(read < 1.1 * pages && written == 0.0, "{read} of {pages} and {written} written, for {max_error}");
    }
}

#[test]
fn an_exact_answer_has_its_groups_in_the_same_order_as_an_estimate() {
    let (_cluster, mut db) = store();
    for order in ["", "ORDER BY 3", "ORDER BY 2 DESC, 1", "ORDER BY 1 NULLS FIRST", "ORDER BY 1 DESC NULLS LAST"] {
        let query =
            format!("SELECT nullif(status, 'sent'), items > 2 AS big, sum(total) FROM orders GROUP BY 1, 2 {order}");
        let [estimated, exact]: [Vec<String>; 2] = [(0.3, "<"), (0.0001, "=")].map(|(max_error, comparison)| {
            let estimate = format!("sample_estimate($${query}$$, {max_error}, 0.95, '1 h')");
            db.column(&format!("SELECT grp::text FROM {estimate} WHERE low {comparison} high"))
        });
        assert!(exact.len() == 6 && estimated == exact, "{order}: {estimated:?} and {exact:?}");
    }
}
