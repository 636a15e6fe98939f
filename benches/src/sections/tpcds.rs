//! The processor time of TPC-DS, planning included, with `livesample.planner` on against off, for several draws of the samples.

use crate::figures::{geometric_mean, table};
use crate::page::Page;
use crate::processor_time::Backend;
use crate::servers;
use crate::tpcds::TpcDs;
use livesample_tests::SqlState;
use std::collections::HashMap;

const SLOWEST: f64 = 1.5;
/// A plan that takes so many seconds is run once, as noise matters little.
const LONG: f64 = 1.5;
/// One that takes less gets all of its runs.
const SHORT: f64 = 0.5;

struct Timer {
    backend: Backend,
    limit: f64,
    /// By their plans: long runs, and whether the extension has seen one and kept that plan.
    long: HashMap<Vec<String>, (f64, bool)>,
}

impl Timer {
    fn plan(&mut self, side: &str, query: &str) -> Vec<String> {
        self.backend.db.run(&format!("SET livesample.planner = {side}"));
        self.backend.db.column(&format!("EXPLAIN (COSTS OFF) {query}"))
    }

    /// A run that is stopped counts as the limit.
    fn run(&mut self, query: &str) -> f64 {
        let mut result = Ok(());
        let seconds = self.backend.seconds_of(|db| result = db.try_run(query));
        match result {
            Err(error) if error.code() == Some(&SqlState::QUERY_CANCELED) => self.limit,
            result => result.map(|()| seconds).expect("a query that runs"),
        }
    }

    fn off(&mut self, query: &str) -> f64 {
        let plan = self.plan("off", query);
        if let Some(&(seconds, _)) = self.long.get(&plan) {
            return seconds;
        }
        let first = self.run(query);
        if first < LONG { first.min(self.run(query)) } else { self.long.entry(plan).or_insert((first, false)).0 }
    }

    /// The first run, and the least of up to four more. A plan that is tried in vain and the check after it take two of those.
    fn on(&mut self, query: &str) -> [f64; 2] {
        let mut plan = self.plan("on", query);
        if let Some(&(seconds, true)) = self.long.get(&plan) {
            return [seconds; 2];
        }
        let mut runs = vec![self.run(query)];
        while let [.., last] = runs[..]
            && runs.len() < 5
        {
            let before = std::mem::replace(&mut plan, self.plan("on", query));
            if before == plan && last >= LONG {
                self.long.insert(before, (last, true));
                break;
            } else if before == plan && runs.len() >= 3 && last >= SHORT {
                break;
            }
            runs.push(self.run(query));
        }
        [runs[0], runs[1..].iter().copied().reduce(f64::min).unwrap_or(runs[0])]
    }
}

pub fn measure(page: &Page) -> String {
    let Some(TpcDs { cluster, queries }) = TpcDs::load(page.effort(0.1, 1.0)) else { return String::new() };
    let limit = page.effort(5.0, 20.0);
    let mut timer = Timer { backend: Backend::open(&cluster, "on"), limit, long: HashMap::new() };
    timer.backend.db.run(&format!("SET statement_timeout = '{limit}s'; SET livesample.explain = off"));

    let mut rows = Vec::new();
    for draw in 1..=page.effort(1, 3) {
        let db = &mut cluster.connect();
        db.run("SELECT sample_rebuild(relid) FROM sample_status; SELECT sample_statements_reset()");
        servers::wait_live(db);
        let ratios = |query: &String| {
            let (on, off) = (timer.on(query), timer.off(query));
            on.map(|on| on / off)
        };
        let (first, later): (Vec<f64>, Vec<f64>) =
            queries.iter().map(ratios).map(|[first, later]| (first, later)).unzip();
        let faster = later.iter().filter(|&&ratio| ratio < 0.5).count();
        let slower = later.iter().filter(|&&ratio| ratio > SLOWEST).count();
        let (worst, number) =
            later.iter().zip(1..).max_by(|left, right| left.0.total_cmp(right.0)).expect("99 queries");
        let [first, later] = [first, later.clone()].map(|ratios| geometric_mean(&ratios));
        rows.push(format!("{draw} | {first:.2} | {later:.2} | {faster} | {slower} | {worst:.2} (Q{number})"));
    }
    table("draw | first runs: geometric mean of on / off | later runs | twice as fast | slower by half | worst", rows)
}
