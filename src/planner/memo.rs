//! What one connection has learned from a sample, kept in shared memory for all.
//!
//! A key takes in the [epoch](Live::hash_epoch) of each sample that it depends on, so nothing needs to be invalidated.

use super::tables::Tables;
use crate::pg::acl;
use crate::pg::planner::{Clause, Node, Path, Root, UserFunctions, sandbox};
use crate::pg::relation::Attno;
use crate::read::{self, Columns, Live};
use crate::shared;
use livesample_core::distinct::Profile;
use livesample_core::packed::FIRST;
use livesample_core::tuning::planner::MIN_FREQUENT_HITS;
use std::hash::{Hash, Hasher};

/// The rows that the most frequent value of these columns together has, or 0 if none stands out in the sample.
pub fn max_frequency(live: &Live, columns: &[Attno]) -> Option<f64> {
    let mut hasher = shared::get().hasher();
    columns.hash(&mut hasher);
    live.hash_epoch(&mut hasher);
    let key = hasher.finish();
    let memo = shared::get().memo;
    let share = memo.get(key).or_else(|| {
        let read = || {
            let sample = read::recent(&live.permit.open()?, live)?;
            let hits = key_profile(&sample, columns).most_frequent;
            Some(if hits < MIN_FREQUENT_HITS { 0.0 } else { hits as f32 / sample.sampled as f32 })
        };
        let share = sandbox::run(UserFunctions::Refused, read).ok()??;
        memo.set(key, share);
        Some(share)
    })?;
    Some(f64::from(share) * live.rows as f64)
}

/// How often the keys without a NULL repeat. A column that is not in the sample is left out.
pub fn key_profile(sample: &Columns, columns: &[Attno]) -> Profile {
    let hashes = sample.parts.iter().flat_map(|part| {
        let columns: Vec<_> = columns.iter().filter_map(|&column| part.column(column)).collect();
        part.live.iter().filter_map(move |row| {
            let mut hasher = rustc_hash::FxHasher::default();
            for column in &columns {
                column.value(Some(column.codes[row]).filter(|&code| code >= FIRST)?).hash(&mut hasher);
            }
            Some(hasher.finish())
        })
    });
    Profile::of_hashes(hashes)
}

#[derive(Clone, Copy, PartialEq, Hash)]
pub enum Constants {
    Counted,
    Ignored,
}

/// A plan with its clauses and constants, its user, and the state of its tables.
pub struct PlanKey {
    hash: u64,
    /// Whether this transaction has written to one of the tables, so that what it learns is not for others.
    is_private: bool,
}

impl PlanKey {
    /// `None` if its rows may depend on anything else, such as a setting or a parameter.
    ///
    /// A scan that is to stop after `first_rows` is the same wherever in its index it starts, so its bounds are left out.
    pub fn of<'p>(
        tables: &Tables,
        root: Root<'p>,
        path: Path<'p>,
        first_rows: Option<f64>,
        constants: Constants,
    ) -> Option<PlanKey> {
        let mut hasher = shared::get().hasher();
        let mut is_private = false;
        (acl::user(), constants, first_rows.map(f64::to_bits)).hash(&mut hasher);
        for step in path.steps() {
            let rel = step.rel();
            let mut bounds: Vec<Clause> = Vec::new();
            let mut clauses: Vec<Clause> = step.parameter_clauses().collect();
            match step.node() {
                Node::Join(join) => {
                    (join.kind, join.is_nested_loop).hash(&mut hasher);
                    clauses.extend(join.clauses());
                }
                Node::Append(_) | Node::Streaming(_) | Node::Storing(_) => {}
                scan => {
                    if rel.number() == 0 || tables.privileges(root, rel).is_none_or(|it| it.has_policy) {
                        return None;
                    }
                    (rel.number(), root.table(rel)?).hash(&mut hasher);
                    if let Some(live) = tables.live(root, rel) {
                        live.hash_epoch(&mut hasher);
                        is_private |= live.has_few_own_writes();
                    }
                    if let (Node::IndexScan(scan), Some(_)) = (scan, first_rows) {
                        bounds.extend(scan.clauses().filter(|it| it.equal_values().is_none()).map(|it| it.clause()));
                    }
                    clauses.extend(rel.filter());
                }
            }
            let is_exact = |clause: &Clause<'p>| constants == Constants::Counted && !bounds.contains(clause);
            if !clauses.iter().all(|clause| clause.expr().fingerprint(is_exact(clause), &mut hasher)) {
                return None;
            }
            // ANALYZE may have changed what there is to confirm.
            if constants == Constants::Counted && first_rows.is_none() && rel.number() != 0 {
                ((rel.rows() / rel.tuples().max(1.0)).log2().round() as i32).hash(&mut hasher);
            }
        }
        Some(PlanKey { hash: hasher.finish(), is_private })
    }

    pub fn recall(&self) -> Option<f64> {
        shared::get().memo.get(self.hash).map(f64::from)
    }

    pub fn remember(&self, figure: f64) {
        if !self.is_private {
            shared::get().memo.set(self.hash, figure as f32);
        }
    }
}
