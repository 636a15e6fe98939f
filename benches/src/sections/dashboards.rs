//! `sample_estimate` on dashboard queries, against the exact query with default parallelism.

use crate::figures::{Spread, seconds, table, verdict, whole};
use crate::page::Page;
use crate::processor_time::server_ticks;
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

/// The milliseconds of a statement.
struct Time {
    clock: f64,
    /// Of all the server's processes.
    processor: f64,
}

fn time(cluster: &Cluster, db: &mut Session, sql: &str, runs: u32) -> Time {
    const MILLISECONDS_PER_TICK: f64 = 10.0;
    let before = server_ticks(cluster);
    let clock: Spread = (0..runs).map(|_| seconds(|| db.run(sql)) * 1e3).collect();
    Time { clock: clock.median, processor: (server_ticks(cluster) - before) * MILLISECONDS_PER_TICK / f64::from(runs) }
}

pub fn speed(page: &Page) -> String {
    let orders = page.effort(1_000_000, 10_000_000);
    let cluster = star(orders);
    let mut db = cluster.connect();
    let row = |Case { name, query }| {
        let estimate =
            |error| format!("SELECT 1 / converged::int FROM sample_estimate($${query}$$, {error}, 0.95, '1 h')");
        let exact = time(&cluster, &mut db, &query, 1);
        let five = time(&cluster, &mut db, &estimate(0.05), 9);
        let tighter =
            [0.02, 0.01, 0.001].map(|error| time(&cluster, &mut db, &estimate(error), 1).processor / exact.processor);
        let sooner = exact.clock / five.clock;
        let worst = tighter.into_iter().fold(0.0, f64::max);
        format!(
            "{name} | {} | {} | {} | {} | {} | {:.2} | {:.2} | {:.2} | {}",
            whole(exact.clock),
            whole(five.clock),
            verdict(format!("{sooner:.0}"), sooner >= 10.0),
            whole(exact.processor),
            whole(five.processor),
            tighter[0],
            tighter[1],
            tighter[2],
            verdict(format!("{worst:.2}"), worst <= 1.1)
        )
    };
    let header = "query | exact, ms | to 5%, ms | times sooner, at least 10 | exact, processor ms | to 5%, processor ms \
                  | to 2% | to 1% | to 0.1% | worst, at most 1.10";
    format!(
        "{} orders; nine runs to 5%, and one of each of the others.\n\n{}",
        whole(orders.into()),
        table(header, cases().map(row))
    )
}

pub fn coverage(page: &Page) -> String {
    let runs = page.effort(50, 1000);
    let cluster = star(500_000);
    let mut db = cluster.connect();
    // A table this small would otherwise be read in full.
    db.run("SELECT setseed(0.5); SET seq_page_cost = 30; SET jit = off");
    let row = |Case { name, query }| {
        let figures: Vec<f64> = db.value(&format!(
            "WITH truth AS MATERIALIZED ({query}), groups AS (
                 SELECT avg((value BETWEEN low AND high)::int) AS held, avg((low = high)::int) AS exact, avg(samples) AS used
                 FROM generate_series(1, {runs}) run
                 CROSS JOIN sample_estimate($${query}$$, 0.1 + 0 * run, 0.95, '1 h') JOIN truth ON grp -> 'key' = to_jsonb(key)
                 GROUP BY key)
             SELECT ARRAY[avg(used), 100 * avg(exact), 100 * min(held), 100 * avg(held)]::float8[] FROM groups"
        ));
        let held = verdict(format!("{:.1}%", figures[3]), figures[3] >= 94.5);
        format!("{name} | {} | {:.1}% | {:.1}% | {held}", whole(figures[0]), figures[1], figures[2])
    };
    let header = "query | rows used, each group | answered exactly | held, worst group | held, at least 94.5%";
    format!(
        "{} runs each on 500,000 orders, to 10% with 95% confidence.\n\n{}",
        whole(runs.into()),
        table(header, cases().map(row))
    )
}
