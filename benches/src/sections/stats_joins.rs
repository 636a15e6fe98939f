//! The processor time of STATS-CEB's joins, planning included, with `livesample.planner` on against off.

use crate::figures::{Spread, geometric_mean, table, whole};
use crate::page::Page;
use crate::processor_time::Backend;
use crate::servers;
use crate::stats_ceb::StatsCeb;

pub fn measure(page: &Page) -> String {
    let Some(stats) = StatsCeb::load() else { return String::new() };
    // Otherwise the first side to read a table would pay for loading it into shared buffers.
    stats.cluster.connect().run("VACUUM (DISABLE_PAGE_SKIPPING)");
    let mut backends = Backend::pair(&stats.cluster);

    let mut totals = [0.0; 2];
    let mut ratios = Vec::new();
    for query in stats.queries("joins").iter().step_by(page.effort(8, 1)) {
        let sql = format!("SELECT count(*) FROM ({}) joined", query.sql.trim_end_matches(';'));
        // Each runs once, so that nothing remembered from an earlier run lowers its planning time.
        let times = servers::in_turns(ratios.len(), |side| backends[side].seconds(&sql));
        totals[0] += times[0];
        totals[1] += times[1];
        ratios.push(times[1] / times[0]);
    }
    let [off, on] = totals.map(|seconds| whole(1e3 * seconds));
    let spread: Spread = ratios.iter().copied().collect();
    let mean = geometric_mean(&ratios);
    let row = format!("{} | {off} | {on} | {spread} | {mean:.3}", ratios.len());
    table("joins | planner off, ms | on, ms | on / off: median and range | geometric mean", [row])
}
