//! `sample_estimate`: how soon it is precise, and how often it is right.

use crate::figures::{Spread, table, whole};
use crate::page::Page;
use crate::processor_time::Backend;
use crate::servers;
use crate::tpch;

const REVENUE: &str = "SELECT sum(l_extendedprice * (1 - l_discount)) FROM customer
    JOIN orders ON c_custkey = o_custkey JOIN lineitem ON l_orderkey = o_orderkey";

/// A name, and what follows [`REVENUE`].
const QUERIES: [(&str, &str); 5] = [
    (
        "returns in Asia, five tables",
        "JOIN nation ON c_nationkey = n_nationkey JOIN region ON n_regionkey = r_regionkey
         WHERE l_returnflag = 'R' AND r_name = 'ASIA'",
    ),
    ("core of Q3", "WHERE c_mktsegment = 'BUILDING'"),
    ("core of Q10", "JOIN nation ON c_nationkey = n_nationkey WHERE l_returnflag = 'R'"),
    (
        "core of Q3, with its dates",
        "WHERE c_mktsegment = 'BUILDING' AND o_orderdate < '1995-03-15' AND l_shipdate > '1995-03-15'",
    ),
    (
        "core of Q10, with its dates",
        "JOIN nation ON c_nationkey = n_nationkey
         WHERE l_returnflag = 'R' AND o_orderdate >= '1993-10-01' AND o_orderdate < '1994-01-01'",
    ),
];

pub fn speed(page: &Page) -> String {
    let (scale, runs) = page.effort((0.1, 3), (1.0, 7));
    let cluster = tpch::server(scale);
    let mut db = cluster.connect();
    // So that the first of the runs below is no slower than the others.
    db.run("CREATE EXTENSION pg_prewarm; SELECT pg_prewarm(oid) FROM pg_class WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'i')");
    let mut backend = Backend::open(&cluster, "on");
    let row = |(name, rest): (&str, &str)| {
        let query = format!("{REVENUE} {rest}");
        let exact = (0..2).map(|_| backend.seconds(&query)).fold(f64::INFINITY, f64::min) * 1e3;
        let [five, one] = [(0.05, runs), (0.01, 3)].map(|(error, runs)| {
            let estimate =
                format!("SELECT 1 / converged::int FROM sample_estimate($${query}$$, {error}, time_limit => '1 h')");
            (0..runs).map(|_| backend.seconds(&estimate) * 1e3).collect::<Spread>().median
        });
        format!(
            "{name} | {} | {} | {:.1} | {} | {:.1}",
            whole(exact),
            whole(five),
            exact / five,
            whole(one),
            exact / one
        )
    };
    let header = "query | exact, ms | to 5%, ms | times faster | to 1%, ms | times faster";
    format!("Scale {scale}; the medians of {runs} runs to 5% and of 3 to 1%.\n\n{}", table(header, QUERIES.map(row)))
}

/// Log-normal and Pareto amounts, and customers whose numbers of orders follow Zipf's law. `notes` has no index.
const SKEWED: &str = "SELECT setseed(0.5);
    CREATE TABLE customers AS SELECT g AS id, g % 5 AS region FROM generate_series(1, 50000) g;
    CREATE TABLE orders AS SELECT g AS id, floor(50000 ^ random())::int AS customer, g % 3 AS status,
        exp(1.5 * sqrt(-2 * ln(1 - random())) * cos(2 * pi() * random())) AS lognormal, (1 - random()) ^ -0.4 AS pareto
        FROM generate_series(1, 1000000) g;
    CREATE TABLE notes AS SELECT g AS id, g % 7 AS stars FROM generate_series(1, 1000000) g ORDER BY random();
    ALTER TABLE customers ADD PRIMARY KEY (id); CREATE INDEX ON orders (customer)";

pub fn coverage(page: &Page) -> String {
    const CASES: [(&str, &str); 6] = [
        ("sum, log-normal with σ = 1.5", "SELECT sum(lognormal) FROM orders"),
        ("average, Pareto with α = 2.5", "SELECT avg(pareto) FROM orders"),
        ("count of a tenth", "SELECT count(*) FROM orders WHERE lognormal > 6.8"),
        ("90th percentile", "SELECT percentile_cont(0.9) WITHIN GROUP (ORDER BY lognormal) FROM orders"),
        (
            "wander join, Zipf keys",
            "SELECT sum(pareto) FROM orders JOIN customers c ON c.id = customer WHERE region = 1",
        ),
        ("ripple join", "SELECT sum(stars) FROM orders JOIN notes USING (id)"),
    ];
    let runs = page.effort(50, 1000);
    let mut cluster = servers::stock(SKEWED);
    servers::add_extension(&mut cluster);
    let mut db = cluster.connect();
    // A live sample would give every run the same rows.
    db.run("SELECT sample_disable('orders'), setseed(0.5)");
    let row = |(name, query): (&str, &str)| {
        let figures: Vec<f64> = db.value(&format!(
            "SELECT ARRAY[avg((({query}) BETWEEN low AND high)::int), avg((low = high)::int), avg(samples)]::float8[]
             FROM generate_series(1, {runs}) run, sample_estimate($${query}$$, 0.1 + 0 * run, time_limit => '1 h')"
        ));
        let held = format!("{:.1}%", 100.0 * figures[0]);
        format!("{name} | {} | {:.1}% | {held}", whole(figures[2]), 100.0 * figures[1])
    };
    let header = "query | rows used | answered exactly | interval holds the truth";
    format!(
        "{} runs each, to an error of 10% with 95% confidence.\n\n{}",
        whole(runs.into()),
        table(header, CASES.map(row))
    )
}
