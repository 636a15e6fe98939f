//! Setting up one step of a walk: the clauses that apply, and the best way to the rows that meet them.

use super::super::base_rel::BaseRel;
use super::super::evidence::Declined;
use super::super::level::QueryLevel;
use super::super::scan::Scan;
use crate::pg::Snapshot;
use crate::pg::expr::Expr;
use crate::pg::index::Searchable;
use crate::pg::planner::{Clause, JoinKind};
use crate::pg::program::Program;
use crate::pg::relation::Attno;
use crate::walk::{Access, Extension, JoinSample, Target};
use livesample_core::random;
use livesample_core::tuning::planner::{
    CALL, DOMINANT_KEY_SHARE, FETCH, FIRST_WALKS, MAX_PROBED_INDEXES, MIN_FREQUENT_HITS, MIN_SEARCH_WORK, PAGE,
    SHARE_OF_LOSS,
};
use std::rc::Rc;

/// `from` has walks to try the indexes with.
pub fn new<'p>(
    level: &QueryLevel<'p>,
    from: &JoinSample,
    to: &BaseRel<'p>,
    kind: JoinKind,
    clauses: &[Clause<'p>],
) -> Result<Extension<'p>, Declined> {
    to.check_whole()?;
    let mut on = Vec::new();
    let mut after = Vec::new();
    let mut factor = to.scale() * to.scans[0].rest_selectivity;
    for clause in clauses {
        match level.evaluable_in_join(clause.expr()) {
            Ok(expr) if clause.is_pushed_down() && matches!(kind, JoinKind::Left | JoinKind::Anti) => after.push(expr),
            Ok(expr) => on.push(expr),
            Err(Declined::NotEvaluable) if clauses.len() > 1 => {
                factor *= clause.known_selectivity().ok_or(Declined::NotEvaluable)?;
            }
            Err(reason) => return Err(reason),
        }
    }
    if on.is_empty() && after.is_empty() && !clauses.is_empty() || kind != JoinKind::Inner && factor != 1.0 {
        return Err(Declined::NotEvaluable);
    }
    let mut targets = Vec::new();
    let mut max_matches = 0.0;
    for scan in &to.scans {
        let target = target(level, from, scan, &on)?;
        max_matches += most_matches(level, scan, &target.access, &on);
        targets.push(target);
    }
    let after = if after.is_empty() { None } else { Some(level.sandbox(|| Program::qual(&after))?) };
    let rows = level.rows(to.rel);
    // A search has no key whose frequency the sample could tell.
    let is_searched = |target: &Target| target.access.fans_out() && target.access.index().is_none();
    let has_dominant_key = max_matches >= DOMINANT_KEY_SHARE * rows && !targets.iter().all(is_searched);
    let extension = Extension { kind, targets, after, factor, max_matches, has_dominant_key };
    if kind == JoinKind::Inner || extension.finds_all() { Ok(extension) } else { Err(Declined::NoIndex) }
}

fn target<'p>(
    level: &QueryLevel<'p>,
    from: &JoinSample,
    scan: &Scan<'p>,
    on: &[Expr<'p>],
) -> Result<Target<'p>, Declined> {
    let all = [&scan.exprs(), on].concat();
    let others = searchable(level, scan);
    let (program, indexed) = level.sandbox(|| {
        let mut accesses = Access::by_index(&scan.member, &all);
        let most = (level.budget.left() / FIRST_WALKS as f64).max(MIN_SEARCH_WORK);
        accesses.extend(Access::by_search(&scan.member, &others, &all, most));
        (Program::qual(&all), best_index(level, from, accesses))
    })?;
    let equalities = own_keys(scan, on).len();
    // An index on part of the key leads to many rows that do not match, and the sample to few of those that do.
    let rate = scan.live.map_or(f64::INFINITY, |live| live.rows as f64 / live.capacity() as f64);
    let access = match indexed {
        Some((access, candidates)) if access.equalities() >= equalities || candidates <= rate.max(2.0) => access,
        Some((access, _)) => hashed(level, scan, on).unwrap_or(access),
        None => hashed(level, scan, on)?,
    };
    Ok(Target { access, on: program })
}

/// The table's indexes that are not B-trees. Each must be one that PostgreSQL's plan searches anyway, or be small beside that
/// plan's work.
fn searchable<'p>(level: &QueryLevel<'p>, scan: &Scan<'p>) -> Vec<Rc<Searchable>> {
    let is_affordable = |index: &Searchable| {
        level.planned.borrow().indexes.contains(&index.oid())
            || index.work_at_worst() * SHARE_OF_LOSS <= level.budget.granted()
    };
    // An index counts hidden rows too.
    let table = scan.member.relation.as_ref().filter(|_| !scan.has_policy);
    let all = table.map_or(Vec::new(), |table| scan.rel.searchable(table));
    all.into_iter().filter(is_affordable).map(Rc::new).collect()
}

/// The index that leads from the first few walks to the fewest rows, and how many that is for each.
fn best_index<'p>(level: &QueryLevel<'p>, from: &JoinSample, accesses: Vec<Access<'p>>) -> Option<(Access<'p>, f64)> {
    const TRIAL_WALKS: usize = 3;
    let rng = &mut random::seeded(0);
    let mut best: Option<(Access, f64)> = None;
    for mut access in accesses.into_iter().filter(Access::is_keyed).take(MAX_PROBED_INDEXES) {
        if !access.fans_out() {
            return Some((access, 1.0));
        }
        let mut candidates = 0.0;
        for walk in from.walks().take(TRIAL_WALKS) {
            level.budget.spend(PAGE * access.seek(Some(walk), rng) as f64);
            candidates += access.candidates().count() / from.walks().len().min(TRIAL_WALKS) as f64;
        }
        if !access.has_given_up() && best.as_ref().is_none_or(|(_, fewest)| candidates < *fewest) {
            best = Some((access, candidates));
        }
    }
    best
}

/// A way among the rows that are known to pass the table's filter.
fn hashed<'p>(level: &QueryLevel<'p>, scan: &Scan<'p>, on: &[Expr<'p>]) -> Result<Access<'p>, Declined> {
    let finding = scan.finding(level)?;
    let rows = finding.cardinality;
    let weight = |found: usize| {
        if rows.is_exact() && found as f64 >= rows.rows {
            1.0
        } else {
            (rows.rows.max(rows.high / 3.0) / found.max(1) as f64).max(1.0 + 1e-9)
        }
    };
    // A subquery's sample may be drawn from the same rows as this one, which would meet themselves far too often.
    let is_derived = |rel| !level.root.is_table(rel);
    let found = finding.hits().len();
    // And where no row was found, no number of walks shows how many matches one would have.
    if weight(found) > 1.0
        && (found == 0
            || scan.derived.is_some()
            || level.root.rels().any(|rel| is_derived(rel) && level.tables.feed(level.root, rel)))
    {
        return Err(Declined::NoIndex);
    }
    let snapshot = Snapshot::newest();
    if let Some(passing) = finding.sampled.as_ref().filter(|passing| passing.hits > finding.fetched.len()) {
        level.budget.spend(passing.hits as f64 * CALL);
        return level.sandbox(|| Access::by_hash(&scan.member, on, passing.parts(), weight(passing.hits), &snapshot));
    }
    level.budget.spend(finding.fetched.len() as f64 * FETCH / 2.0);
    level.sandbox(|| {
        let mut access = Access::hashed(&scan.member, on);
        finding.fetched.iter().filter_map(|&tid| scan.member.fetch(tid, &snapshot)).for_each(|row| access.add(&row));
        access.weigh(weight(finding.fetched.len()));
        access
    })
}

/// The table's sides of the join's equalities: a column, or `None` for an expression.
fn own_keys(scan: &Scan, on: &[Expr]) -> Vec<Option<Attno>> {
    let is_own = |side: &Expr| side.vars().iter().all(|&var| scan.member.column(var).is_some());
    let own_side = |clause: &Expr| {
        let own: Vec<Expr> = clause.as_hashable()?.into_iter().map(|(side, _)| side).filter(is_own).collect();
        let [side] = own[..] else { return None };
        Some(side.as_var().and_then(|var| scan.member.column(var)))
    };
    on.iter().filter_map(own_side).collect()
}

/// The most matches that a walk which was not taken could have had here.
fn most_matches<'p>(level: &QueryLevel<'p>, scan: &Scan<'p>, access: &Access, on: &[Expr<'p>]) -> f64 {
    let rows = level.rows(scan.rel);
    if access.is_hashed() {
        return access.largest_bucket();
    } else if !access.fans_out() {
        return 1.0;
    }
    let key: Vec<Attno> = own_keys(scan, on).into_iter().flatten().collect();
    let Some(live) = scan.live.filter(|_| !key.is_empty()) else {
        return rows;
    };
    // A value that does not stand out in the sample may still have half as many rows as one that just does.
    let unseen = MIN_FREQUENT_HITS as f64 / 2.0 * (live.rows as f64 / live.capacity() as f64).max(1.0);
    level
        .tables
        .max_frequency(&live, &key)
        .map_or(rows, |most| most.max(unseen) * rows / scan.rel.tuples().max(1.0))
        .max(1.0)
}
