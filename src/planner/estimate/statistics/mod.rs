//! Column statistics from the samples, for PostgreSQL's own estimators. Unknown values and the costs of joins go by those.

mod lineage;

use super::level::QueryLevel;
use super::tables::Tables;
use crate::pg::planner::statistics::{Analyzed, Statistics};
use crate::pg::planner::{Rel, Root, Served, UserFunctions, sandbox, serving};
use crate::pg::relation::Attno;
use crate::pg::{Lock, Relation};
use crate::read::statistics::{self, Member, Subject};
use crate::read::{Lag, Live};
use livesample_core::cardinality::q_error;
use livesample_core::tuning::planner::{COUNTED_VALUE, MAX_STATISTICS_PARTITIONS, TOLERANCE};
use std::rc::Rc;

/// An MCV list and a histogram hold values of rows, so those who may not read all rows get none of ours.
fn readable(tables: &Tables, root: Root, rel: Rel, column: Attno) -> Option<Live> {
    let table = tables.find(root, rel).ok()?;
    (column > 0 && !table.privileges.has_policy && table.privileges.cover(&[column])).then_some(table.live)
}

/// For a table, or for all members of a FROM item together.
fn of<'p>(tables: &Tables, root: Root<'p>, rel: Rel<'p>, column: Attno) -> Option<Rc<Statistics>> {
    if !root.is_table(rel) {
        return lineage::statistics(tables, root, rel, column);
    }
    let leaves = root.leaves(rel);
    let member = |&leaf: &Rel<'p>| {
        let own = root
            .columns_of(leaf, rel)
            .map_or(Some(column), |all| all.get(usize::try_from(column - 1).ok()?).copied())?;
        Some(Member { live: readable(tables, root, leaf, own)?, column: own })
    };
    let chosen = leaves.iter().step_by(leaves.len().div_ceil(MAX_STATISTICS_PARTITIONS).max(1));
    let members: Vec<Member> = chosen.map(member).collect::<Option<_>>()?;
    let subject = Subject {
        table: root.table(rel)?,
        column,
        has_members: root.has_members(rel),
        rows: leaves.iter().map(|&leaf| Some(tables.live(root, leaf)?.rows)).sum::<Option<u64>>()?,
        members,
    };
    let compute = || {
        let read = |member: &Member| tables.sample(&member.live.permit.open()?, &member.live, Lag::None);
        let samples: Vec<_> = subject.members.iter().map(read).collect::<Option<_>>()?;
        let work = COUNTED_VALUE * samples.iter().map(|sample| sample.sampled as f64).sum::<f64>();
        tables.budget.affords_loading(work).then(|| subject.compute(&samples))?
    };
    subject.cached().or_else(|| sandbox::run(UserFunctions::Refused, compute).ok()?)
}

impl<'p> QueryLevel<'p> {
    pub fn statistics(&self, rel: Rel<'p>, column: Attno) -> Option<Rc<Statistics>> {
        of(&self.tables, self.root, rel, column)
    }

    /// Runs `body` with the samples' column statistics in the place of ANALYZE's.
    pub fn with_statistics<R>(&self, body: impl FnOnce() -> R) -> R {
        let source = |root, rel, column| {
            Some(Served { statistics: of(&self.tables, root, rel, column)?, overrules_index: false })
        };
        serving(&source, body)
    }

    /// The mean width of a table's column of variable length.
    pub fn width(&self, rel: Rel<'p>, column: Attno) -> Option<i32> {
        let live = readable(&self.tables, self.root, rel, column)?;
        statistics::width(&live, column, |table| {
            sandbox::run(UserFunctions::Refused, || self.tables.sample(table, &live, Lag::None)).ok()?
        })
    }

    /// Whether ANALYZE has never seen a sampled relation, as with any subquery in a join, or saw it at a very different size.
    pub fn lacks_statistics(&self, rel: Rel<'p>) -> bool {
        let (root, tables) = (self.root, &self.tables);
        if !root.is_table(rel) {
            return root.has_join() && root.leaves(rel).into_iter().any(|leaf| tables.feed(root, leaf));
        }
        let Some(relation) = root.table(rel).and_then(|table| Relation::open(table, Lock::Held)) else { return false };
        let rows: Option<f64> = root.leaves(rel).into_iter().map(|leaf| tables.count(root, leaf)).sum();
        rows.zip(relation.attributes().find(|column| column.analyzed)).is_some_and(|(rows, column)| {
            Analyzed::of(relation.oid(), column.number, root.has_members(rel)).is_none()
                || q_error(relation.analyzed_rows(), rows) >= TOLERANCE
        })
    }
}
