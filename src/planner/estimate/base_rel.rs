//! A FROM item as the tables that hold its rows: itself, its partitions, or the arms of a UNION ALL.

use super::evidence::{Declined, Revision, Source};
use super::level::QueryLevel;
use super::scan::{Hit, Scan};
use crate::pg::expr::Var;
use crate::pg::planner::Rel;
use crate::pg::relation::Attno;
use crate::read::rank;
use crate::walk::JoinSample;
use livesample_core::cardinality::Cardinality;
use livesample_core::tuning::planner::{MAX_PARTITIONS, OUTLIER_FACTOR, SETUP, TOLERANCE};
use rustc_hash::FxHashMap;
use std::cell::RefCell;

pub struct BaseRel<'p> {
    pub rel: Rel<'p>,
    /// Those of its tables that are examined.
    pub scans: Vec<Scan<'p>>,
    /// Those that the [typical](BaseRel::typical) ones stand for.
    others: Vec<Rel<'p>>,
    /// Those that PostgreSQL expects far more of than of the rest, as its statistics are each partition's own. One that is
    /// examined stands only for itself, and one that is not keeps PostgreSQL's estimate.
    outliers: Vec<Rel<'p>>,
    /// Why one of its parts cannot be read, if one cannot.
    gap: Option<Declined>,
    checked: RefCell<FxHashMap<Attno, Result<(), Declined>>>,
}

impl<'p> BaseRel<'p> {
    pub fn new(level: &QueryLevel<'p>, rel: Rel<'p>) -> Result<Self, Declined> {
        let leaves = level.root.leaves(rel);
        let affordable = (level.budget.left() / (4.0 * SETUP)) as usize;
        let most = affordable.clamp(4, MAX_PARTITIONS);
        let (outliers, typical) = if leaves.len() > most { outliers(leaves) } else { (Vec::new(), leaves) };
        let first = outliers[..outliers.len().min(most / 2)].to_vec();
        let (examined, others) = spread(typical, (most - first.len()).max(4));
        let mut base = BaseRel { rel, scans: Vec::new(), others, outliers, gap: None, checked: RefCell::default() };
        for leaf in first.into_iter().chain(examined) {
            match Scan::new(level, rel, leaf) {
                Ok(scan) => base.scans.push(scan),
                Err(reason) => {
                    base.gap = Some(reason);
                    level.revise(vec![leaf.number()], reason.into());
                }
            }
        }
        if base.scans.is_empty() { Err(base.gap.unwrap_or(Declined::NotSampled)) } else { Ok(base) }
    }

    /// Whether its scans stand for all of its rows, as joins and groups need.
    pub fn check_whole(&self) -> Result<(), Declined> {
        if self.rel.is_lateral() { Err(Declined::Lateral) } else { self.gap.map_or(Ok(()), Err) }
    }

    /// Its rows over those of the tables that are examined.
    pub fn scale(&self) -> f64 {
        let unexamined = self.others.iter().copied().chain(self.unexamined_outliers());
        scale(self.scans.iter(), unexamined)
    }

    fn unexamined_outliers(&self) -> impl Iterator<Item = Rel<'p>> {
        self.outliers.iter().copied().filter(|&leaf| self.scans.iter().all(|scan| scan.rel != leaf))
    }

    /// The examined tables that stand for others too, in their order.
    fn typical(&self) -> impl Iterator<Item = &Scan<'p>> {
        self.scans.iter().filter(|scan| !self.outliers.contains(&scan.rel))
    }

    /// Whether each of its tables has this column of the FROM item, and the user may read it.
    pub fn check_column(&self, var: Var) -> Result<(), Declined> {
        let check = |scan: &Scan| match scan.member.column(var).filter(|&column| column > 0) {
            None => Err(Declined::NotEvaluable),
            Some(column) => scan.check_columns(&[column]),
        };
        *self.checked.borrow_mut().entry(var.column).or_insert_with(|| self.scans.iter().try_for_each(check))
    }

    /// The rows that pass its filter.
    pub fn cardinality(&self, level: &QueryLevel<'p>) -> Result<Cardinality, Declined> {
        let [mut typical, mut outlying] = [Cardinality::exact(0.0); 2];
        for scan in &self.scans {
            let sum = if self.outliers.contains(&scan.rel) { &mut outlying } else { &mut typical };
            *sum = sum.plus(scan.finding(level)?.cardinality.scaled(scan.rest_selectivity));
        }
        if !self.others.is_empty() {
            typical =
                typical.scaled(scale(self.typical(), self.others.iter().copied())).blurred(1.0 / MAX_PARTITIONS as f64);
        }
        let stock = Cardinality::exact(self.unexamined_outliers().map(Rel::rows).sum());
        Ok(typical.plus(outlying).plus(stock.blurred(1.0 / TOLERANCE)))
    }

    /// Up to `size` of the rows that pass its filter, for walks to start from.
    pub fn starts(&self, level: &QueryLevel<'p>, size: usize) -> Result<JoinSample, Declined> {
        self.check_whole()?;
        let mut population = self.cardinality(level)?;
        if self.scans.iter().any(|scan| scan.rest_selectivity < 1.0) {
            population = population.blurred(f64::EPSILON.sqrt());
        }
        // A row that stands for more rows gets a smaller key. Below the least limit, all tables are sampled at one rate.
        let findings: Vec<_> = self.scans.iter().map(|scan| scan.finding(level)).collect::<Result<_, _>>()?;
        let mut rows = Vec::new();
        let mut limit = 1.0f64;
        for (at, finding) in findings.iter().enumerate() {
            let hits = finding.hits();
            let weight = (finding.cardinality.rows / hits.len().max(1) as f64).max(1.0);
            limit = limit.min(1.0 / weight);
            rows.extend(hits.into_iter().map(|hit| (rank::second(hit.tid) / weight, at, hit)));
        }
        rows.retain(|row| row.0 < limit);
        if rows.len() > size {
            rows.select_nth_unstable_by(size, |left, right| left.0.total_cmp(&right.0));
            rows.truncate(size);
        }
        rows.sort_unstable_by(|left, right| left.0.total_cmp(&right.0));
        let of_scan = |rows: &[(f64, usize, Hit)]| self.scans[rows[0].1].rows(level, rows.iter().map(|row| row.2));
        let read = || rows.chunk_by(|left, right| left.1 == right.1).flat_map(of_scan).collect();
        Ok(JoinSample::of_rows(level.sandbox(read)?, population))
    }
}

impl<'p> QueryLevel<'p> {
    /// Checks PostgreSQL's estimates for a FROM item and its partitions.
    pub fn revise_scans(&self, rel: Rel<'p>) {
        let leaves = self.root.leaves(rel);
        let is_sampled =
            |leaf: &Rel<'p>| self.tables.live(self.root, *leaf).is_some() || self.root.origin(*leaf).is_some();
        if self.revision(&[rel.number()]).is_some() {
            return;
        } else if !leaves.iter().any(is_sampled) {
            return leaves.iter().filter(|&&leaf| !self.root.is_table(leaf)).for_each(|&leaf| self.revise_by_run(leaf));
        } else if leaves.iter().all(|&leaf| self.root.is_table(leaf) && leaf.filter().next().is_none()) {
            for leaf in leaves.iter().copied().filter(is_sampled) {
                self.revise(vec![leaf.number()], Revision::inferred(Some(leaf.tuples()), Source::RowCount));
            }
        } else if let Ok(base) = self.base_rel(rel) {
            self.revise_leaves(&base);
        }
        leaves
            .iter()
            .filter(|&leaf| self.turn.is_some() && is_sampled(leaf))
            .for_each(|&leaf| self.revise_by_run(leaf));
        self.sum_members(rel);
    }

    fn revise_by_run(&self, rel: Rel<'p>) {
        if let Some(counted) = self.counted(&[rel.number()]) {
            self.revise(vec![rel.number()], Revision::judge(rel.rows(), counted, Source::Run.into()));
        }
    }

    fn revise_leaves(&self, base: &BaseRel<'p>) {
        for scan in base.scans.iter().filter(|scan| scan.is_sampled()) {
            self.revise(vec![scan.rel.number()], scan.revise(self).unwrap_or_else(Revision::from));
        }
        // A range of the partition key cuts only the first and the last.
        let typical: Vec<Rel> = base.typical().map(|scan| scan.rel).collect();
        let inner = if let [_, inner @ .., _] = &typical[..] { inner } else { &[] };
        let sum = |of: &dyn Fn(Rel<'p>) -> f64| inner.iter().copied().map(of).sum::<f64>();
        let [revised, tuples] = [sum(&|rel| self.rows(rel)), sum(&Rel::tuples)];
        let is_revised = revised != sum(&Rel::rows) && tuples > 0.0;
        for other in base.others.iter().filter(|_| is_revised) {
            let rows = Some(other.tuples() * revised / tuples);
            self.revise(vec![other.number()], Revision::inferred(rows, Source::OtherPartitions));
        }
    }

    /// Returns its rows.
    fn sum_members(&self, rel: Rel<'p>) -> f64 {
        if self.root.has_members(rel) {
            let sum = self.root.members(rel).into_iter().map(|member| self.sum_members(member)).sum();
            self.revise(vec![rel.number()], Revision::inferred(Some(sum), Source::Partitions));
        }
        self.rows(rel).round().max(1.0)
    }
}

/// The rows of all these tables over those of the examined ones.
fn scale<'a, 'p: 'a>(examined: impl Iterator<Item = &'a Scan<'p>>, others: impl Iterator<Item = Rel<'p>>) -> f64 {
    1.0 + others.map(Rel::tuples).sum::<f64>() / examined.map(|scan| scan.rel.tuples()).sum::<f64>().max(1.0)
}

/// Splits tables into those that PostgreSQL expects far more rows of than of the median one for their size, the largest
/// first, and the others.
fn outliers(leaves: Vec<Rel>) -> (Vec<Rel>, Vec<Rel>) {
    let selectivity = |leaf: &Rel| leaf.rows() / leaf.tuples().max(leaf.rows());
    // An empty table's one row says nothing of its filter.
    let mut all: Vec<f64> = leaves.iter().filter(|leaf| leaf.tuples() > 1.0).map(selectivity).collect();
    all.sort_unstable_by(f64::total_cmp);
    let median = all.get(all.len() / 2).copied().unwrap_or(1.0);
    let is_outlier = |leaf: &Rel| leaf.rows() >= OUTLIER_FACTOR * (median * leaf.tuples()).max(1.0);
    let (mut outliers, others): (Vec<Rel>, Vec<Rel>) = leaves.into_iter().partition(is_outlier);
    outliers.sort_by(|left, right| right.rows().total_cmp(&left.rows()));
    (outliers, others)
}

/// Splits tables into about `most` to examine, and the others. Those are the first, the last, and some at even steps through
/// the rows between.
fn spread(leaves: Vec<Rel>, most: usize) -> (Vec<Rel>, Vec<Rel>) {
    if leaves.len() <= most {
        return (leaves, Vec::new());
    }
    let step = leaves.iter().map(|leaf| leaf.tuples() + 1.0).sum::<f64>() / (most - 2) as f64;
    let ends = [leaves[0], leaves[leaves.len() - 1]];
    let mut position = 0.5;
    leaves.into_iter().partition(|leaf| {
        let before = f64::floor(position);
        position += (leaf.tuples() + 1.0) / step;
        position.floor() > before || ends.contains(leaf)
    })
}
