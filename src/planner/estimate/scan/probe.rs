//! Looking beyond the sample, whose few hits only say that the rows are not many.

use super::super::evidence::{Evidence, Source};
use super::super::level::QueryLevel;
use super::{Finding, Passing, Scan};
use crate::pg::Snapshot;
use crate::pg::expr::Expr;
use crate::pg::heap::Heap;
use crate::pg::program::Program;
use crate::walk::Access;
use livesample_core::cardinality::Cardinality;
use livesample_core::random::{self, Random};
use livesample_core::tuning::planner::*;
use rand::Rng;

#[derive(Clone, Copy, PartialEq)]
pub enum Extent {
    /// Only if the entries are so few that all can be checked.
    Exact,
    Any,
}

/// Counts the entries that the best B-tree has for the filter, and checks some of their rows against the rest of it.
pub fn by_index<'p>(level: &QueryLevel<'p>, scan: &Scan<'p>, extent: Extent) -> Option<Finding> {
    if scan.member.indexes.is_empty() || scan.clauses.is_empty() || level.budget.left() == 0.0 {
        return None;
    }
    let exprs = scan.exprs();
    let probe = || {
        let rng = &mut random::seeded(0);
        let mut access = narrowest(level, Access::by_index(&scan.member, &exprs), rng)?;
        let listed = access.candidates().listed().map(<[_]>::len);
        let is_few = listed.is_some_and(|listed| listed <= MAX_CHECKED_ENTRIES);
        if extent == Extent::Exact && !is_few {
            return None;
        }
        let work = FETCH + CALL * exprs.iter().map(|&expr| expr.declared_calls()).sum::<f64>();
        let affordable = (level.budget.left() / 2.0 / work).max(MIN_EXAMINED_ROWS) as usize;
        let descents = if listed.is_some() { 1 } else { DESCENTS };
        let mut filter = Program::qual(&exprs);
        let snapshot = Snapshot::newest();
        let mut fetched = Vec::new();
        let mut entries = 0.0;
        let mut checked = 0;
        for descent in 1..=descents {
            if descent > 1 {
                level.budget.spend(PAGE * access.seek(None, rng) as f64);
            }
            let candidates = access.candidates();
            entries += candidates.count() / descents as f64;
            for tid in candidates.some(0, affordable / descents, rng).0 {
                if !is_few && fetched.len() >= 2 * FEW_HITS * descent / descents {
                    break;
                }
                checked += 1;
                let row = candidates.fetch(tid, &snapshot);
                let passes = row.filter(|row| filter.run(|var| row.own_value(var.column)).is_true());
                fetched.extend(passes.and_then(|row| row.tid()));
            }
        }
        level.budget.spend(checked as f64 * work);
        let cardinality = Cardinality::of_sample(fetched.len() as f64, checked as f64, entries);
        Some(Finding {
            cardinality: if listed.is_some() { cardinality } else { cardinality.blurred(DESCENT_ERROR) },
            evidence: Evidence::counted(Source::IndexProbe(access.index()?.name()), fetched.len(), checked),
            sampled: None,
            fetched,
        })
    };
    level.sandbox(probe).ok()?
}

/// The one with the fewest entries, positioned on them.
fn narrowest<'p>(level: &QueryLevel<'p>, accesses: Vec<Access<'p>>, rng: &mut Random) -> Option<Access<'p>> {
    let mut best: Option<Access> = None;
    for mut access in accesses.into_iter().take(MAX_PROBED_INDEXES) {
        level.budget.spend(PAGE * access.seek(None, rng) as f64);
        let entries = access.candidates().count();
        if best.as_ref().is_none_or(|best| entries < best.candidates().count()) {
            best = Some(access);
        }
        if entries <= FEW_HITS as f64 {
            break;
        }
    }
    best
}

/// Tests all rows of some pages, evenly spread from a random start, and adds them to what the sample found.
pub fn by_pages<'p>(level: &QueryLevel<'p>, scan: &Scan<'p>, sampled: Option<&Passing>) -> Option<Finding> {
    let relation = scan.member.relation.as_ref()?;
    if scan.rel.is_foreign() || scan.has_policy {
        return None;
    }
    let exprs = scan.exprs();
    let blocks = f64::from(relation.blocks());
    let rows = scan.population(0).max(1.0);
    let work = |expr: &Expr<'p>| match sampled {
        Some(passing) => scan.work_per_row(&passing.sample, *expr).max(CALL),
        None => CALL * expr.declared_calls(),
    };
    let per_page = PAGE + rows / blocks.max(1.0) * (EVALUATION + exprs.iter().map(work).sum::<f64>());
    let mut pages = (level.left_for_scan() / per_page).floor().min(blocks);
    if sampled.is_none() && exprs.is_empty() {
        pages = pages.min((MAX_WALKS as f64 * blocks / rows).ceil().max(FIRST_WALKS as f64));
    }
    let (sampled_hits, sampled_rows) = sampled.map_or((0, 0), |passing| (passing.hits, passing.examined));
    // Fewer rows than the sample has would add little, and a clause that was too slow for the sample is too slow for more.
    let is_too_slow = sampled.is_some_and(|passing| passing.examined < passing.sample.sampled);
    if pages < blocks && (pages < 1.0 || pages * rows / blocks < sampled_rows as f64) || is_too_slow {
        return None;
    }
    let mut fetched = Vec::new();
    let mut examined = 0;
    let mut squares = 0.0;
    level
        .sandbox(|| {
            let mut filter = Program::qual(&exprs);
            let heap = Heap::new(relation);
            let snapshot = Snapshot::newest();
            let start = random::seeded(0).random::<f64>();
            for page in 0..pages as u32 {
                let before = fetched.len();
                heap.for_each_visible(((f64::from(page) + start) * blocks / pages) as u32, &snapshot, |row| {
                    examined += 1;
                    fetched.extend(row.tid().filter(|_| filter.run(|var| row.value(var.column)).is_true()));
                });
                squares += ((fetched.len() - before) as f64).powi(2);
            }
        })
        .ok()?;
    level.budget.spend(pages * per_page);
    let hits = fetched.len() + sampled_hits;
    let cardinality = if pages == blocks {
        Cardinality::exact(fetched.len() as f64)
    } else {
        // Rows of one page are often alike, so each page's hits count as one event of their joint weight. Where they are
        // spread evenly that overstates the variance, so the part that all pages share is taken off.
        let weight = if sampled.is_some() { rows / (examined + sampled_rows).max(1) as f64 } else { blocks / pages };
        let clustered = squares - (fetched.len() as f64).powi(2) / pages * f64::from(pages >= FEW_HITS as f64);
        let per_event = (squares / fetched.len().max(1) as f64).max(1.0);
        let variance = weight * weight * (clustered.max(0.0) + sampled_hits as f64);
        Cardinality::of_weights(weight * hits as f64, variance, weight * per_event)
    };
    let evidence = Evidence::counted(Source::MorePages, hits, examined + sampled_rows);
    Some(Finding { cardinality, evidence, sampled: None, fetched })
}
