//! The selectivities of parts of a filter, for the paths that apply only some of its clauses or add a join's to them.

use super::super::level::QueryLevel;
use super::Scan;
use crate::pg::expr::Expr;
use crate::pg::planner::{Clause, IndexScan, Seeded};
use crate::read::Columns;
use livesample_core::cardinality::correlate;
use livesample_core::tuning::planner::{FEW_HITS, MAX_COUNTED_KEYS, MAX_MODELLED_CLAUSES, SETUP};
use livesample_core::{chow_liu, random};

impl<'p> Scan<'p> {
    /// Must first be called before any clause is seeded.
    fn stock(&self, level: &QueryLevel<'p>) -> &[(Vec<Clause<'p>>, f64)] {
        self.stock.get_or_init(|| {
            let clauses: Vec<Clause> = self.clauses.iter().map(|(clause, _)| *clause).collect();
            let with_selectivity = |factor: Vec<Clause<'p>>| (factor.clone(), level.root.selectivity(factor));
            Clause::factors(&clauses).into_iter().map(with_selectivity).collect()
        })
    }

    /// PostgreSQL's selectivity for these clauses, unless the sample refutes it. A policy would thin the sample as no index
    /// does, so under one it is kept.
    fn selectivity(&self, level: &QueryLevel<'p>, clauses: &[Clause<'p>]) -> f64 {
        let factors = self.stock(level).iter().filter(|(factor, _)| factor.iter().any(|it| clauses.contains(it)));
        let prior: f64 = factors.map(|(_, selectivity)| selectivity).product();
        let tuples = self.rel.tuples().max(1.0);
        let passing = (!self.has_policy).then(|| self.passing(level, self.positions(clauses.iter().copied())).ok());
        passing.flatten().and_then(|it| it.cardinality.revise(prior * tuples)).map_or(prior, |rows| rows / tuples)
    }

    /// The selectivity of the whole filter, from those of its clauses and of pairs of them. `None` unless it has several, all
    /// quick to evaluate.
    pub(super) fn modelled_selectivity(&self, level: &QueryLevel<'p>, sample: &Columns) -> Option<f64> {
        let sampled = sample.sampled as f64;
        let is_quick = |(_, expr): &(Clause, Expr<'p>)| self.work_per_row(sample, *expr) * sampled <= 4.0 * SETUP;
        if self.has_policy
            || !(2..=MAX_MODELLED_CLAUSES).contains(&self.clauses.len())
            || !self.clauses.iter().all(is_quick)
        {
            return None;
        }
        let mut passing = Vec::new();
        let mut selectivities = Vec::new();
        for (factor, _) in self.stock(level) {
            let own = self.passing(level, self.positions(factor.iter().copied())).ok()?;
            selectivities.push(if own.hits >= FEW_HITS {
                own.hits as f64 / sampled
            } else {
                self.selectivity(level, factor)
            });
            passing.push(Some(own).filter(|own| own.examined == sample.sampled)?);
        }
        let both = |a: usize, b: usize| {
            let differences: usize =
                passing[a].selection.iter().zip(&passing[b].selection).map(|(a, b)| a.differences(b)).sum();
            (passing[a].hits + passing[b].hits - differences) as f64 / 2.0
        };
        // With two, the pair is the filter itself, whose hits must not count twice.
        match selectivities[..] {
            [_] => None,
            [one, other] => Some(one * other),
            _ => Some(chow_liu::selectivity(&selectivities, sampled, both)),
        }
    }

    /// Gives each clause a selectivity that is sensible alone, such that together they come to no less than `rows`.
    pub fn seed(&self, level: &QueryLevel<'p>, rows: Option<f64>, seeded: &mut Seeded<'p>) {
        let factors = self.stock(level);
        let Some(rows) = rows else { return };
        let joint = rows.max(0.5) / (self.rel.tuples() * self.rest_selectivity).max(1e-9);
        let mut selectivities: Vec<f64> = match factors {
            [_] => vec![joint],
            _ => factors.iter().map(|(factor, _)| self.selectivity(level, factor).max(joint)).collect(),
        };
        correlate(&mut selectivities, joint);
        seeded.hide_extended_statistics(self.rel);
        for ((factor, _), selectivity) in factors.iter().zip(selectivities) {
            seeded.seed(level.root, factor, selectivity);
        }
    }

    /// An index's cost depends on what its first columns select and on what all do, so each column's clauses get their
    /// selectivity among the rows that pass those before.
    pub fn seed_index_clauses(&self, level: &QueryLevel<'p>, scan: IndexScan<'p>, seeded: &mut Seeded<'p>) {
        if self.has_policy {
            return;
        }
        // The planner makes clauses of its own for the arms of an OR. Those are left to the column statistics.
        let served: Vec<_> = scan.clauses().filter(|it| !self.positions([it.clause()]).is_empty()).collect();
        let tuples = self.rel.tuples().max(1.0);
        let floor = self.rel.rows().min(tuples) / tuples;
        let mut so_far = Vec::new();
        let mut before = 1.0;
        for column in served.chunk_by(|left, right| left.position() == right.position()) {
            so_far.extend(column.iter().map(|it| it.clause()));
            let is_last = so_far.len() == scan.clauses().count();
            let counted = if is_last { self.count_entries(level, scan, &so_far) } else { None };
            let selectivity = counted.map_or_else(|| self.selectivity(level, &so_far), |entries| entries / tuples);
            let selectivity = selectivity.max(floor).min(before);
            let quals: Vec<Clause> = column.iter().flat_map(|it| it.quals()).collect();
            for (at, factor) in Clause::factors(&quals).iter().enumerate() {
                seeded.seed(level.root, factor, if at == 0 { selectivity / before } else { 1.0 });
            }
            before = selectivity;
        }
    }

    /// Asks the index, unless the sample has been read and has hits enough. That leaves dead rows out.
    fn count_entries(&self, level: &QueryLevel<'p>, scan: IndexScan<'p>, clauses: &[Clause<'p>]) -> Option<f64> {
        let finding = self.finding(level).ok();
        if clauses.len() == self.clauses.len() && !self.has_rest() {
            return Some(self.rel.rows());
        }
        let has_hits =
            || self.passing(level, self.positions(clauses.iter().copied())).is_ok_and(|it| it.hits >= FEW_HITS);
        if finding.is_some_and(|finding| finding.sampled.is_some()) && has_hits()
            || scan.equal_prefix().1 > MAX_COUNTED_KEYS
        {
            return None;
        }
        scan.count_entries(level.root, self.privileges?.permit, &mut random::seeded(0))
            .filter(|it| it.is_of_all_clauses)
            .map(|it| it.count)
    }
}
