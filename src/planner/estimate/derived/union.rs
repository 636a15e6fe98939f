//! UNION, and the rounds of a recursive one.

use super::super::level::QueryLevel;
use super::Rows;
use crate::pg::planner::Root;
use crate::pg::relation::Attno;
use livesample_core::cardinality::Cardinality;
use livesample_core::distinct::Profile;
use livesample_core::tuning::planner::{MAX_ROUNDS, MIN_BUDGET};
use rustc_hash::FxHashSet;

impl<'p> QueryLevel<'p> {
    /// With all of its columns, as whether two rows are the same depends on those.
    pub fn union(&self, root: Root<'p>) -> Option<Rows> {
        let union = root.union()?;
        let columns: Vec<Attno> = root.columns().collect();
        let mut all = match union.arms[..] {
            [_, recursive] if union.is_recursive && recursive.is_limited() => return None,
            [first, recursive] if union.is_recursive => self.rounds(first, recursive, &columns, union.is_distinct)?.0,
            _ => {
                let mut arms = union.arms.iter().map(|&arm| self.rows_of(arm, &columns));
                let mut all = arms.next()??;
                arms.try_for_each(|arm| arm.map(|arm| all.append(arm)))?;
                all
            }
        };
        for (kind, column) in all.kinds.iter_mut().zip(columns) {
            // An arm's values are cast if the union has another type.
            *kind = kind.filter(|kind| root.target(column).is_some_and(|target| target.kind().oid == kind.oid));
        }
        if union.is_distinct && !union.is_recursive {
            let hashes = all.hashes()?;
            let profile = Profile::of_hashes(hashes.iter().copied());
            let cardinality = match all.is_whole() {
                true => Cardinality::exact(profile.distinct as f64),
                false => {
                    Cardinality::exact(profile.weigh_against(all.cardinality.rows, all.cardinality.rows)).blurred(0.3)
                }
            };
            let mut seen = FxHashSet::default();
            all.retain(|at| seen.insert(hashes[at]), cardinality);
        }
        Some(all)
    }

    /// What the recursive arm, which is this level, reads in an average round.
    pub fn work_table(&self, union: Root<'p>) -> Option<Rows> {
        if let Some(given) = &self.work_table {
            return Some(given.clone());
        }
        let columns: Vec<Attno> = union.columns().collect();
        let description = union
            .union()
            .filter(|it| it.is_recursive && self.root.parent() == Some(union) && !self.root.is_limited())?;
        let (mut all, rounds) =
            self.rounds(*description.arms.first()?, self.root, &columns, description.is_distinct)?;
        all.cardinality = all.cardinality.scaled(1.0 / rounds).blurred(0.3);
        Some(all)
    }

    /// Runs the recursion on samples. Returns all rows, and the number of rounds. `None` if it does not end soon.
    fn rounds(
        &self,
        first: Root<'p>,
        recursive: Root<'p>,
        columns: &[Attno],
        is_distinct: bool,
    ) -> Option<(Rows, f64)> {
        let mut seen = FxHashSet::default();
        let mut last = self.rows_of(first, columns)?;
        let mut all = Rows::new(last.kinds.clone(), Cardinality::exact(0.0));
        let limit = self.budget.spent() + self.budget.left() + MIN_BUDGET;
        for round in 0..MAX_ROUNDS {
            if is_distinct && last.is_whole() {
                let new: Vec<bool> = last.hashes()?.into_iter().map(|hash| seen.insert(hash)).collect();
                last.retain(|at| new[at], Cardinality::exact(new.iter().filter(|&&is_new| is_new).count() as f64));
            }
            all.append(last.clone());
            if last.len() == 0 {
                return Some((all, f64::from(round.max(1))));
            } else if self.budget.spent() > limit {
                break;
            }
            let mut level = self.other_anew(recursive);
            level.work_table = Some(last);
            last = self.spending_on(&level, |level| level.select(columns))?;
        }
        None
    }
}
