//! Deciding whether PostgreSQL's plan for a query level stands.

use super::evidence::{Declined, Evidence, Source};
use super::level::QueryLevel;
use super::memo::PlanKey;
use super::run::PlannerRun;
use super::stakes::Stakes;
use super::work::Outlook;
use super::{first_row, generic, replan, statistics};
use crate::pg::planner::{Grouping, JoinSearch, Node, Path, Rel, Root, SavedPaths};
use crate::settings;
use livesample_core::cardinality::q_error;
use livesample_core::tuning::planner::{
    JOIN_PAIR, MAX_SCAN_WORK, MAX_SHARE_OF_LUCKY_WORK, MAX_SHARE_OF_STOCK_WORK, MIN_BUDGET, MIN_EXAMINED_WORK,
    MIN_GROWTH, MIN_WORK_PER_SEARCH, SHARE_OF_SEARCH, SHARE_OF_WORK, TOLERANCE,
};

/// `rel` is the level's whole FROM clause, with its paths. Returns what is to take its place.
pub fn review<'p>(run: &PlannerRun<'p>, root: Root<'p>, rel: Rel<'p>, search: Option<&JoinSearch<'p>>) -> Rel<'p> {
    if !run.tables.are_read_by(root) || rel.is_empty() {
        return rel;
    } else if root.is_behind_barrier() {
        run.explain_all(root, Declined::NotAllowed);
        return rel;
    }
    let Some(stakes) = Stakes::of(&run.tables, root, rel) else { return rel };
    if root.has_cheaper_extremes(stakes.path) || !stakes.are_high() {
        leave(run, &stakes, rel);
        return rel;
    }
    review_closely(run, stakes, rel, search)
}

/// Kept apart, so that what every statement runs is little code.
#[inline(never)]
fn review_closely<'p>(
    run: &PlannerRun<'p>,
    mut stakes: Stakes<'_, 'p>,
    rel: Rel<'p>,
    search: Option<&JoinSearch<'p>>,
) -> Rel<'p> {
    let root = stakes.root;
    let work = stakes.informed(&|_| None).work;
    let is_cheap = work * SHARE_OF_WORK < MIN_BUDGET;
    let is_grouped = root.has_grouping(Grouping::GroupBy) || root.has_grouping(Grouping::Distinct);
    let may_recall = is_cheap && !is_grouped && run.report.is_none();
    let key = may_recall.then(|| PlanKey::of(&run.tables, root, stakes.path, stakes.first_rows)).flatten();
    if let Some(correction) = key.as_ref().and_then(PlanKey::recall) {
        correct(rel, rel.rows() * correction);
        run.note_inflation(correction);
        return rel;
    }

    let level = run.begin_level(root);
    let search_work = search.map_or(0.0, |search| search.pairs() as f64 * JOIN_PAIR);
    level.budget.grant(search_work * SHARE_OF_SEARCH);
    let Examined { rows, work, is_refuted } = examine(&level, &mut stakes, rel);
    if generic::depends_on_value(&level, &stakes) {
        run.depends_on_value.set(true);
    }
    let may_search = settings::USER_FUNCTIONS.get() || search.is_none() || !root.joins_call_user_function();
    let is_replanned = is_refuted && work >= MIN_WORK_PER_SEARCH * search_work && may_search;
    if level.reads_setting.get() && (is_replanned || !is_cheap || q_error(rows, rel.rows()) >= TOLERANCE) {
        run.depends_on_setting.set(true);
    }
    let prior = rel.rows();
    let cost = rel.cheapest_path().map_or(0.0, |path| path.cost());
    let saved = (is_replanned && search.is_none()).then(|| rel.save_paths(root));
    let new = is_replanned.then(|| replan::replan(&level, rel, search));
    new.inspect(|&new| first_row::temper_hopes(&level, new, prior, true));
    let new = new.filter(|&new| is_better(&level, &stakes, new));
    let result = new.unwrap_or_else(|| {
        if let Some(key) = key.filter(|_| !is_refuted) {
            key.confirm(rows / prior);
        }
        search.filter(|_| is_replanned).inspect(|search| search.restore());
        saved.into_iter().for_each(SavedPaths::restore);
        correct(rel, level.revised_rows(rel).unwrap_or(rows));
        first_row::temper_hopes(&level, rel, prior, false);
        rel
    });
    run.note_inflation((result.rows() / prior).max(result.cheapest_path().map_or(0.0, |path| path.cost()) / cost));
    run.explain_level(&level, result, new.is_some());
    result
}

fn correct(rel: Rel, rows: f64) {
    if rows.round().max(1.0) != rel.rows() {
        rel.correct_rows(rows);
    }
}

/// Keeps a plan that is cheap at worst. What its indexes have told comes free, and serves the levels above.
fn leave<'p>(run: &PlannerRun<'p>, stakes: &Stakes<'_, 'p>, rel: Rel<'p>) {
    let mut probed = None;
    if stakes.first_rows.is_none() && stakes.is_miscounted() {
        let counted = stakes.counted();
        let prior = rel.rows();
        // What the other clauses let through of fewer entries is a guess, which must not lower the estimate by itself.
        let entries: f64 = counted.iter().map(|(_, entries)| entries.count).sum();
        let rows = stakes.informed(&|_| None).rows.max(prior.min(entries));
        if q_error(rows, prior) >= TOLERANCE {
            rel.correct_rows(rows);
            first_row::temper_all(stakes.root, rel, prior);
            run.note_inflation(rows / prior);
            probed = counted.first().copied();
        }
    }
    let Some(report) = &run.report else { return };
    let root = stakes.root;
    run.explain_all(root, Declined::LowStakes);
    for step in stakes.path.steps() {
        if let Node::IndexScan(scan) = step.node()
            && scan.is_unique_on(scan.equal_prefix().0)
            && !scan.is_parameterized()
        {
            report.explain(root, root.numbers(scan.rel()), Declined::UniqueKey.into());
        }
    }
    if let Some((scan, entries)) = probed {
        let count = entries.count as usize;
        report.explain(root, root.numbers(rel), Evidence::counted(Source::IndexProbe(scan.name()), count, count));
    }
}

struct Examined {
    /// The rows of the whole FROM clause, and the work of PostgreSQL's plan, as they have been found to be.
    rows: f64,
    work: f64,
    is_refuted: bool,
}

/// Checks each estimate that the plan rests on. Whenever it turns out to have more work, there is more to spend.
fn examine<'p>(level: &QueryLevel<'p>, stakes: &mut Stakes<'_, 'p>, whole: Rel<'p>) -> Examined {
    let known = |rel| level.revised_rows(rel);
    let is_far_off = |rel: Rel<'p>| known(rel).is_some_and(|rows| q_error(rows, rel.rows()) >= TOLERANCE);
    let steps = stakes.path.steps();
    level.budget.grant(stakes.informed(&known).work * SHARE_OF_WORK);
    level.note_scans(stakes, &steps);

    let mut is_refuted = stakes.is_miscounted();
    for rel in level.root.base_rels() {
        level.revise_scans(rel);
        is_refuted |= is_far_off(rel);
    }
    let starts_late = stakes.first_rows.is_some() && first_row::starts_late(level, &steps);
    if starts_late {
        stakes.first_rows = None;
    }
    let work = || stakes.informed(&known).work;

    // The join of all tables comes first, as its walks also tell of the others. Where it is far off, those are left to the
    // new search.
    if whole.is_join() {
        for _ in 0..2 {
            level.budget.grant(work() * SHARE_OF_WORK);
            level.revise_join(whole, level.budget.left() * 0.6);
        }
        is_refuted |= is_far_off(whole);
        let share = if is_refuted { 0.2 } else { 0.4 };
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

/// Revises the joins below `whole` among these steps with a share of what is left, and returns them.
fn check_joins<'p>(level: &QueryLevel<'p>, steps: &[Path<'p>], whole: Rel<'p>, share: f64) -> Vec<Rel<'p>> {
    let mut joins: Vec<Rel> =
        steps.iter().map(|step| step.rel()).filter(|&rel| rel.is_join() && rel != whole).collect();
    joins.dedup();
    let allowance = level.budget.left() * share;
    level.joins.expect(0, level.budget.left() - allowance);
    joins.iter().for_each(|&join| level.revise_join(join, allowance / joins.len() as f64));
    level.joins.expect(0, 0.0);
    joins
}

/// Whether a new plan is clearly better than PostgreSQL's, by all that is now known of both, or is the same with truer
/// figures. The search favours whichever joins are still underestimated, and the cost model may trade a few look-ups for a
/// long scan. PostgreSQL's plan may be lucky besides, as an empty join spares it all the rest.
fn is_better<'p>(level: &QueryLevel<'p>, stock: &Stakes<'_, 'p>, new: Rel<'p>) -> bool {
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
    let has_rows = revision(new).and_then(|it| it.found).is_some_and(|found| found.rows > 0.0);
    let share = if has_rows { MAX_SHARE_OF_STOCK_WORK } else { MAX_SHARE_OF_LUCKY_WORK };
    at_worst.load_of_first(ours.path, stock.first_rows.and(ours.first_rows)).work <= share * at_best.work
}
