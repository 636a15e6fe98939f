//! Deciding whether PostgreSQL's plan for a query level stands.

use super::account::Basis;
use super::choice::is_better;
use super::evidence::{Declined, Evidence, Source};
use super::examine::{Examined, examine};
use super::level::QueryLevel;
use super::memo::{Constants, PlanKey};
use super::routine::{self, Routine};
use super::run::PlannerRun;
use super::stakes::Stakes;
use super::{first_row, generic, replan};
use crate::pg::planner::{JoinSearch, Node, Rel, Root, execution};
use crate::settings;
use livesample_core::cardinality::q_error;
use livesample_core::tuning::planner::{
    JOIN_PAIR, MIN_BUDGET, MIN_EXAMINED_WORK, MIN_WORK_PER_SEARCH, SHARE_OF_SEARCH, SHARE_OF_WORK, TOLERANCE,
};

/// `rel` is the level's whole FROM clause, with its paths. Returns what is to take its place.
pub fn review<'p>(run: &PlannerRun<'p>, root: Root<'p>, rel: Rel<'p>, search: Option<&JoinSearch<'p>>) -> Rel<'p> {
    if !run.tables.are_read_by(root) || rel.is_empty() {
        return rel;
    }
    let Some(stakes) = Stakes::of(&run.tables, root, rel) else { return rel };
    if !is_watched(run) && routine::is_plain_lookup(&stakes) {
        return rel;
    } else if root.has_cheaper_extremes(stakes.path) || !stakes.are_high() {
        leave(run, &stakes, rel);
        return rel;
    }
    review_closely(run, stakes, rel, search)
}

/// Whether someone is going to see the estimates.
fn is_watched(run: &PlannerRun) -> bool {
    run.report.is_some() || execution::is_explaining()
}

fn is_cheap(stakes: &Stakes) -> bool {
    stakes.informed(&|_| None).work * SHARE_OF_WORK < MIN_BUDGET
}

/// Kept apart, so that what every statement runs is little code.
#[inline(never)]
fn review_closely<'p>(
    run: &PlannerRun<'p>,
    stakes: Stakes<'_, 'p>,
    rel: Rel<'p>,
    search: Option<&JoinSearch<'p>>,
) -> Rel<'p> {
    let root = stakes.root;
    let routine = if is_watched(run) { None } else { Routine::of(&run.tables, &stakes) };
    if routine.as_ref().is_some_and(Routine::is_proven) {
        return rel;
    }
    let may_recall = is_cheap(&stakes) && !root.is_grouped() && run.report.is_none();
    let key = may_recall
        .then(|| PlanKey::of(&run.tables, root, stakes.path, stakes.first_rows, Constants::Counted))
        .flatten();
    if let Some(correction) = key.as_ref().and_then(PlanKey::recall) {
        let prior = rel.rows();
        correct(rel, prior * correction);
        run.note_change(root, rel, prior, || Basis::Recalled);
        run.note_inflation(correction);
        return rel;
    }

    let start = std::time::Instant::now();
    let result = run.attempt(root, || check(run, stakes, rel, search, key, routine));
    run.account().spend(start.elapsed());
    result.unwrap_or(rel)
}

/// Examines the plan, and returns what is to take the place of `rel`. What it finds is kept under `key` and in `routine`.
fn check<'p>(
    run: &PlannerRun<'p>,
    mut stakes: Stakes<'_, 'p>,
    rel: Rel<'p>,
    search: Option<&JoinSearch<'p>>,
    key: Option<PlanKey>,
    routine: Option<Routine>,
) -> Rel<'p> {
    let root = stakes.root;
    let is_cheap = is_cheap(&stakes);
    run.tables.lower_counts(root);
    let level = run.begin_level(root);
    let search_work = search.map_or(0.0, |search| search.pairs() as f64 * JOIN_PAIR);
    level.budget.grant(search_work * SHARE_OF_SEARCH);
    let Examined { rows, work, is_refuted } = examine(&level, &mut stakes, rel);
    if generic::depends_on_value(&level, &stakes) {
        run.depends_on_value.set(true);
    }
    let may_search = settings::USER_FUNCTIONS.get() || search.is_none() || !root.joins_call_user_function();
    let is_replanned =
        is_refuted && work >= MIN_WORK_PER_SEARCH * search_work && may_search && !routine::is_plain_lookup(&stakes);
    if level.reads_setting.get() && (is_replanned || !is_cheap || q_error(rows, rel.rows()) >= TOLERANCE) {
        run.depends_on_setting.set(true);
    }
    if is_left_to_geqo(root, work) {
        run.explain_all(root, Declined::LowStakes);
        return rel;
    }
    let prior = rel.rows();
    let cost = rel.cheapest_path().map_or(0.0, |path| path.cost());
    let priors = if is_replanned { priors(&stakes, rel) } else { Vec::new() };
    let new = if is_replanned { better_plan(&level, &stakes, rel, search) } else { None };
    if new.is_none() {
        if let Some(key) = key.filter(|_| !is_refuted) {
            key.remember(rows / prior);
        }
        correct(rel, level.revised_rows(rel).unwrap_or(rows));
        first_row::temper_hopes(&level, rel, prior, false);
    }
    if let Some(routine) = routine {
        let chosen = new.and_then(|new| Stakes::of(&run.tables, root, new));
        routine.note(chosen.is_none_or(|chosen| chosen.path.is_like(stakes.path)) && !run.depends_on_value.get());
    }
    let result = new.unwrap_or(rel);
    run.note_inflation((result.rows() / prior).max(result.cheapest_path().map_or(0.0, |path| path.cost()) / cost));
    run.explain_level(&level, result, new.is_some());
    if new.is_some() {
        run.note_new_plan(&level, &priors, result);
    } else {
        run.note_change(root, result, prior, || Basis::of(&level, &root.numbers(result)));
    }
    result
}

/// The least change to a subquery's cost sends GEQO another way above it, to a plan that nothing compares with PostgreSQL's
/// own. For a subquery with little work that is not worth it. The level above still samples its rows.
fn is_left_to_geqo(root: Root, work: f64) -> bool {
    work < MIN_EXAMINED_WORK && root.is_below_geqo()
}

/// Plans the level again, and puts PostgreSQL's paths back unless the new ones are better.
fn better_plan<'p>(
    level: &QueryLevel<'p>,
    stakes: &Stakes<'_, 'p>,
    rel: Rel<'p>,
    search: Option<&JoinSearch<'p>>,
) -> Option<Rel<'p>> {
    let prior = rel.rows();
    let saved = search.map_or_else(|| rel.save_paths(level.root), JoinSearch::save);
    let new = replan::replan(level, rel, search);
    first_row::temper_hopes(level, new, prior, true);
    is_better(level, stakes, new).then(|| {
        saved.discard();
        new
    })
}

/// PostgreSQL's rows for each FROM item and each join of its plan, and last for the `whole`.
fn priors<'p>(stakes: &Stakes<'_, 'p>, whole: Rel<'p>) -> Vec<(Vec<u32>, f64)> {
    let root = stakes.root;
    let joins = stakes.path.steps().into_iter().map(|step| step.rel()).filter(|rel| rel.is_join());
    let mut rels: Vec<Rel> = root.base_rels().chain(joins).filter(|&rel| rel != whole).chain([whole]).collect();
    rels.dedup();
    rels.into_iter().map(|rel| (root.numbers(rel), rel.rows())).collect()
}

fn correct(rel: Rel, rows: f64) {
    if rows.round().max(1.0) != rel.rows() {
        rel.correct_rows(rows);
    }
}

/// Keeps a plan that is cheap at worst. What its indexes have told comes free, and serves the levels above.
fn leave<'p>(run: &PlannerRun<'p>, stakes: &Stakes<'_, 'p>, rel: Rel<'p>) {
    let mut probed = None;
    if stakes.first_rows.is_none() && stakes.is_miscounted() && !is_left_to_geqo(stakes.root, 0.0) {
        let counted = stakes.counted();
        let prior = rel.rows();
        // What the other clauses let through of fewer entries is a guess, which must not lower the estimate by itself.
        let entries: f64 = counted.iter().map(|(_, entries)| entries.count).sum();
        let rows = stakes.informed(&|_| None).rows.max(prior.min(entries));
        if q_error(rows, prior) >= TOLERANCE {
            rel.correct_rows(rows);
            first_row::temper_all(stakes.root, rel, prior);
            run.note_inflation(rows / prior);
            probed = counted.first().map(|(scan, entries)| {
                let count = entries.count as usize;
                Evidence::counted(Source::IndexProbe(scan.name()), count, count)
            });
            run.note_change(stakes.root, rel, prior, || probed.clone().map_or(Basis::Inputs, Basis::Evidence));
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
    if let Some(evidence) = probed {
        report.explain(root, root.numbers(rel), evidence);
    }
}
