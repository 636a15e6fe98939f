//! The planning time that the extension adds to one query.

use crate::figures::{Spread, table};
use crate::page::Page;
use crate::processor_time::Backend;
use crate::servers;
use livesample_tests::{Cluster, Session};

/// A name, and the query for the run of this number.
type Case = (&'static str, fn(usize) -> String);

const CASES: [Case; 8] = [
    ("full-text search", |run| {
        format!(
            "SELECT id FROM articles WHERE to_tsvector('english', body) @@ to_tsquery('english', 'w{}')",
            15_000 + run
        )
    }),
    ("regular expression beside an indexed clause", |run| {
        format!("SELECT id FROM articles WHERE body ~* 'w1[0-9]*{run} w2' AND writer = {run}")
    }),
    ("trigram `<%`", |run| format!("SELECT id FROM articles WHERE '{}' <% title", hexadecimal_word(run))),
    ("trigram `ILIKE`", |run| format!("SELECT id FROM articles WHERE title ILIKE '%{}%'", hexadecimal_word(run))),
    ("`= ANY` of 1,000 values, 30 partitions", |run| {
        let meters: Vec<String> = (0..1000).map(|number| (number * 47 + run).to_string()).collect();
        format!("SELECT count(*) FROM readings WHERE meter = ANY ('{{{}}}'::int[])", meters.join(","))
    }),
    ("star join of 5 tables", |run| star_join(4, run)),
    ("star join of 8 tables", |run| star_join(7, run)),
    // That many is `geqo_threshold`.
    ("join of 12 tables, by GEQO", |run| star_join(11, run)),
];

fn hexadecimal_word(run: usize) -> String {
    format!("{:08x}", (run as u32 + 1).wrapping_mul(0x9e37_79b9))
}

/// The tables are in one `FROM` list, as `join_collapse_limit` would split a chain of `JOIN`s.
fn star_join(dimensions: usize, run: usize) -> String {
    let mut tables = String::from("facts");
    let mut clauses = format!("dimension1.kind = {} AND dimension2.kind <> {}", run % 20, (run + 7) % 20);
    for number in 1..=dimensions {
        tables += &format!(", dimension{number}");
        clauses += &format!(" AND dimension{number}.id = key{number}");
    }
    format!("SELECT count(*) FROM {tables} WHERE {clauses}")
}

/// The processor time of the planner alone, without parsing the query or printing the plan.
fn planning_ms(db: &mut Session, query: &str) -> f64 {
    db.run(&format!("SET LOCAL log_planner_stats = on; SET LOCAL client_min_messages = log; EXPLAIN {query}"));
    let notices = db.take_notices();
    let [statistics] = &notices[..] else { panic!("expected the statistics of one planning: {notices:?}") };
    let seconds = |unit: &str| -> Option<f64> {
        let (before, _) = statistics.detail()?.split_once(unit)?;
        before.split_whitespace().next_back()?.parse().ok()
    };
    1e3 * (seconds(" s user").expect("a time") + seconds(" s system").expect("a time"))
}

fn row(cluster: &Cluster, (name, query): Case, runs: usize) -> String {
    let mut backends = Backend::pair(cluster);
    let mut plannings = Vec::new();
    let mut additions = Vec::new();
    let mut executions = Vec::new();
    for run in 0..=runs {
        let sql = query(run);
        let [off, on] = servers::in_turns(run, |side| planning_ms(&mut backends[side].db, &sql));
        plannings.push(off);
        additions.push(on - off);
        executions.push((1e3 * backends[0].seconds(&sql) - off).max(0.0));
    }
    // The first run also fills the connections' caches, and is shown apart.
    let median = |times: &[f64]| times[1..].iter().copied().collect::<Spread>().median;
    let planning = median(&plannings);
    let execution = median(&executions);
    let added = median(&additions);
    format!("{name} | {planning:.2} | {execution:.2} | {added:.3} | {:.2}", additions[0])
}

pub fn measure(page: &Page) -> String {
    let cluster = servers::sampled(include_str!("../../sql/allowance.sql"));
    let runs = page.effort(2, 11);
    let header = "query | PostgreSQL plans | and runs | planning added | added on a new connection";
    format!(
        "Milliseconds; the medians of {runs} runs.\n\n{}",
        table(header, CASES.map(|case| row(&cluster, case, runs)))
    )
}
