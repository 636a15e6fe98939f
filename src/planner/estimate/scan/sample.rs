//! Evaluating clauses on a sample: the cheap ones on all of it, and the dear ones on as many rows as are affordable.

use super::super::evidence::Declined;
use super::super::level::QueryLevel;
use super::Scan;
use crate::pg::expr::{Expr, Shape};
use crate::pg::{Snapshot, entry};
use crate::read::filter::{Filter, Table};
use crate::read::{Columns, Part, rank};
use livesample_core::bitmap::Bitmap;
use livesample_core::cardinality::Cardinality;
use livesample_core::packed::PackedColumn;
use livesample_core::plan::unit_seconds;
use livesample_core::tuning::planner::*;

use std::ops::Range;
use std::rc::Rc;

use std::time::Instant;

/// The sampled rows that pass some clauses.
pub struct Passing {
    pub sample: Rc<Columns>,
    /// For each of the sample's parts.
    pub selection: Vec<Bitmap>,
    pub hits: usize,
    /// A random share of the sample, if a clause was too slow for all of it.
    pub examined: usize,
    pub cardinality: Cardinality,
}

impl Passing {
    pub fn rows(&self) -> impl Iterator<Item = (&Part, usize)> {
        self.parts().flat_map(|(part, rows)| rows.iter().map(move |row| (part, row)))
    }

    pub fn parts(&self) -> impl Iterator<Item = (&Part, &Bitmap)> {
        self.sample.parts.iter().zip(&self.selection)
    }
}

fn count(selection: &[Bitmap]) -> usize {
    selection.iter().map(Bitmap::count).sum()
}

/// Those of the rows whose rank is in a range.
fn ranked(sample: &Columns, selection: &[Bitmap], ranks: Range<f64>, table: u32) -> Vec<Bitmap> {
    let mut chosen = selection.to_vec();
    for (part, rows) in sample.parts.iter().zip(&mut chosen) {
        rows.retain(|row| part.tids[row].is_some_and(|tid| ranks.contains(&rank::in_table(tid, table))));
    }
    chosen
}

impl<'p> Scan<'p> {
    /// For the policy and the clauses at these positions.
    pub fn passing(&self, level: &QueryLevel<'p>, mut clauses: Vec<usize>) -> Result<Rc<Passing>, Declined> {
        clauses.sort_unstable();
        clauses.dedup();
        if let Some((_, known)) = self.passing.borrow().iter().find(|(known, _)| *known == clauses) {
            return known.clone();
        }
        let passing = self.evaluate(level, &clauses).map(Rc::new);
        self.passing.borrow_mut().push((clauses, passing.clone()));
        passing
    }

    fn evaluate(&self, level: &QueryLevel<'p>, clauses: &[usize]) -> Result<Passing, Declined> {
        let sample = self.sample(level)?;
        let with_work = |expr: Expr<'p>| (self.work_per_row(&sample, expr), expr);
        let is_packed = |expr: &Expr| !lacks_column(&sample, *expr);
        let (mut exprs, unpacked): (Vec<Expr>, Vec<Expr>) =
            clauses.iter().map(|&at| self.clauses[at].1).partition(is_packed);
        // Together, so that each row is fetched once.
        exprs.extend(unpacked.first().map(|first| Expr::and(first.memory(), &unpacked)));
        let mut exprs: Vec<(f64, Expr)> = exprs.into_iter().map(with_work).collect();
        exprs.sort_by(|left, right| left.0.total_cmp(&right.0));
        exprs.splice(0..0, self.policy.iter().map(|&condition| with_work(condition)));
        let cheap = exprs.iter().take_while(|(work, _)| work * sample.sampled as f64 <= SETUP).count();
        let dear_work: f64 = exprs[cheap..].iter().map(|(work, _)| work).sum();

        let mut selection: Vec<Bitmap> = sample.parts.iter().map(|part| part.live.clone()).collect();
        let mut share = 1.0;
        if !exprs.is_empty() {
            let one =
                |&(_, expr): &(f64, Expr<'p>)| if is_packed(&expr) { Filter::new(expr) } else { Filter::whole(expr) };
            let filter = |exprs: &[(f64, Expr<'p>)]| Filter::And(exprs.iter().map(one).collect());
            // PostgreSQL's plan tests each row once, which pays for one evaluation of the whole filter.
            let tested = if clauses.len() == self.clauses.len() { level.tested_rows(self.rel) } else { 0.0 };
            share = level.sandbox(|| {
                level.budget.spend(exprs[..cheap].iter().map(|(work, _)| work * sample.sampled as f64).sum());
                self.apply(&mut filter(&exprs[..cheap]), &sample, &mut selection);
                if cheap == exprs.len() {
                    return 1.0;
                }
                self.apply_dear(level, &mut filter(&exprs[cheap..]), dear_work, tested, &sample, &mut selection)
            })?;
        }
        let hits = count(&selection);
        let examined = ((sample.sampled as f64 * share).round() as usize).max(hits);
        if share < 1.0 && (examined as f64) < MIN_EXAMINED_ROWS {
            return Err(Declined::OutOfBudget);
        }
        let mut cardinality = Cardinality::of_sample(hits as f64, examined as f64, self.population(sample.sampled));
        if let Some(all) = self.derived.filter(|all| !all.is_exact()) {
            // The population is an estimate too, and the rows may stand for others that were not seen.
            cardinality = if hits == examined { all } else { cardinality.blurred(all.relative_error().min(1.0)) };
            cardinality.high = cardinality.high.max(all.high / (examined + 1) as f64);
        }
        Ok(Passing { sample, selection, hits, examined, cardinality })
    }

    fn apply(&self, filter: &mut Filter, sample: &Columns, selection: &mut [Bitmap]) {
        let table = Table { relation: self.member.relation.as_ref(), snapshot: &Snapshot::newest() };
        for (part, rows) in sample.parts.iter().zip(selection) {
            filter.apply(part, rows, table);
        }
    }

    /// Goes through the selected rows in random order, in batches that double, until there are enough hits or it would cost
    /// too much. Keeps the hits, and returns the share of the rows that it got to.
    fn apply_dear(
        &self,
        level: &QueryLevel<'p>,
        filter: &mut Filter,
        declared: f64,
        tested: f64,
        sample: &Columns,
        selection: &mut Vec<Bitmap>,
    ) -> f64 {
        /// The first batches are this small, so that a clause that is far slower than declared does little harm.
        const PILOT_ROWS: f64 = 4.0;
        /// A batch may compile a pattern, or lose the processor. So a clause counts as slow only if it is in so many.
        const PILOTS: usize = 3;
        /// What a batch may take beside its rows, with cold caches.
        const BATCH: f64 = 4.0 * SETUP;
        let rows = count(selection) as f64;
        let tested = tested * rows / sample.sampled as f64;
        let affordable = |work: f64| {
            level.budget.earn(2.0 * tested * work);
            (level.budget.left() / 2.0 / (work * rows)).min(1.0)
        };
        let mut work = declared;
        let mut least_time = f64::INFINITY;
        let mut hits: Vec<Bitmap> = selection.iter().map(|rows| Bitmap::empty(rows.len())).collect();
        let mut done = 0.0;
        if affordable(work) * (sample.sampled as f64) < MIN_EXAMINED_ROWS && affordable(work) < 1.0 {
            *selection = hits;
            return done;
        }
        for batch in 0.. {
            let next = match batch {
                0..PILOTS => done + PILOT_ROWS / rows,
                // A sample that is the whole table can give the exact count.
                _ if self.population(sample.sampled) <= sample.sampled as f64 => 1.0,
                _ if count(&hits) >= ENOUGH_HITS => break,
                _ => (4.0 * done).max(ENOUGH_HITS as f64 / rows),
            };
            let next = next.min(affordable(work));
            if next <= done {
                break;
            }
            let mut chosen =
                ranked(sample, selection, done..next, self.member.relation.as_ref().map_or(0, |it| it.oid().into()));
            let size = count(&chosen) as f64;
            let began = Instant::now();
            self.apply(filter, sample, &mut chosen);
            if batch < PILOTS && size > 0.0 {
                least_time = least_time.min((began.elapsed().as_secs_f64() / unit_seconds() - BATCH) / size);
            }
            if batch + 1 == PILOTS && least_time.is_finite() && least_time > MISDECLARED * declared + SETUP / PILOT_ROWS
            {
                work = least_time.log2().round().exp2();
            }
            hits.iter_mut().zip(&chosen).for_each(|(hits, more)| hits.add(more));
            done = next;
        }
        level.budget.spend(done * rows * work);
        *selection = hits;
        done
    }

    /// What an expression on this table's columns should take for each of the sample's rows.
    pub fn work_per_row(&self, sample: &Columns, expr: Expr<'p>) -> f64 {
        entry::check_stack_depth();
        let rows = sample.sampled.max(1) as f64;
        // Hidden rows' values must not decide how many rows are examined.
        let largest = sample.parts.iter().max_by_key(|part| part.live.len()).filter(|_| !self.has_policy);
        let column = |number| largest.and_then(|part| part.column(number));
        match expr.shape() {
            _ if lacks_column(sample, expr) => return FETCH + call_work(expr, 0.0),
            Shape::And(operands) | Shape::Or(operands) => {
                return operands.into_iter().map(|operand| self.work_per_row(sample, operand)).sum();
            }
            Shape::IsNull { .. } => return SEARCH / rows,
            Shape::Compare(number, kind, comparison)
                if column(number).is_none_or(|it| it.sorted && !it.incomplete)
                    && comparison.interval(&kind).is_some() =>
            {
                return SEARCH * comparison.constants.len() as f64 / rows;
            }
            _ => {}
        }
        let columns: Vec<&PackedColumn> = expr.vars().iter().filter_map(|var| column(var.column)).collect();
        let bytes: f64 = columns.iter().map(|column| column.mean_bytes()).sum();
        let work = call_work(expr, bytes);
        match columns[..] {
            _ if columns.iter().any(|column| column.incomplete) => work + FETCH,
            // It is run once for each distinct value.
            [only] => work * (f64::from(only.end()) / rows).clamp(0.02, 1.0),
            _ => work,
        }
    }
}

/// Whether the expression uses a column that the compressed copy leaves out, so that it needs each row from the table.
fn lacks_column(sample: &Columns, expr: Expr) -> bool {
    sample.parts.first().is_some_and(|part| expr.vars().iter().any(|var| part.column(var.column).is_none()))
}

/// What running an expression once should take, on columns of so many bytes.
pub fn call_work(expr: Expr, bytes: f64) -> f64 {
    let calls = expr.declared_calls().max(if expr.calls_extension() { EXTENSION_CALLS } else { 0.0 });
    EVALUATION + CALL * calls * (bytes / BYTES_PER_CALL).max(1.0)
}
