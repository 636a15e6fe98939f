//! The number of groups of GROUP BY and DISTINCT.
//!
//! The server has no hook for this, and chooses between hashing and sorting before any is called. But it asks for the
//! grouped columns' statistics while it counts, so those are made to claim whatever leads it to our figure.

use super::base_rel::BaseRel;
use super::evidence::{Declined, Evidence, Revision, Source};
use super::level::QueryLevel;
use crate::pg::expr::{Expr, Var};
use crate::pg::planner::{Grouping, Rel};
use crate::pg::program::Program;
use crate::pg::{Snapshot, Value};
use crate::read::filter::Table;
use crate::read::{Part, rank};
use crate::walk::{JoinSample, Walk};
use livesample_core::distinct::{Profile, distinct_for_groups};
use livesample_core::tuning::planner::{GROUP_COVERAGE, GROUP_WALKS, RESERVE};
use rustc_hash::{FxHashMap, FxHasher};
use std::cell::RefCell;
use std::hash::{Hash, Hasher};
use std::rc::Rc;

/// What has been found of one grouping.
pub struct Groups {
    /// The n_distinct that each grouped column is to claim.
    pub claims: Vec<(Var, f64)>,
    /// The rows that come out.
    pub revision: Revision,
}

pub type Groupings = RefCell<FxHashMap<Grouping, Rc<Groups>>>;

impl<'p> QueryLevel<'p> {
    /// A UNION counts as DISTINCT. `prior` are the rows that PostgreSQL expects.
    pub fn revise_groups(&self, grouping: Grouping, prior: f64) {
        if self.groups(grouping).is_some() {
            return;
        }
        let root = self.root;
        let mut groups =
            self.count_groups(grouping).unwrap_or_else(|reason| Groups { claims: Vec::new(), revision: reason.into() });
        // PostgreSQL knows next to nothing of what HAVING or UNION leaves.
        if root.is_set_operation() || grouping == Grouping::GroupBy && !root.having().is_empty() {
            let rows = if root.is_set_operation() { self.rows_of(root, &[]) } else { self.select(&[]) };
            let judge = |rows| Revision::judge(prior, rows, Source::Sample.into());
            groups.revision = rows.map_or(Declined::NotEvaluable.into(), |rows| judge(rows.cardinality));
        }
        self.groupings.borrow_mut().insert(grouping, Rc::new(groups));
    }

    pub fn groups(&self, grouping: Grouping) -> Option<Rc<Groups>> {
        self.groupings.borrow().get(&grouping).cloned()
    }

    fn count_groups(&self, grouping: Grouping) -> Result<Groups, Declined> {
        let mut grouped = self.root.grouped_by(grouping).ok_or(Declined::GroupingShape)?;
        grouped.retain(|expr| !expr.vars().is_empty());
        // Asking the server for its figure would call them once more than it does by itself.
        if grouped.iter().any(|expr| expr.calls_user_function() && self.evaluable(*expr).is_err()) {
            return Err(Declined::NotEvaluable);
        }
        let mut numbers: Vec<u32> = grouped.iter().flat_map(|expr| expr.vars()).map(|var| var.relation).collect();
        numbers.sort_unstable();
        numbers.dedup();
        let rels: Vec<Rel> =
            numbers.iter().map(|&number| self.root.rel(number)).collect::<Option<_>>().ok_or(Declined::NotEvaluable)?;
        if rels.iter().all(|&rel| self.rows(rel) <= 1.0) {
            return Err(Declined::OneRow);
        }
        let mut counts = Vec::new();
        let mut evidence = Err(Declined::NotEvaluable);
        for &rel in &rels {
            let exprs = on_relation(&grouped, rel.number());
            let mut found = self.count_in(rel, &exprs);
            if let Ok((groups, evidence)) = found.as_mut()
                && rels.len() > 1
                && let Some((fewer, walked)) = self.fewer_by_walks(&exprs, *groups)
            {
                *groups = fewer;
                *evidence = walked;
            }
            counts.push(
                found.as_ref().map_or_else(|_| self.root.count_groups(&exprs, self.rows(rel)), |(groups, _)| *groups),
            );
            evidence = evidence.or(found.map(|(_, evidence)| evidence));
        }
        let mut evidence = evidence?;
        let mut groups: f64 = counts.iter().product();
        if let Some((by_walks, walked)) = self.fewer_by_walks(&grouped, groups) {
            let shrink = (by_walks / groups).powf(1.0 / counts.len() as f64);
            counts.iter_mut().for_each(|count| *count *= shrink);
            groups = by_walks;
            evidence = walked;
        }
        let claims = rels
            .iter()
            .zip(counts)
            .flat_map(|(&rel, count)| self.claims(rel, &on_relation(&grouped, rel.number()), count));
        let revision = Revision { rows: Some(groups), found: None, evidence };
        Ok(Groups { claims: claims.collect(), revision })
    }

    /// The server counts 2 for each boolean, and multiplies the other columns' n_distinct. So one column claims what leads it
    /// to these groups, and the rest 1.
    fn claims(&self, rel: Rel<'p>, exprs: &[Expr], groups: f64) -> Vec<(Var, f64)> {
        let (booleans, others): (Vec<Expr>, Vec<Expr>) = exprs.iter().partition(|expr| expr.kind().is_boolean());
        let tuples = if self.root.has_members(rel) { self.rows(rel) } else { rel.tuples() };
        let distinct = distinct_for_groups(groups / 2f64.powi(booleans.len() as i32), self.rows(rel), tuples);
        let vars = others.iter().flat_map(|expr| expr.vars());
        vars.enumerate().map(|(at, var)| (var, if at == 0 { distinct } else { 1.0 })).collect()
    }

    /// The groups among the rows of one FROM item that pass its filter.
    fn count_in(&self, rel: Rel<'p>, exprs: &[Expr<'p>]) -> Result<(f64, Evidence), Declined> {
        let base = self.base_rel(rel)?;
        let (profile, population) = profile(self, &base, exprs, Among::Passing)?;
        let prior = || self.root.count_groups(exprs, self.rows(rel));
        // One column of all rows is what its statistics are about, and those have heard ANALYZE and the sketches too.
        let is_column = matches!(exprs, [only] if only.as_var().is_some()) && rel.filter().next().is_none();
        let groups = if profile.rows == 0 {
            prior()
        } else if is_column && profile.coverage() < 1.0 {
            self.with_statistics(prior)
        } else {
            profile.weigh_against(prior(), population)
        };
        Ok((groups, Evidence::counted(Source::Sample, profile.distinct, profile.rows)))
    }

    /// A join can leave few of a table's groups, and tie one table's columns to another's.
    fn fewer_by_walks(&self, grouped: &[Expr<'p>], groups: f64) -> Option<(f64, Evidence)> {
        let (fewer, profile) = self.count_by_walks(grouped).filter(|(found, _)| *found < groups / 1.5)?;
        Some((fewer, Evidence::counted(Source::Walks, profile.distinct, profile.rows)))
    }

    fn count_by_walks(&self, grouped: &[Expr<'p>]) -> Option<(f64, Profile)> {
        if !self.root.has_join() {
            return None;
        }
        let size = if self.budget.left() > 0.0 { GROUP_WALKS } else { 0 };
        let sample = self.sample_of_all(size).ok()?;
        let exprs: Vec<Expr> =
            grouped.iter().map(|&expr| self.evaluable_in_join(expr)).collect::<Result<_, _>>().ok()?;
        let hashes = self.sandbox(|| hash_walks(&sample, &exprs)).ok()?;
        let profile = profile_of_walks(&sample, &hashes);
        if sample.is_whole() {
            return Some((profile.distinct as f64, profile));
        }
        (sample.independent() >= GROUP_WALKS / 8 && profile.coverage() >= GROUP_COVERAGE)
            .then(|| (profile.estimate(sample.cardinality().rows), profile))
    }
}

/// A hash of the values of some expressions for each walk. May raise an error.
pub fn hash_walks(sample: &JoinSample, exprs: &[Expr]) -> Vec<u64> {
    let mut keys: Vec<Key> = exprs.iter().copied().map(Key::new).collect();
    let hash = |walk: &Walk| {
        let mut hasher = FxHasher::default();
        for Key { program, .. } in &mut keys {
            hash_value(program.run(|var| walk.value(var)), &mut hasher);
        }
        hasher.finish()
    };
    sample.walks().map(hash).collect()
}

/// How often the walks' hashes repeat. Walks that descend from the same row repeat theirs whatever the join has, so that
/// does not count.
pub fn profile_of_walks(sample: &JoinSample, hashes: &[u64]) -> Profile {
    if sample.is_whole() {
        return Profile::of_hashes(hashes.iter().copied());
    }
    let mut sightings: Vec<(usize, u64)> = sample.choices().zip(hashes.iter().copied()).collect();
    sightings.sort_unstable();
    sightings.dedup();
    Profile::of_hashes(sightings.into_iter().map(|(_, hash)| hash))
}

#[derive(Clone, Copy, PartialEq)]
pub enum Among {
    All,
    /// The rows that pass the filter.
    Passing,
}

/// How often the values of some expressions repeat among a FROM item's sampled rows, and the rows that those stand for.
pub fn profile<'p>(
    level: &QueryLevel<'p>,
    base: &BaseRel<'p>,
    exprs: &[Expr<'p>],
    among: Among,
) -> Result<(Profile, f64), Declined> {
    base.check_whole()?;
    let mut strata = Vec::new();
    let [mut population, mut work] = [0.0; 2];
    let mut rate = 1.0f64;
    for scan in &base.scans {
        let clauses = if among == Among::All { Vec::new() } else { (0..scan.clauses.len()).collect() };
        let local: Vec<Expr> = exprs.iter().map(|&expr| scan.localize(level, expr)).collect::<Result<_, _>>()?;
        let passing = scan.passing(level, clauses)?;
        let own_rate = (passing.examined as f64 / scan.population(passing.sample.sampled).max(1.0)).min(1.0);
        let per_row = |&expr: &Expr<'p>| {
            if expr.as_var().is_some() { 0.5 } else { 1.0 + scan.work_per_row(&passing.sample, expr) }
        };
        work += passing.cardinality.rows * local.iter().map(per_row).sum::<f64>();
        population += passing.cardinality.rows * if among == Among::All { 1.0 } else { scan.rest_selectivity };
        rate = if own_rate > 0.0 { rate.min(own_rate) } else { rate };
        strata.push((scan, passing, local, own_rate));
    }
    // All tables are thinned to one rate: that of the sparsest sample, or what is affordable.
    rate = rate.min(level.budget.left().max(level.budget.left_at_most().min(RESERVE / 2.0)) / work.max(1.0));
    let hashes = level.sandbox(|| {
        level.budget.spend(rate * work);
        let mut hashes = Vec::new();
        for (scan, passing, local, own_rate) in strata {
            let table = Table { relation: scan.member.relation.as_ref(), snapshot: &Snapshot::newest() };
            let mut keys: Vec<Key> = local.into_iter().map(Key::new).collect();
            let is_kept =
                |part: &Part, row: usize| part.tids[row].is_some_and(|tid| rank::second(tid) < rate / own_rate);
            for (part, row) in passing.rows().filter(|&(part, row)| rate >= own_rate || is_kept(part, row)) {
                let mut hasher = FxHasher::default();
                keys.iter_mut().for_each(|key| key.hash_row(part, row, table, &mut hasher));
                hashes.push(hasher.finish());
            }
        }
        hashes
    })?;
    Ok((Profile::of_hashes(hashes), population * base.scale()))
}

/// An expression whose values are told apart by their bytes.
struct Key<'p> {
    program: Program<'p>,
    column: Option<i16>,
}

impl<'p> Key<'p> {
    fn new(expr: Expr<'p>) -> Self {
        Key { program: Program::new(expr), column: expr.as_var().map(|var| var.column) }
    }

    fn hash_row(&mut self, part: &Part, row: usize, table: Table, hasher: &mut impl Hasher) {
        match self.column.and_then(|column| part.value(row, column)) {
            Some(value) => hash_value(value, hasher),
            None => _ = part.evaluate(row, &mut self.program, table, |value| hash_value(value, hasher)),
        }
    }
}

fn hash_value(value: Value, hasher: &mut impl Hasher) {
    value.with_image(|image| image.hash(hasher));
}

/// The grouped expressions on this relation alone, and its columns in those on several.
fn on_relation<'p>(grouped: &[Expr<'p>], relation: u32) -> Vec<Expr<'p>> {
    let is_own = |expr: &Expr| expr.vars().iter().all(|var| var.relation == relation);
    let own =
        |expr: &Expr<'p>| if is_own(expr) { vec![*expr] } else { expr.columns().into_iter().filter(is_own).collect() };
    grouped.iter().flat_map(own).collect()
}
