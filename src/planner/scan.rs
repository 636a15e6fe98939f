//! One table's filter, evaluated on its sample.

use super::closer::{self, Probe};
use super::evidence::{Declined, Evidence, NOT_ALLOWED, NOT_EVALUABLE, NOT_SAMPLED};
use super::level::{Leaf, Level};
use crate::pg::expr::{Expr, Shape};
use crate::pg::planner::{Clause, IndexCosting, Rel, Seeded};
use crate::pg::relation::Attno;
use crate::pg::{Lock, Relation, Snapshot};
use crate::read::filter::{Filter, Table};
use crate::read::{self, Columns};
use crate::walk::Member;
use livesample_core::Tid;
use livesample_core::bitmap::Bitmap;
use std::cell::RefCell;
use std::rc::Rc;

/// A slow filter is evaluated on as many rows as so many calls of a simple operator would take, and on as many as have so
/// many bytes of values that must be read from the table; but on no fewer than these.
const MOST_CALLS: f64 = 32_768.0;
const MOST_BYTES: f64 = 1_048_576.0;
const MOST_FETCHES: f64 = 512.0;
const FEWEST_ROWS: f64 = 16.0;

/// Some of a sample's rows, part by part.
pub type Selection = Vec<Bitmap>;

pub fn count(selection: &Selection) -> usize {
    selection.iter().map(Bitmap::count).sum()
}

/// A number below 1 for each row, which orders rows at random but the same way every time.
pub fn rank(tid: Tid) -> f64 {
    let mixed = (tid.bits() ^ tid.bits() >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    ((mixed ^ mixed >> 32).wrapping_mul(0x94d0_49bb_1331_11eb) >> 11) as f64 / (1u64 << 53) as f64
}

/// What the sample, and any closer look, says of some clauses together.
pub struct Estimate {
    pub selectivity: f64,
    /// The examined rows of the sample that pass.
    pub passing: Selection,
    pub probe: Option<Probe>,
    pub evidence: Evidence,
}

pub struct Scan {
    pub rel: Rel,
    pub member: Rc<Member>,
    pub rows: f64,
    pub columns: Rc<Columns>,
    /// The rows that the filter is evaluated on.
    pub examined: Selection,
    /// The clauses that can be evaluated, in the form for that, and the server's estimate for the others together.
    pub clauses: Vec<(Clause, Expr)>,
    pub rest: f64,
    pub has_rest: bool,
    /// By the positions of the clauses.
    estimates: RefCell<Vec<(Vec<usize>, Rc<Estimate>)>>,
}

/// The clauses that can be evaluated on this table's rows, and the others. May raise an error.
pub fn split_filter(level: &Level, rel: Rel, is_sampled: impl Fn(Attno) -> bool) -> (Vec<(Clause, Expr)>, Vec<Clause>) {
    let (mut evaluable, mut rest) = (Vec::new(), Vec::new());
    for clause in rel.filter() {
        let is_own = |expr: &Expr| expr.vars().iter().all(|var| var.relation == rel.number() && is_sampled(var.column));
        match level.root.evaluable(clause.expr()).filter(is_own) {
            Some(expr) => evaluable.push((clause, expr)),
            None => rest.push(clause),
        }
    }
    (evaluable, rest)
}

impl Scan {
    pub fn new(level: &Level, leaf: &Leaf) -> Result<Scan, Declined> {
        let (root, rel) = (level.root, leaf.rel);
        let used: Vec<Attno> = rel.filter().flat_map(|clause| clause.expr().vars()).map(|var| var.column).collect();
        if !root.may_read(rel, used) {
            return Err(NOT_ALLOWED.into());
        }
        let relation = Relation::open(leaf.table, Lock::Held).ok_or(NOT_SAMPLED)?;
        let fetched = leaf.live.fetched(&relation);
        let member = Rc::new(Member::new(relation, rel.number(), None).with_fetched(fetched.clone()));
        let scan = level.attempt(|| {
            let relation = &member.relation;
            let (clauses, rest) =
                split_filter(level, rel, |column| relation.attribute(column).is_some_and(|column| column.analyzed));
            let columns =
                fetched.map(|rows| Rc::new(Columns::of_all(&rows))).or_else(|| read::recent(relation, &leaf.live))?;
            let mut scan = Scan {
                rel,
                member: member.clone(),
                rows: leaf.live.rows as f64,
                examined: Vec::new(),
                columns,
                rest: if rest.is_empty() { 1.0 } else { root.selectivity(rest.iter().map(|clause| clause.expr())) },
                has_rest: !rest.is_empty(),
                clauses,
                estimates: RefCell::default(),
            };
            scan.examined = scan.affordable(level, &scan.exprs(&scan.all()));
            Some(scan)
        });
        scan?.ok_or(NOT_SAMPLED.into())
    }

    fn all(&self) -> Vec<usize> {
        (0..self.clauses.len()).collect()
    }

    pub fn exprs(&self, clauses: &[usize]) -> Vec<Expr> {
        clauses.iter().map(|&at| self.clauses[at].1).collect()
    }

    /// The positions of those of these clauses that can be evaluated.
    pub fn positions(&self, clauses: impl IntoIterator<Item = Clause>) -> Vec<usize> {
        clauses.into_iter().filter_map(|clause| self.clauses.iter().position(|(known, _)| *known == clause)).collect()
    }

    /// As many of the sample's rows, at random, as it is affordable to evaluate these on.
    pub fn affordable(&self, level: &Level, exprs: &[Expr]) -> Selection {
        let (mut absent, mut bytes, mut rows) = (false, 0.0, 0.0);
        let used: Vec<Attno> = exprs.iter().flat_map(|expr| expr.vars()).map(|var| var.column).collect();
        for part in &self.columns.parts {
            rows += part.live.len() as f64;
            for column in used.iter().map(|&column| part.column(column)) {
                absent |= column.is_none_or(|column| column.incomplete);
                bytes += column.map_or(0.0, |column| column.absent_bytes as f64);
            }
        }
        // A column against constants is a search in its dictionary, or at worst a call for each distinct value.
        let is_slow = |expr: &&Expr| !matches!(expr.shape(), Shape::Compare(..) | Shape::IsNull { .. });
        let cost: f64 = exprs.iter().filter(is_slow).map(|&expr| level.root.cost(expr)).sum();
        // A few wide values among many narrow ones need few fetches.
        let fetchable = if !absent {
            rows
        } else if bytes > 0.0 {
            rows * MOST_BYTES / bytes
        } else {
            MOST_FETCHES
        };
        let share = (MOST_CALLS / cost.max(1e-9)).min(fetchable).max(FEWEST_ROWS) / rows;
        let thinned = |part: &read::Part| {
            let mut rows = part.live.clone();
            if share < 1.0 {
                rows.retain(|row| part.tids[row].is_some_and(|tid| rank(tid) < share));
            }
            rows
        };
        self.columns.parts.iter().map(thinned).collect()
    }

    /// Whether the rows examined are all that the table has.
    pub fn is_whole(&self) -> bool {
        count(&self.examined) as f64 >= self.rows
    }

    /// For the whole filter.
    pub fn estimate(&self, level: &Level) -> Result<Rc<Estimate>, Declined> {
        self.estimate_of(level, self.all())
    }

    pub fn estimate_of(&self, level: &Level, mut clauses: Vec<usize>) -> Result<Rc<Estimate>, Declined> {
        clauses.sort_unstable();
        clauses.dedup();
        if let Some((_, known)) = self.estimates.borrow().iter().find(|(known, _)| *known == clauses) {
            return Ok(known.clone());
        }
        let (exprs, mut passing) = (self.exprs(&clauses), self.examined.clone());
        if !exprs.is_empty() {
            level.attempt(|| {
                let table = Table { relation: &self.member.relation, snapshot: &Snapshot::newest() };
                let mut filter = Filter::And(exprs.iter().map(|&expr| Filter::new(table.relation, expr)).collect());
                self.columns.parts.iter().zip(&mut passing).for_each(|(part, rows)| filter.apply(part, rows, table));
            })?;
        }
        let (hits, examined) = (count(&passing), count(&self.examined));
        let selectivity = if exprs.is_empty() { 1.0 } else { hits as f64 / examined.max(1) as f64 };
        let mut estimate =
            Estimate { selectivity, passing, probe: None, evidence: Evidence::new("sample", hits, examined) };
        if hits < closer::FEW_HITS && !exprs.is_empty() && !self.is_whole() {
            closer::look(level, self, &exprs, clauses.len() == self.clauses.len(), &mut estimate);
        }
        let estimate = Rc::new(estimate);
        self.estimates.borrow_mut().push((clauses, estimate.clone()));
        Ok(estimate)
    }

    /// Gives the planner the estimate, both as the table's rows and for when it works them out again from the clauses.
    pub fn apply(&self, level: &Level, seeded: &mut Seeded) -> Result<(), Declined> {
        if self.clauses.is_empty() {
            return Err(NOT_EVALUABLE.into());
        }
        let estimate = self.estimate(level)?;
        self.rel.set_rows(self.rows * estimate.selectivity * self.rest);
        seeded.hide_extended_statistics(self.rel);
        seeded.seed(
            level.root,
            &self.clauses.iter().map(|(clause, _)| *clause).collect::<Vec<_>>(),
            estimate.selectivity,
        );
        self.rel.watch_index_costing();
        level.explain(
            || vec![self.rel.number()],
            || {
                let rest = if self.has_rest {
                    ", and PostgreSQL's estimate for a clause that cannot be evaluated while planning"
                } else {
                    ""
                };
                Evidence { source: format!("{}{rest}", estimate.evidence.source), ..estimate.evidence }
            },
        );
        Ok(())
    }

    /// An index's cost depends on what its first columns select and on what all do, so each column's clauses get their
    /// selectivity among the rows that pass those before.
    pub fn seed_index_clauses(&self, level: &Level, path: &IndexCosting, seeded: &mut Seeded) {
        let mut conditions: Vec<_> = path.clauses().collect();
        // The planner makes clauses of its own for the arms of an OR. Those are left to the column statistics.
        conditions.retain(|(_, clause, _)| !self.positions([*clause]).is_empty());
        let floor = self.estimate(level).map_or(0.0, |whole| whole.selectivity).max(0.1 / self.rows.max(1.0));
        let (mut so_far, mut before) = (Vec::new(), 1.0);
        for column in conditions.chunk_by(|left, right| left.0 == right.0) {
            so_far.extend(self.positions(column.iter().map(|(_, clause, _)| *clause)));
            let derived: Vec<Clause> = column.iter().flat_map(|(.., derived)| derived.iter().copied()).collect();
            let selectivity = self
                .estimate_of(level, so_far.clone())
                .map_or(before, |estimate| estimate.selectivity)
                .max(floor)
                .min(before);
            seeded.seed(level.root, &derived, selectivity / before);
            before = selectivity;
        }
    }
}
