//! The selectivities of parts of a filter, for the paths that apply only some of its clauses or add a join's to them.

use super::super::level::QueryLevel;
use super::Scan;
use crate::pg::Oid;
use crate::pg::planner::{Clause, IndexScan, Root};
use crate::pg::relation::Attno;
use livesample_core::cardinality::correlate;
use livesample_core::random;
use livesample_core::tuning::planner::{DESCENT, FEW_HITS, MAX_COUNTED_KEYS};

/// What a FROM item or partition is to be planned with.
pub struct ScanCorrection {
    /// These tell whether it is the same relation in another pass of the planner.
    pub table: Option<Oid>,
    pub clauses: usize,
    /// A table's tuples and pages.
    pub size: Option<(f64, u32)>,
    pub rows: f64,
    /// For each [factor](Clause::factors) of its filter, the positions of its clauses and their selectivity.
    pub factors: Vec<(Vec<usize>, f64)>,
    /// Its columns' mean widths, if it has outgrown its statistics.
    pub widths: Option<Vec<(Attno, i32)>>,
}

impl<'p> QueryLevel<'p> {
    /// `None` for a relation with members, and if nothing is known of it.
    pub fn scan_correction(&self, number: u32) -> Option<ScanCorrection> {
        let rel = self.root.rel(number).filter(|&rel| !self.root.has_members(rel))?;
        let size = self.tables.count(self.root, rel).map(|count| (count, rel.pages()));
        let rows = self.revised_rows(rel).or(size.map(|_| rel.rows()))?;
        let width = |column| Some((column, self.width(rel, column)?));
        let is_outgrown = size.is_some() && !rel.is_foreign() && self.lacks_statistics(rel);
        Some(ScanCorrection {
            table: self.root.table(rel),
            clauses: rel.filter_length(),
            size,
            rows,
            factors: self.with_scan(number, |scan| scan.factors(self, rows)).unwrap_or_default(),
            widths: is_outgrown.then(|| rel.used_columns().into_iter().filter_map(width).collect()),
        })
    }
}

impl<'p> Scan<'p> {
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

    /// Gives each clause a selectivity that is sensible alone, such that together they come to no less than `rows`.
    fn factors(&self, level: &QueryLevel<'p>, rows: f64) -> Vec<(Vec<usize>, f64)> {
        let factors = self.stock(level);
        let joint = rows.max(0.5) / (self.rel.tuples() * self.rest_selectivity).max(1e-9);
        let mut selectivities: Vec<f64> = match factors {
            [_] => vec![joint],
            _ => factors.iter().map(|(factor, _)| self.selectivity(level, factor).max(joint)).collect(),
        };
        correlate(&mut selectivities, joint);
        // A run cannot tell the other clauses apart, so each is taken to have been as wrong as the next.
        let rest = Clause::factors(&self.counted_rest);
        let stock: Vec<f64> = rest.iter().map(|factor| level.root.selectivity(factor.iter().copied())).collect();
        let error = self.rest_selectivity / stock.iter().product::<f64>().max(f64::MIN_POSITIVE);
        selectivities.extend(stock.iter().map(|own| (own * error.powf(1.0 / stock.len() as f64)).min(1.0)));
        let position = |clause: &Clause| self.rel.filter().position(|it| it == *clause);
        let factors = factors.iter().map(|(factor, _)| factor).chain(&rest);
        factors.map(|factor| factor.iter().filter_map(position).collect()).zip(selectivities).collect()
    }

    /// An index's cost depends on what its first columns select and on what all do, so each column's clauses get their
    /// selectivity among the rows that pass those before.
    ///
    /// `scan` is of `root`, in the second pass. `columns` has the clauses of its table's filter that each column serves.
    pub fn index_selectivities(
        &self,
        level: &QueryLevel<'p>,
        root: Root<'p>,
        scan: IndexScan<'p>,
        columns: &[Vec<Clause<'p>>],
    ) -> Vec<Option<f64>> {
        let tuples = self.rel.tuples().max(1.0);
        let floor = level.rows(self.rel).min(tuples) / tuples;
        let mut so_far = Vec::new();
        let mut before = 1.0;
        let of_column = |column: &Vec<Clause<'p>>| {
            let positions = self.positions_in(scan.rel(), column.iter().copied());
            (positions.len() == column.len() && !self.has_policy).then_some(())?;
            so_far.extend(positions.into_iter().map(|at| self.clauses[at].0));
            let is_last = so_far.len() == scan.clauses().count();
            let counted = if is_last { self.count_entries(level, root, scan, &so_far) } else { None };
            let selectivity = counted.map_or_else(|| self.selectivity(level, &so_far), |entries| entries / tuples);
            let selectivity = selectivity.max(floor).min(before);
            Some(selectivity / std::mem::replace(&mut before, selectivity))
        };
        columns.iter().map(of_column).collect()
    }

    /// Asks the index, unless the sample has been read and has hits enough. That leaves dead rows out.
    fn count_entries(
        &self,
        level: &QueryLevel<'p>,
        root: Root<'p>,
        scan: IndexScan<'p>,
        clauses: &[Clause<'p>],
    ) -> Option<f64> {
        let finding = self.finding(level).ok();
        if clauses.len() == self.clauses.len() && !self.has_rest() {
            return Some(level.rows(self.rel));
        }
        let has_hits =
            || self.passing(level, self.positions(clauses.iter().copied())).is_ok_and(|it| it.hits >= FEW_HITS);
        if finding.is_some_and(|finding| finding.sampled.is_some()) && has_hits()
            || scan.equal_prefix().1 > MAX_COUNTED_KEYS
            || level.budget.is_used_up()
        {
            return None;
        }
        level.budget.spend(2.0 * DESCENT);
        scan.count_entries(root, self.privileges?.permit, &mut random::seeded(0))
            .filter(|it| it.is_of_all_clauses)
            .map(|it| it.count)
    }
}
