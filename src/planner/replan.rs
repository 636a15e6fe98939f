//! Planning a level's scans and joins again, with the revised cardinalities and the samples' column statistics.

use super::first_row;
use super::level::QueryLevel;
use crate::pg::planner::sandbox::Silence;
use crate::pg::planner::{IndexScan, JoinSearch, Rel, Seeded, hooks};
use livesample_core::tuning::planner::MIN_BUDGET;

/// Returns the relation that takes the place of `whole`, the level's FROM clause.
pub fn replan<'p>(level: &QueryLevel<'p>, whole: Rel<'p>, search: Option<&JoinSearch<'p>>) -> Rel<'p> {
    let root = level.root;
    // Whatever planning has to say, it has said the first time.
    let _silence = Silence::begin();
    // Column statistics take longer to work out than a cheap scan takes to run, and it has little use for them.
    if search.is_some() || level.budget.spent() + level.budget.left() > MIN_BUDGET {
        level.serves_statistics.set(true);
    }
    let mut seeded = Seeded::default();
    root.base_rels().for_each(|rel| resize(level, rel, &mut seeded));
    if search.is_some() {
        root.forget_join_estimates();
    }
    for rel in root.base_rels() {
        let is_changed = |rel: Rel| level.revision(&[rel.number()]).is_some_and(|revision| revision.rows.is_some());
        rel.make_paths_again(root, &is_changed, &|path| first_row::delay(level, path));
    }
    hooks::stop_watching_indexes();
    seeded.keep();
    let Some(search) = search else { return whole };
    // Some is kept for checking the plan that comes out.
    level.joins.expect(search.pairs(), level.budget.left() / 4.0);
    level.is_searching.set(true);
    let result = search.repeat();
    level.is_searching.set(false);
    level.joins.expect(0, 0.0);
    result.unwrap_or(whole)
}

fn resize<'p>(level: &QueryLevel<'p>, base: Rel<'p>, seeded: &mut Seeded<'p>) {
    let root = level.root;
    if level.serves_statistics.get() && level.tables.live(root, base).is_some() && !base.is_foreign() {
        let rows = base.rows();
        level.measuring.set(Some(base));
        base.measure_widths_again(root);
        level.measuring.set(None);
        base.set_rows(rows);
    }
    if let Some(examined) = level.examined_base_rel(base) {
        for scan in examined.scans.iter().filter(|scan| scan.is_sampled()) {
            scan.seed(level, level.revised_rows(scan.rel), seeded);
            scan.rel.watch_index_costing();
        }
    }
    set_rows(level, base);
}

fn set_rows<'p>(level: &QueryLevel<'p>, rel: Rel<'p>) {
    let Some(rows) = level.revised_rows(rel) else { return };
    if level.root.has_members(rel) {
        level.root.members(rel).into_iter().for_each(|member| set_rows(level, member));
        rel.set_rows_of_members(rows);
    } else {
        rel.set_rows(rows);
    }
}

/// Has an index costed with the selectivities of just the clauses that it serves.
pub fn cost_index<'p>(level: &QueryLevel<'p>, index: IndexScan<'p>, estimate: &dyn Fn()) {
    let mut seeded = Seeded::default();
    level.with_scan(index.rel(), |scan| scan.seed_index_clauses(level, index, &mut seeded));
    estimate();
}
