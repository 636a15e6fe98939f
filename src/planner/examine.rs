//! Checking the estimates that PostgreSQL's plan for a query level rests on.

use super::level::QueryLevel;
use super::stakes::Stakes;
use super::work::Outlook;
use super::{first_row, statistics};
use crate::pg::planner::{Origin, Path, Rel, Root};
use livesample_core::cardinality::q_error;
use livesample_core::tuning::planner::{
    MAX_RESCAN_BUDGET, MIN_EXAMINED_WORK, MIN_GROWTH, SHARE_FOR_PARTS, SHARE_FOR_WHOLE, SHARE_OF_RESCANS,
    SHARE_OF_WORK, TOLERANCE,
};

pub struct Examined {
    /// The rows of the whole FROM clause, and the work of PostgreSQL's plan, as they have been found to be.
    pub rows: f64,
    pub work: f64,
    /// Whether the level is worth planning again.
    pub is_refuted: bool,
}

/// Checks each estimate that the plan rests on. Whenever it turns out to have more work, there is more to spend.
pub fn examine<'p>(level: &QueryLevel<'p>, stakes: &mut Stakes<'_, 'p>, whole: Rel<'p>) -> Examined {
    let known = |rel| level.revised_rows(rel);
    let is_far_off = |rel: Rel<'p>| known(rel).is_some_and(|rows| q_error(rows, rel.rows()) >= TOLERANCE);
    let steps = stakes.path.steps();
    level.budget.grant((stakes.informed(&known).work + work_of_ctes(level.root)) * SHARE_OF_WORK);
    level.budget.grant((stakes.at_worst().work * SHARE_OF_RESCANS).min(MAX_RESCAN_BUDGET));
    level.note_scans(stakes, &steps);

    let mut is_refuted = stakes.is_miscounted();
    for rel in level.root.base_rels() {
        level.revise_scans(rel);
        is_refuted |= is_far_off(rel);
        if is_far_off(rel) {
            level.budget.grant(stakes.informed(&known).work * SHARE_OF_WORK);
        }
    }
    let starts_late = stakes.first_rows.is_some() && first_row::starts_late(level, &steps);
    if starts_late {
        stakes.first_rows = None;
    }
    let work = || stakes.informed(&known).work;

    // The join of all tables comes first, as its walks also tell of the others, and twice, as it may turn out to earn more.
    // Where it is far off, the others are mostly left to the new search.
    if whole.is_join() {
        for _ in 0..2 {
            level.budget.grant(work() * SHARE_OF_WORK);
            level.revise_join(whole, level.budget.left() * SHARE_FOR_WHOLE);
        }
        is_refuted |= is_far_off(whole);
        let share = if is_refuted { SHARE_FOR_PARTS / 2.0 } else { SHARE_FOR_PARTS };
        for join in check_joins(level, &steps, whole, share) {
            is_refuted |= is_far_off(join);
        }
    }
    level.budget.grant(work() * SHARE_OF_WORK);
    let rows = known(whole).unwrap_or_else(|| stakes.informed(&known).rows);
    // The costs of index scans, hashes and sorts go by the statistics, even where the cardinalities are right.
    let is_outgrown = |rel| statistics::are_outgrown(&level.tables, level.root, rel);
    let lacks_statistics = work() >= MIN_EXAMINED_WORK && level.root.base_rels().any(is_outgrown);
    level.serves_statistics.set(lacks_statistics);
    // That a join has more rows is no reason to make it otherwise, unless it puts work on the steps before the last.
    let is_lowered =
        steps.iter().any(|step| known(step.rel()).is_some_and(|rows| rows * TOLERANCE <= step.rel().rows()));
    let has_grown = || {
        let before_last = stakes.informed(&|rel| if rel == whole { Some(whole.rows()) } else { known(rel) });
        before_last.work >= MIN_GROWTH * Outlook::STOCK.load_of_first(stakes.path, stakes.first_rows).work
    };
    let matters = !whole.is_join() || is_lowered || has_grown();
    Examined { rows, work: work(), is_refuted: is_refuted && matters || starts_late || lacks_statistics }
}

/// A scan of a CTE is not charged for filling it, though the statement cannot end sooner.
fn work_of_ctes(root: Root) -> f64 {
    let cte = |rel| match root.origin(rel) {
        Some(Origin::Query(below)) if !root.is_subquery(rel) => below.final_path(),
        _ => None,
    };
    root.base_rels().filter_map(cte).map(|path| Outlook::STOCK.load(path).work).fold(0.0, f64::max)
}

/// Revises the joins below `whole` among these steps with a share of what is left, and returns them.
pub fn check_joins<'p>(level: &QueryLevel<'p>, steps: &[Path<'p>], whole: Rel<'p>, share: f64) -> Vec<Rel<'p>> {
    let mut joins: Vec<Rel> =
        steps.iter().map(|step| step.rel()).filter(|&rel| rel.is_join() && rel != whole).collect();
    joins.dedup();
    let allowance = level.budget.left() * share;
    level.joins.expect(0, level.budget.left() - allowance);
    joins.iter().for_each(|&join| level.revise_join(join, allowance / joins.len() as f64));
    level.joins.expect(0, 0.0);
    joins
}
