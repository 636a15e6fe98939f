//! The groups, or a window's partitions, that a level's sampled rows belong to.
//!
//! A uniform sample of rows meets a group in proportion to its size, so a row that stands for w rows stands for w / size
//! groups. The size is known if the sample is the whole, if it has every group many times, or through an index on the keys.
//! DISTINCT has no aggregates, and so is not worth the pages that the index takes.

use super::super::groups::{hash_walks, profile_of_walks};
use super::super::level::QueryLevel;
use crate::pg::expr::{Expr, Var};
use crate::pg::planner::{Grouping, JoinKind};
use crate::pg::program::Program;
use crate::walk::relations::ALIAS;
use crate::walk::{Access, Extension, JoinSample, Member, Target, Walk};
use livesample_core::cardinality::Cardinality;
use livesample_core::random;
use livesample_core::tuning::planner::{GROUP_COVERAGE, GROUP_MEMBERS, MIN_EXAMINED_ROWS};
use rustc_hash::FxHashMap;
use std::rc::Rc;

pub struct Group {
    /// The groups that it stands for, and its rows.
    pub weight: f64,
    pub size: f64,
    /// Some of its rows, whose weights are in proportion.
    pub members: Vec<Walk>,
}

pub struct Grouped {
    pub groups: Vec<Group>,
    pub cardinality: Cardinality,
    /// Whether the sizes and members say something of each group, as opposed to all having the mean size.
    pub is_measured: bool,
    /// The relation that the members' own columns are found under, if that is not the query's.
    pub alias: Option<u32>,
}

impl<'p> QueryLevel<'p> {
    /// `keys` are ready to be evaluated.
    pub fn grouped(&self, sample: &JoinSample, keys: &[Expr<'p>]) -> Option<Grouped> {
        let rows = sample.cardinality();
        let hashes = self.sandbox(|| hash_walks(sample, keys)).ok()?;
        let profile = profile_of_walks(sample, &hashes);
        let mut members: FxHashMap<u64, Vec<Walk>> = FxHashMap::default();
        hashes
            .into_iter()
            .zip(sample.walks())
            .for_each(|(hash, walk)| members.entry(hash).or_default().push(walk.clone()));
        let weight = |members: &[Walk]| members.iter().map(|walk| walk.weight).sum::<f64>();
        let is_covered = profile.coverage() >= GROUP_COVERAGE && sample.independent() as f64 >= MIN_EXAMINED_ROWS;
        if sample.is_whole() || is_covered || keys.is_empty() {
            let count = if sample.is_whole() { profile.distinct as f64 } else { profile.estimate(rows.rows) };
            let each = count / profile.distinct.max(1) as f64;
            let groups = members.into_values().map(|members| Group { weight: each, size: weight(&members), members });
            let error = if sample.is_whole() || keys.is_empty() { 0.0 } else { 1.0 - GROUP_COVERAGE };
            let cardinality = Cardinality::exact(count).blurred(error);
            return Some(Grouped { groups: groups.collect(), cardinality, is_measured: true, alias: None });
        } else if !self.root.has_grouping(Grouping::Distinct)
            && let Some(grouped) = self.grouped_by_index(sample, keys)
        {
            return Some(grouped);
        }
        // The level's own count has seen what each table's filter leaves of its keys. With HAVING it is of fewer groups.
        let counted = [Grouping::GroupBy, Grouping::Distinct].into_iter().find_map(|it| self.groups(it)?.revision.rows);
        let prior = match counted.filter(|_| self.root.having().is_empty()) {
            Some(groups) => groups.min(rows.rows),
            None => self.with_statistics(|| self.root.count_groups(keys, rows.rows)),
        };
        let count = profile.weigh_against(prior, rows.rows);
        let each = count / profile.distinct.max(1) as f64;
        let groups = members.into_values().map(|members| Group { weight: each, size: rows.rows / count, members });
        Some(Grouped {
            groups: groups.collect(),
            cardinality: Cardinality::exact(count).blurred(0.3),
            is_measured: false,
            alias: None,
        })
    }

    /// For a level of one table: joins each sampled row to the others with its keys.
    pub fn grouped_by_index(&self, sample: &JoinSample, keys: &[Expr<'p>]) -> Option<Grouped> {
        let [rel] = self.root.base_rels().collect::<Vec<_>>()[..] else { return None };
        let base = self.base_rel(rel).ok()?;
        let [scan] = &base.scans[..] else { return None };
        let member = Rc::new(Member::alias(&scan.member, ALIAS).filter(|_| !scan.has_rest() && scan.rel == rel)?);
        let aliased = |expr: Expr<'p>| expr.map_vars(|var| Var { relation: ALIAS, ..var });
        let mut on: Vec<Expr> =
            keys.iter().map(|&key| self.evaluable(aliased(key).equated_with(key)?).ok()).collect::<Option<_>>()?;
        on.extend(scan.exprs().into_iter().map(aliased));
        let groups = self.sandbox(|| {
            let access = Access::by_index(&member, &on).into_iter().find(|access| access.equalities() == keys.len())?;
            let targets = vec![Target { access, on: Program::qual(&on) }];
            let mut extension = Extension {
                kind: JoinKind::Inner,
                targets,
                after: None,
                factor: 1.0,
                max_matches: 1.0,
                has_dominant_key: false,
            };
            let rng = &mut random::seeded(0);
            let mut groups = Vec::new();
            let mut count = 0.0;
            for walk in sample.walks() {
                if self.budget.left_at_most() == 0.0 && count >= MIN_EXAMINED_ROWS {
                    break;
                }
                count += 1.0;
                let (members, work) = extension.matches(walk, GROUP_MEMBERS, rng);
                self.budget.spend(work);
                let size = members.iter().map(|member| member.weight).sum::<f64>() / walk.weight;
                // NULL keys match nothing, and the rows that have them are one group at most.
                groups.extend((size > 0.0).then(|| Group {
                    weight: walk.weight / size.max(1.0),
                    size: size.round().max(1.0),
                    members,
                }));
            }
            Some((groups, f64::max(count, 1.0)))
        });
        // The walks are in random order, so the first stand for all.
        let (mut groups, count) = groups.ok()??;
        groups.iter_mut().for_each(|group| group.weight *= sample.walks().len() as f64 / count);
        let weights = || groups.iter().map(|group| group.weight);
        let sum: f64 = weights().sum();
        let variance = (weights().map(|weight| weight * weight).sum::<f64>() - sum * sum / count).max(0.0);
        let cardinality = Cardinality::of_weights(sum, variance, sample.cardinality().rows / count);
        Some(Grouped { groups, cardinality, is_measured: true, alias: Some(ALIAS) })
    }
}
