//! The processor time of TPC-DS, planning included, with `livesample.planner` on against off, for several draws of the samples.

use crate::figures::{geometric_mean, table};
use crate::page::Page;
use crate::processor_time::Backend;
use crate::servers;
use crate::tpcds::TpcDs;
use livesample_tests::SqlState;
use std::collections::HashMap;

const SLOWEST: f64 = 1.5;
/// The queries whose CTE scans PostgreSQL loops over. They are held against its plans without nested loops.
const LOOPED: [usize; 4] = [4, 11, 31, 74];

/// Times each plan once, whichever side or draw it comes up in, so that noise is no difference.
struct Timer {
    backend: Backend,
    limit: f64,
    seconds: HashMap<Vec<String>, f64>,
}

impl Timer {
    /// Of planning the query with these settings, and of running it. A run that is stopped counts as the limit.
    fn seconds(&mut self, settings: &str, query: &str) -> f64 {
        self.backend.db.run(&format!("RESET enable_nestloop; {settings}"));
        let mut plan = Vec::new();
        let explain = format!("EXPLAIN (COSTS OFF) {query}");
        let mut planning = f64::INFINITY;
        for _ in 0..3 {
            planning = planning.min(self.backend.seconds_of(|db| plan = db.column(&explain)));
        }
        if !self.seconds.contains_key(&plan) {
            let first = self.run(query);
            let least = if first < 2.0 { first.min(self.run(query)) } else { first };
            self.seconds.insert(plan.clone(), (least - planning).max(0.0));
        }
        planning + self.seconds[&plan]
    }

    fn run(&mut self, query: &str) -> f64 {
        let mut result = Ok(());
        let seconds =
            self.backend.seconds_of(|db| result = db.try_run(&format!("EXPLAIN (ANALYZE, TIMING OFF) {query}")));
        match result {
            Err(error) if error.code() == Some(&SqlState::QUERY_CANCELED) => self.limit,
            result => result.map(|()| seconds).expect("a query that runs"),
        }
    }
}

pub fn measure(page: &Page) -> String {
    let Some(TpcDs { cluster, queries }) = TpcDs::load(page.effort(0.1, 1.0)) else { return String::new() };
    let limit = page.effort(5.0, 60.0);
    let mut timer = Timer { backend: Backend::open(&cluster, "on"), limit, seconds: HashMap::new() };
    timer.backend.db.run(&format!("SET statement_timeout = '{limit}s'; SET livesample.explain = off"));

    let mut rows = Vec::new();
    for draw in 1..=page.effort(1, 3) {
        let db = &mut cluster.connect();
        db.run("SELECT sample_rebuild(relid) FROM sample_status");
        servers::wait_live(db);
        let both = |query: &String| {
            ["off", "on"].map(|side| timer.seconds(&format!("SET livesample.planner = {side}"), query))
        };
        let times: Vec<[f64; 2]> = queries.iter().map(both).collect();
        let ratios: Vec<f64> = times.iter().map(|[off, on]| on / off).collect();
        let mean = geometric_mean(&ratios);
        let faster = ratios.iter().filter(|&&ratio| ratio < 0.5).count();
        let (worst, number) =
            ratios.iter().zip(1..).max_by(|left, right| left.0.total_cmp(right.0)).expect("99 queries");
        let slower = ratios.iter().filter(|&&ratio| ratio > SLOWEST).count();
        let looped = LOOPED.map(|number| {
            let hashed = timer.seconds("SET livesample.planner = off; SET enable_nestloop = off", &queries[number - 1]);
            format!("{:.1} / {hashed:.1}", times[number - 1][1])
        });
        rows.push(format!(
            "{draw} | {mean:.2} | {faster} | {slower} | {worst:.2} (Q{number}) | {}",
            looped.join(" | ")
        ));
    }
    let header = "draw | geometric mean of on / off | twice as fast | slower by half | worst | Q4, s | Q11 | Q31 | Q74";
    table(header, rows)
}
