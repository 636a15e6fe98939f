//! Estimates, planning time and run time, with `livesample.planner` off and on.

use crate::counted::Counted;
use crate::figures::{geometric_mean, table, whole};
use crate::page::Page;
use crate::stats_ceb::{Query, StatsCeb};
use crate::{servers, tpch};
use livesample_tests::Session;
use serde_json::Value;

/// Slower queries are named only if they take this long.
const NEGLIGIBLE_MS: f64 = 5.0;

/// What a season's business does to TPC-H. None of it is analyzed.
const CHANGES: &str = "
    INSERT INTO orders SELECT -o_orderkey, o_custkey, 'O', o_totalprice, date '1995-09-01' + o_orderkey % 30,
        '1-URGENT', o_clerk, o_shippriority, o_comment FROM orders WHERE o_orderdate >= '1998-04-01';
    INSERT INTO lineitem SELECT o_orderkey, l_partkey, l_suppkey, l_linenumber, l_quantity, l_extendedprice, l_discount,
        l_tax, 'R', 'O', o_orderdate + 1, o_orderdate + 2, o_orderdate + 3, l_shipinstruct, 'MAIL', l_comment
        FROM orders JOIN lineitem ON l_orderkey = -o_orderkey WHERE o_orderkey < 0;
    DELETE FROM lineitem USING orders WHERE l_orderkey = o_orderkey AND o_orderdate BETWEEN '1993-07-01' AND '1993-12-15';
    DELETE FROM orders WHERE o_orderdate BETWEEN '1993-07-01' AND '1993-12-15';
    UPDATE customer SET c_mktsegment = 'BUILDING' WHERE c_custkey % 2 = 0;
    UPDATE supplier SET s_nationkey = 7 WHERE s_suppkey % 3 = 0;
    UPDATE part SET p_brand = 'Brand#23', p_container = 'MED BOX' WHERE p_partkey % 50 = 0";

/// One query with the planner off, or on.
#[derive(Clone, Default)]
struct Run {
    planning: f64,
    execution: f64,
    /// The plan without its figures.
    shape: Vec<String>,
    errors: Vec<f64>,
}

impl Run {
    fn total(&self) -> f64 {
        self.planning + self.execution
    }
}

/// The q-errors of the scans, joins and groupings that ran once and to their end.
fn collect_errors(node: &Value, errors: &mut Vec<f64>) {
    let kind = node["Node Type"].as_str().unwrap_or_default();
    let counted = ["Scan", "Join", "Loop"].iter().any(|word| kind.ends_with(word)) || node["Group Key"].is_array();
    if counted && node["Actual Loops"] == 1 {
        let [estimate, actual] = ["Plan Rows", "Actual Rows"].map(|key| node[key].as_f64().unwrap_or(0.0).max(1.0));
        errors.push((estimate / actual).max(actual / estimate));
    }
    // A merge join may leave either input unfinished.
    if !["Limit", "Merge Join"].contains(&kind) {
        node["Plans"].as_array().into_iter().flatten().for_each(|child| collect_errors(child, errors));
    }
}

fn explain(db: &mut Session, options: &str, query: &str) -> Value {
    db.value::<Value>(&format!("EXPLAIN ({options}, FORMAT JSON) {query}"))[0].take()
}

/// The least times of some runs. Where both have the same plan it is run for one, so that noise is no difference.
fn compare(db: &mut Session, query: &str, runs: usize, all_nodes: bool) -> [Run; 2] {
    const PLANNINGS: usize = 7;
    let switch = |db: &mut Session, side: usize| db.run(&format!("SET livesample.planner = {}", side == 1));
    let mut sides = [0, 1].map(|side| {
        switch(db, side);
        let plan = |_| explain(db, "SUMMARY", query)["Planning Time"].as_f64().expect("a time");
        let planning = (0..PLANNINGS).map(plan).fold(f64::INFINITY, f64::min);
        Run {
            planning,
            execution: f64::INFINITY,
            shape: db.column(&format!("EXPLAIN (COSTS OFF) {query}")),
            errors: Vec::new(),
        }
    });
    let same = sides[0].shape == sides[1].shape;
    for side in (0..if same { 1 } else { runs }).flat_map(|_| [0, 1]) {
        switch(db, side);
        let mut result = explain(db, "ANALYZE, TIMING OFF", query);
        let run = &mut sides[side];
        run.execution = run.execution.min(result["Execution Time"].as_f64().expect("a time"));
        if !all_nodes {
            result["Plan"]["Plans"].take();
        }
        run.errors.clear();
        collect_errors(&result["Plan"], &mut run.errors);
    }
    if same {
        let least = sides[0].execution.min(sides[1].execution);
        sides.iter_mut().for_each(|run| run.execution = least);
    }
    sides
}

fn percentile(mut figures: Vec<f64>, percent: usize) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[(figures.len() * percent / 100).min(figures.len() - 1)]
}

/// A workload's rows of the table, and a sentence on its slower queries.
fn summarize(workload: &str, results: &[(String, [Run; 2])]) -> (Vec<String>, String) {
    let ratio = |[off, on]: &[Run; 2]| on.total() / off.total();
    let mean = geometric_mean(&results.iter().map(|(_, runs)| ratio(runs)).collect::<Vec<_>>());
    let row = |side: usize| {
        let runs = || results.iter().map(|(_, runs)| &runs[side]);
        let errors: Vec<f64> = runs().flat_map(|run| run.errors.clone()).collect();
        let [median, p90, p99] = [50, 90, 99].map(|percent| percentile(errors.clone(), percent));
        let planning = percentile(runs().map(|run| run.planning).collect(), 50);
        let total = runs().map(Run::total).sum();
        let (name, mean) = if side == 0 { ("off", String::new()) } else { ("on", format!("{mean:.2}")) };
        format!("{workload} | {name} | {median:.2} | {p90:.2} | {p99:.1} | {planning:.2} | {} | {mean}", whole(total))
    };
    // Every query pays for its planning, so only those with another plan, or that this shows in, are named.
    let slower = |(_, runs): &&(String, [Run; 2])| ratio(runs) > if runs[0].shape == runs[1].shape { 1.1 } else { 1.0 };
    let (quick, named): (Vec<_>, Vec<_>) =
        results.iter().filter(slower).partition(|(_, [_, on])| on.total() < NEGLIGIBLE_MS);
    let describe =
        |(name, runs): &&(String, [Run; 2])| format!("{name} {:.2} ({} ms)", ratio(runs), whole(runs[1].total()));
    let list = if named.is_empty() { "none".into() } else { named.iter().map(describe).collect::<Vec<_>>().join(", ") };
    let quick =
        if quick.is_empty() { String::new() } else { format!(", and {} under {NEGLIGIBLE_MS} ms", quick.len()) };
    (vec![row(0), row(1)], format!("- **{workload}**, slower: {list}{quick}.\n"))
}

fn report(workloads: Vec<(Vec<String>, String)>) -> String {
    let (rows, notes): (Vec<Vec<String>>, String) = workloads.into_iter().unzip();
    let header =
        "workload | planner | q-error p50 | p90 | p99 | median planning, ms | total, ms | geometric mean of on / off";
    format!("{}\n{notes}", table(header, rows.concat()))
}

pub fn tpch(page: &Page) -> String {
    let cluster = tpch::server(page.effort(0.1, 1.0));
    let db = &mut cluster.connect();
    let workload = |db: &mut Session, name: &str| {
        let run = |number| (format!("Q{number}"), compare(db, &tpch::query(number), page.effort(2, 3), true));
        summarize(name, &(1..=22).map(run).collect::<Vec<_>>())
    };
    let fresh = workload(db, "analyzed");
    db.run(CHANGES);
    // Whichever side ran first would pay for setting hint bits.
    db.run(
        "SELECT (SELECT count(*) FROM lineitem WHERE l_tax < 0), (SELECT count(*) FROM orders WHERE o_totalprice < 0)",
    );
    report(vec![fresh, workload(db, "changed since")])
}

pub fn stats(page: &Page) -> String {
    let Some(stats) = StatsCeb::load() else { return String::new() };
    let db = &mut stats.cluster.connect();
    let workload = |name: &str| {
        let run = |query: Query| (format!("line {}", query.line), compare(db, &query.sql, page.effort(1, 3), false));
        summarize(name, &stats.queries(name).into_iter().map(run).collect::<Vec<_>>())
    };
    report(["filters", "joins"].map(workload).into())
}

/// The queries that must not notice the extension, planned and not run.
pub fn untouched(page: &Page) -> String {
    let create = |table| {
        format!(
            "CREATE TABLE {table} (id int PRIMARY KEY, kind int, note text); CREATE INDEX ON {table} (kind);
             INSERT INTO {table} SELECT g, g % 5000, md5(g::text) FROM generate_series(1, 50000) g;"
        )
    };
    let mut pair = servers::pair(&["sampled", "plain"].map(create).concat());
    pair[1].connect().run("SELECT sample_disable('plain')");
    let queries = [
        ("look-up by unique key", "SELECT * FROM sampled WHERE id = 42"),
        ("unsampled table", "SELECT * FROM plain WHERE kind = 42"),
        ("join of unsampled tables", "SELECT * FROM plain a JOIN plain b ON b.id = a.kind WHERE a.kind < 42"),
        ("look-up by another index", "SELECT * FROM sampled WHERE kind = 42"),
    ];
    let counts = pair.each_mut().map(|cluster| {
        let server = Counted::restart(cluster);
        // EXPLAIN would add its own work to both sides. A cursor that is never fetched from adds less.
        let planned = |query| {
            server.each(page.effort(20, 100), "BEGIN", || vec![format!("DECLARE c CURSOR FOR {query}; CLOSE c")])
        };
        let unplanned = planned("SELECT");
        queries.map(|(_, query)| planned(query) - unplanned)
    });
    let row = |(at, (name, _)): (usize, (&str, &str))| {
        let stock = counts[0][at];
        let ours = counts[1][at];
        format!("{name} | {} | {} | {:.3}", whole(stock), whole(ours), ours / stock)
    };
    table("query | stock | with the extension | ratio", queries.into_iter().enumerate().map(row))
}
