//! Choosing between PostgreSQL's plan for a query level and the one that was made with our estimates.

use super::examine::check_joins;
use super::level::QueryLevel;
use super::stakes::Stakes;
use super::work::Outlook;
use crate::pg::planner::{Node, Rel};
use livesample_core::tuning::planner::{
    MAX_HEDGE, MAX_SCAN_WORK, MAX_SHARE_OF_LUCKY_WORK, MAX_SHARE_OF_STOCK_WORK, MIN_HEDGED,
};

/// Whether a new plan is clearly better than PostgreSQL's, by all that is now known of both, or is the same with truer
/// figures. The search favours whichever joins are still underestimated, and the cost model may trade a few look-ups for a
/// long scan. PostgreSQL's plan may be lucky besides, as an empty join spares it all the rest.
///
/// A plan that costs hardly more also wins if PostgreSQL's is far worse should an unchecked join have a few rows more.
pub fn is_better<'p>(level: &QueryLevel<'p>, stock: &Stakes<'_, 'p>, new: Rel<'p>) -> bool {
    let Some(ours) = Stakes::of(&level.tables, level.root, new) else { return false };
    // A wrapper that takes the whole join over saves a transfer, which is not counted here.
    if ours.path.is_like(stock.path) || matches!(ours.path.node(), Node::Other) {
        return true;
    }
    if !new.is_join() {
        let known = |rel| level.revised_rows(rel);
        return ours.informed(&known).work <= MAX_SCAN_WORK * stock.informed(&known).work;
    }
    check_joins(level, &ours.path.steps(), new, 1.0);
    let revision = |rel| level.revision(&level.root.numbers(rel));
    let at_best = stock.informed(&|rel| revision(rel)?.least());
    let at_worst = Outlook { rows: &|rel| revision(rel)?.most(), entries: &[], is_wary: true };
    let found = revision(new).and_then(|it| it.found);
    let has_rows = found.is_some_and(|found| found.rows > 0.0);
    let seems_empty = found.is_some_and(|found| found.rows == 0.0 && found.high.is_finite());
    let share = if has_rows { MAX_SHARE_OF_STOCK_WORK } else { MAX_SHARE_OF_LUCKY_WORK };
    let work = at_worst.load_of_first(ours.path, stock.first_rows.and(ours.first_rows)).work;
    let stock_at_worst = at_worst.load_of_first(stock.path, stock.first_rows).work;
    let is_safer = !seems_empty && work <= MAX_HEDGE * at_best.work && work * MIN_HEDGED <= stock_at_worst;
    work <= share * at_best.work || is_safer
}
