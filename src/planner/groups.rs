//! Estimating GROUP BY and DISTINCT.
//!
//! The server has no hook for this, and chooses between hashing and sorting before any is called. But it asks for the
//! grouped columns' statistics while it counts, so those are made to claim whatever leads it to our figure.

use super::evidence::{Declined, Evidence, NOT_EVALUABLE};
use super::level::Level;
use super::subject::Key;
use crate::pg::expr::{Expr, Var};
use crate::pg::planner::{Grouping, Rel};
use livesample_core::distinct::Profile;
use std::cell::{Cell, RefCell};
use std::hash::Hasher;
use std::rc::Rc;

/// The walks whose groups are counted where the grouping is of a join, and the share of its rows that their groups must
/// account for to be believed.
const WALKS: usize = 256;
const COVERAGE: f64 = 0.9;
/// The key of a grouping's evidence. No relation has this number.
pub const EVIDENCE_KEY: u32 = 0;

struct Counted {
    groups: f64,
    /// The distinct values that each grouped column is to claim.
    claims: Vec<(Var, f64)>,
    evidence: Evidence,
}

type Outcome = Result<Rc<Counted>, Declined>;

#[derive(Default)]
pub struct Groups {
    counted: RefCell<Option<(Grouping, Outcome)>>,
    finished: Cell<Option<Grouping>>,
    /// The server is being asked for its own figure.
    counting: Cell<bool>,
}

impl Level {
    /// What a column is to claim, if the server is counting groups by it.
    pub fn claimed_distinct(&self, var: Var) -> Option<f64> {
        let grouping = self
            .root
            .grouping_begun()
            .filter(|&begun| self.groups.finished.get() != Some(begun) && !self.groups.counting.get())?;
        self.counted(grouping).ok()?.claims.iter().find(|(grouped, _)| *grouped == var).map(|(_, distinct)| *distinct)
    }

    /// Corrects what the claims could not reach, such as groups of booleans.
    pub fn grouping_paths_made(&self, grouping: Grouping, input: Rel, output: Rel) {
        match self.counted(grouping) {
            Ok(counted) => {
                let rows = input.path_rows().unwrap_or(input.rows());
                let believed = self.root.count_groups(&self.root.grouped_by(grouping).unwrap_or_default(), rows);
                output.scale_groups(counted.groups.min(rows).max(1.0) / believed);
                self.explain(|| vec![EVIDENCE_KEY], || counted.evidence.clone());
            }
            Err(reason) => self.explain(|| vec![EVIDENCE_KEY], || Evidence::stock(reason)),
        }
        self.groups.finished.set(Some(grouping));
    }

    fn counted(&self, grouping: Grouping) -> Outcome {
        if let Some((_, counted)) = self.groups.counted.borrow().as_ref().filter(|(known, _)| *known == grouping) {
            return counted.clone();
        }
        self.groups.counting.set(true);
        let counted = self.count_groups(grouping).map(Rc::new);
        self.groups.counting.set(false);
        *self.groups.counted.borrow_mut() = Some((grouping, counted.clone()));
        counted
    }

    fn count_groups(&self, grouping: Grouping) -> Result<Counted, Declined> {
        let grouped =
            self.root.grouped_by(grouping).ok_or("it has grouping sets, or groups other rows than the tables'")?;
        let grouped: Vec<Expr> = grouped.into_iter().filter(|expr| !expr.vars().is_empty()).collect();
        let mut relations: Vec<u32> = grouped.iter().flat_map(|expr| expr.vars()).map(|var| var.relation).collect();
        relations.sort_unstable();
        relations.dedup();
        let rels: Vec<Rel> =
            relations.iter().map(|&number| self.root.rel(number)).collect::<Option<_>>().ok_or(NOT_EVALUABLE)?;
        if rels.iter().all(|rel| rel.rows() <= 1.0) {
            return Err("there is one row at most".into());
        }
        let (mut counts, mut evidence) = (Vec::new(), Evidence::default());
        for &rel in &rels {
            let exprs = on_relation(&grouped, rel.number());
            let prior = self.root.count_groups(&exprs, rel.rows());
            // One column of all rows is what its statistics are about, and those have heard ANALYZE too.
            let by_statistics = matches!(exprs[..], [only] if only.as_var().is_some()) && rel.filter().next().is_none();
            let profiled = self.subject(rel).and_then(|subject| {
                self.attempt(|| Ok(subject.profile(self, &self.evaluable(exprs.clone())?, true)))?
            });
            counts.push(match profiled {
                Ok((profile, population)) => {
                    evidence = Evidence::new("sample", profile.distinct, profile.rows);
                    let told = profile.rows > 0 && !by_statistics;
                    if told && profile.coverage() > 0.05 {
                        profile.estimate(population)
                    } else if told {
                        profile.reconcile(prior, population)
                    } else {
                        prior
                    }
                }
                Err(reason) if rels.len() == 1 => return Err(reason),
                Err(_) => prior,
            });
        }
        if evidence.counts.is_none() {
            return Err(NOT_EVALUABLE.into());
        }
        let mut groups: f64 = counts.iter().product();
        if let Some((by_walks, profile)) =
            self.count_by_walks(&grouped).filter(|(by_walks, _)| *by_walks < groups / 1.5)
        {
            let shrink = (by_walks / groups).powf(1.0 / counts.len() as f64);
            counts.iter_mut().for_each(|count| *count *= shrink);
            (groups, evidence) = (by_walks, Evidence::new("walks", profile.distinct, profile.rows));
        }
        let claims = rels
            .iter()
            .zip(counts)
            .flat_map(|(&rel, count)| claims(rel, &on_relation(&grouped, rel.number()), count))
            .collect();
        Ok(Counted { groups, claims, evidence })
    }

    /// A join can leave few of a table's groups, and tie one table's columns to another's.
    fn count_by_walks(&self, grouped: &[Expr]) -> Option<(f64, Profile)> {
        let relations = self.root.width();
        let walks = self.joins.largest(relations).filter(|_| relations > 1 && self.budget.reads_left() > 0)?;
        let rows = self.run(&walks, WALKS).ok()?.rows;
        let profile = self.attempt(|| {
            let mut keys: Vec<Key> = self.evaluable(grouped.iter().copied()).ok()?.into_iter().map(Key::new).collect();
            let mut hashes = Vec::new();
            walks.for_each(|walk| {
                let mut hasher = rustc_hash::FxHasher::default();
                keys.iter_mut().for_each(|key| key.hash_walk(walk, &mut hasher));
                hashes.push(hasher.finish());
            });
            Some(Profile::of_hashes(hashes))
        });
        // Walks that set out from the same few rows repeat their groups, whatever the join has.
        let profile = profile
            .ok()?
            .filter(|profile| profile.rows >= WALKS / 8 && profile.coverage() >= COVERAGE && walks.are_independent())?;
        Some((profile.estimate(rows), profile))
    }
}

/// The grouped expressions on this relation alone, and its columns in those on several.
fn on_relation(grouped: &[Expr], relation: u32) -> Vec<Expr> {
    let own = |expr: &Expr| match expr.vars().iter().all(|var| var.relation == relation) {
        true => vec![*expr],
        false => expr
            .columns()
            .into_iter()
            .filter(|column| column.as_var().is_some_and(|var| var.relation == relation))
            .collect(),
    };
    grouped.iter().flat_map(own).collect()
}

/// The server counts 2 for each boolean, and multiplies the other columns' distinct values to some D. Of T rows that r pass
/// the filter, it then expects D (1 - (1 - r/T)^(T/D)) groups. So one column claims the D that gives ours, and the rest 1.
fn claims(rel: Rel, exprs: &[Expr], groups: f64) -> Vec<(Var, f64)> {
    let (booleans, others): (Vec<Expr>, Vec<Expr>) = exprs.iter().partition(|expr| expr.kind().is_boolean());
    let (wanted, tuples) = (groups / 2f64.powi(booleans.len() as i32), rel.tuples().max(1.0));
    let expected = |distinct: f64| distinct * (1.0 - (1.0 - (rel.rows() / tuples).min(1.0)).powf(tuples / distinct));
    let (mut low, mut high) = (1.0, tuples);
    for _ in 0..24 {
        let middle = f64::sqrt(low * high);
        (low, high) = if expected(middle) < wanted { (middle, high) } else { (low, middle) };
    }
    let vars = others.iter().flat_map(|expr| expr.vars());
    vars.enumerate().map(|(at, var)| (var, if at == 0 { high } else { 1.0 })).collect()
}
