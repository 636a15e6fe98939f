//! `sample_estimate` on dashboard queries, against the exact query with default parallelism.

use crate::figures::{table, whole};
use crate::page::Page;
use crate::processor_time::Time;
use crate::servers;
use livesample_tests::{Cluster, Session};

/// A year of orders in the order of their dates, with log-normal amounts, and two dimensions.
fn star(orders: u32) -> Cluster {
    let mut cluster = servers::stock(&format!(
        "SELECT setseed(0.5);
         CREATE TABLE regions AS SELECT g AS id, 'region ' || g AS name FROM generate_series(0, 11) g;
         CREATE TABLE stores AS SELECT g AS id, g % 12 AS region FROM generate_series(1, 1200) g;
         CREATE TABLE products AS SELECT g AS id, g % 10 > 0 AS is_stocked FROM generate_series(1, 10000) g;
         CREATE UNLOGGED TABLE orders AS
         SELECT timestamp '2025-01-01' + (g - 1) * (interval '365 days' / {orders}) AS placed,
             ceil(1200 * random())::int AS store, ceil(10000 * random())::int AS product,
             'kind ' || floor(12 * random())::int AS kind,
             (exp(8 + sqrt(-2 * ln(1 - random())) * cos(2 * pi() * random()))::bigint * 0.01)::numeric(12, 2) AS amount
         FROM (SELECT generate_series(1, {orders}) AS g) s;
         ALTER TABLE regions ADD PRIMARY KEY (id); ALTER TABLE stores ADD PRIMARY KEY (id);
         ALTER TABLE products ADD PRIMARY KEY (id)"
    ));
    cluster.configure(&["shared_preload_libraries = 'pg_livesample'", "max_parallel_workers_per_gather = 2"]);
    cluster.restart();
    cluster.connect().run("CREATE EXTENSION pg_livesample");
    cluster
}

const BY_KIND: &str = "orders GROUP BY 1";
const STAR: &str = "orders JOIN stores s ON s.id = store JOIN regions r ON r.id = s.region
    JOIN products p ON p.id = product WHERE is_stocked GROUP BY 1";
const MEDIAN: &str = "percentile_cont(0.5) WITHIN GROUP (ORDER BY amount)";

struct Case {
    name: &'static str,
    query: String,
}

/// Each has a dozen groups, in a column `key`, and one estimate, in a column `value`.
fn cases() -> [Case; 8] {
    let case =
        |name, key, value, from| Case { name, query: format!("SELECT {key} AS key, {value} AS value FROM {from}") };
    [
        case("sum", "kind", "sum(amount)", BY_KIND),
        case("average, rounded", "kind", "round(avg(amount), 2)", BY_KIND),
        case("median", "kind", MEDIAN, BY_KIND),
        case("monthly sum", "date_trunc('month', placed)", "sum(amount)", BY_KIND),
        case("share of the total", "kind", "sum(amount) / sum(sum(amount)) OVER ()", BY_KIND),
        case("star join, sum", "r.name", "sum(amount)", STAR),
        case("star join, average", "r.name", "avg(amount)", STAR),
        case("star join, median", "r.name", MEDIAN, STAR),
    ]
}

/// The tighter errors. Somewhere among them sampling gives way to the exact query, and that is where the most can be lost.
const ERRORS: [f64; 4] = [0.02, 0.01, 0.005, 0.001];

fn time(cluster: &Cluster, db: &mut Session, sql: &str, runs: u32) -> Time {
    Time::of(cluster, runs, || db.run(sql))
}

/// The least processor time of each statement. They take turns, so that a busy spell falls on all of them.
fn least_times(cluster: &Cluster, db: &mut Session, statements: &[String]) -> Vec<Time> {
    const MAX_ROUNDS: usize = 3;
    /// Processor time after which no further round begins.
    const MAX_MILLISECONDS: f64 = 40_000.0;
    let mut times: Vec<Vec<Time>> = vec![Vec::new(); statements.len()];
    while times[0].len() < MAX_ROUNDS && times.concat().iter().map(|it| it.processor).sum::<f64>() < MAX_MILLISECONDS {
        for (times, sql) in times.iter_mut().zip(statements) {
            // Each round then draws the same pages, and the least time is not that of the luckiest draw.
            db.run("SELECT setseed(0.5)");
            times.push(time(cluster, db, sql, 1));
        }
    }
    times.into_iter().filter_map(|times| times.into_iter().min_by(|a, b| a.processor.total_cmp(&b.processor))).collect()
}

pub fn speed(page: &Page) -> String {
    let orders = page.effort(1_000_000, 10_000_000);
    let cluster = star(orders);
    let mut db = cluster.connect();
    let row = |Case { name, query }| {
        let estimate =
            |error| format!("SELECT 1 / converged::int FROM sample_estimate($${query}$$, {error}, 0.95, '1 h')");
        let times = least_times(&cluster, &mut db, &[&[query.clone()][..], &ERRORS.map(estimate)].concat());
        let exact = times[0];
        let five = time(&cluster, &mut db, &estimate(0.05), 9);
        let tighter: Vec<f64> = times[1..].iter().map(|time| time.processor / exact.processor).collect();
        let sooner = exact.clock / five.clock;
        format!(
            "{name} | {} | {} | {sooner:.0} | {} | {} | {}",
            whole(exact.clock),
            whole(five.clock),
            whole(exact.processor),
            whole(five.processor),
            tighter.iter().map(|ratio| format!("{ratio:.2}")).collect::<Vec<_>>().join(" | "),
        )
    };
    let header = "query | exact, ms | to 5%, ms | times sooner | exact, processor ms | to 5%, processor ms \
                  | to 2% | to 1% | to 0.5% | to 0.1%";
    format!(
        "{} orders; nine runs to 5%, and the least of up to three for each of the others.\n\n{}",
        whole(orders.into()),
        table(header, cases().map(row))
    )
}

pub fn coverage(page: &Page) -> String {
    /// A run draws as many pages from a table of any size, but from a small one it reads fewer different ones.
    const ORDERS: u32 = 200_000;
    let runs = page.effort(50, 1000);
    let cluster = star(ORDERS);
    let mut db = cluster.connect();
    // A table this small would otherwise be read in full.
    db.run("SELECT setseed(0.5); SET seq_page_cost = 300; SET jit = off");
    let row = |Case { name, query }| {
        let figures: Vec<f64> = db.value(&format!(
            "WITH truth AS MATERIALIZED ({query}), found AS MATERIALIZED (
                 SELECT * FROM generate_series(1, {runs}) run, sample_estimate($${query}$$, 0.1 + 0 * run, 0.95, '1 h')
             ), groups AS (
                 SELECT count(*) FILTER (WHERE value BETWEEN low AND high) / {runs}.0 AS held,
                     avg((low = high)::int) AS exact, avg(samples) AS used
                 FROM truth LEFT JOIN found ON grp -> 'key' = to_jsonb(key) GROUP BY key)
             SELECT ARRAY[avg(used), 100 * avg(exact), 100 * min(held), 100 * avg(held)]::float8[] FROM groups"
        ));
        format!("{name} | {} | {:.1}% | {:.1}% | {:.1}%", whole(figures[0]), figures[1], figures[2], figures[3])
    };
    let header = "query | rows used, each group | answered exactly | held, worst group | held";
    format!(
        "{} runs each on {} orders, to 10% with 95% confidence.\n\n{}",
        whole(runs.into()),
        whole(ORDERS.into()),
        table(header, cases().map(row))
    )
}
