//! Looking closer when the sample has few hits or none, which only says that the rows are not many.

use super::evidence::Evidence;
use super::level::Level;
use super::scan::{Estimate, Scan, count};
use crate::pg::Snapshot;
use crate::pg::expr::Expr;
use crate::pg::heap::Heap;
use crate::pg::program::Program;
use crate::walk::{Access, Row};
use livesample_core::Tid;
use livesample_core::random::{self, Random};
use rand::Rng;
use rand::seq::IndexedRandom;

/// With this many hits the error is about a fifth. With fewer an index is asked.
pub const FEW_HITS: usize = 25;
/// With fewer than this and no index, pages are read at random.
const VERY_FEW_HITS: usize = 10;
/// The indexes that are asked how many entries they have for the filter.
const MOST_INDEXES: usize = 3;
/// Entries are checked against the table until so many have passed, or so many have been read.
const ENOUGH_PASSED: usize = 16;
const MOST_CHECKED: usize = 200;
/// A large stretch is counted by so many random descents.
const DESCENTS: usize = 4;
/// Reading at random is only done where the query will read the whole table, and takes this share of that at most.
const SHARE_OF_PAGES: f64 = 0.05;
const MOST_PAGES: usize = 256;
const MOST_ROWS: usize = 32_768;

/// Rows that pass, found through an index.
pub struct Probe {
    pub tids: Vec<Tid>,
    /// Whether there are no others.
    pub complete: bool,
}

/// Improves an estimate for these expressions: all of the table's filter if `whole`, else what an index would serve.
pub fn look(level: &Level, scan: &Scan, exprs: &[Expr], whole: bool, estimate: &mut Estimate) {
    let (mut hits, mut examined) = (count(&estimate.passing), count(&scan.examined));
    // The rows that the sample allows, at about 99%.
    let most = scan.rows * (hits as f64 + 2.5 * (hits as f64).sqrt() + 5.0) / examined.max(1) as f64;
    let rng = &mut random::seeded(scan.rows as u64);
    if level.budget.reads_left() > 0 && !scan.member.indexes().is_empty() {
        let probed = level.attempt(|| probe(level, scan, exprs, rng)).ok().flatten();
        // The index may know less than the sample, where most of what it selects fails the rest of the filter.
        if let Some(Probed { probe, entries, checked, index }) = probed.filter(|probed| {
            probed.probe.complete || probed.entries / (probed.checked as f64) < scan.rows / examined.max(1) as f64
        }) {
            let passed = probe.tids.len();
            let rows = match passed {
                _ if probe.complete => passed as f64,
                0 => with_prior(level, scan, exprs, 0, entries / checked as f64),
                _ => entries * passed as f64 / checked as f64,
            };
            estimate.selectivity = if probe.complete { rows } else { rows.min(most).max(hits as f64) } / scan.rows;
            estimate.evidence = Evidence::new(format!("index probe: {index}"), passed, checked);
            estimate.probe = Some(probe);
            return;
        }
    }
    let root = level.root;
    let read_whole =
        !scan.rel.has_indexes() || root.width() == 1 && !scan.has_rest && !scan.rel.has_other_than_btrees();
    let mut source = "sample";
    if hits < VERY_FEW_HITS
        && whole
        && !scan.rel.is_foreign()
        && (read_whole && !root.wants_first_rows() || examined < FEW_HITS)
    {
        let (more_hits, more) =
            level.attempt(|| draw(level, scan, exprs, examined < FEW_HITS, rng)).unwrap_or_default();
        (hits, examined) = (hits + more_hits, examined + more);
        source = if more > 0 { "sample and more rows" } else { source };
    }
    estimate.selectivity =
        with_prior(level, scan, exprs, hits, scan.rows / examined.max(1) as f64).min(most) / scan.rows;
    let prior = if hits < VERY_FEW_HITS { ", with PostgreSQL's statistics" } else { "" };
    estimate.evidence = Evidence::new(format!("{source}{prior}"), hits, examined);
}

/// The rows that pass, from `hits` that each stand for `weight` rows and from what ANALYZE knows, which on unchanged data
/// is more of rare values than the sample does.
fn with_prior(level: &Level, scan: &Scan, exprs: &[Expr], hits: usize, weight: f64) -> f64 {
    let seen = hits as f64 * weight;
    if hits >= VERY_FEW_HITS {
        return seen;
    }
    let believed = |exprs: &[Expr]| {
        scan.rows * level.statistics.preferring_analyze(|| level.root.selectivity(exprs.iter().copied()))
    };
    let prior = believed(exprs);
    if hits > 0 {
        let expected = prior / weight;
        let plausible = (hits as f64 - expected).abs() < 1.5 * expected.sqrt();
        return if plausible { (seen * prior).sqrt() } else { seen };
    }
    // The prior is too low where it takes the clauses for independent or a value for absent. The truth then lies between
    // it and the least that one clause or the sample allows.
    let singles = exprs.iter().map(|expr| if exprs.len() == 1 { prior } else { believed(std::slice::from_ref(expr)) });
    let ceiling = singles.filter(|&rows| rows > 0.9).fold(weight, f64::min);
    (prior.max(1.0) * ceiling).sqrt().min(weight)
}

struct Probed {
    probe: Probe,
    entries: f64,
    checked: usize,
    index: String,
}

fn probe(level: &Level, scan: &Scan, exprs: &[Expr], rng: &mut Random) -> Option<Probed> {
    let (mut reads, mut best) = (0, None::<(Access, f64)>);
    for mut access in Access::by_index(&scan.member, exprs).into_iter().take(MOST_INDEXES) {
        reads += access.seek(None, rng);
        let entries = access.candidates().count();
        if best.as_ref().is_none_or(|(_, least)| entries < *least) {
            best = Some((access, entries));
        }
        if entries <= ENOUGH_PASSED as f64 {
            break;
        }
    }
    let (mut access, mut entries) = best?;
    let (mut filter, snapshot) = (Program::new(Expr::and(exprs)), Snapshot::newest());
    let (mut tids, mut checked) = (Vec::new(), 0);
    let mut check = |row: Option<Row>, tids: &mut Vec<Tid>| {
        tids.extend(row.filter(|row| filter.run(|var| row.value(var.column)).is_true()).and_then(|row| row.tid()));
        checked += 1;
        checked
    };
    let listed = access.candidates().listed().map(<[Tid]>::to_vec);
    if let Some(listed) = &listed {
        // A few more, to be exact, are worth it.
        let enough = if listed.len() <= 2 * ENOUGH_PASSED { listed.len() } else { ENOUGH_PASSED };
        for &tid in listed.choose_multiple(rng, MOST_CHECKED) {
            let checked = check(access.candidates().fetch(tid, &snapshot), &mut tids);
            // Where some fail, more are needed to tell how many.
            if tids.len() >= enough && (tids.len() == checked || tids.len() >= 3 * enough) {
                break;
            }
        }
    } else {
        entries = 0.0;
        for descent in 1..=DESCENTS {
            reads += access.seek(None, rng);
            let candidates = access.candidates();
            entries += candidates.count() / DESCENTS as f64;
            while let Some(tid) = candidates.pick(rng)
                && check(candidates.fetch(tid, &snapshot), &mut tids) < descent * MOST_CHECKED / DESCENTS
                && tids.len() < descent * 3 * ENOUGH_PASSED / DESCENTS
            {}
        }
    }
    level.budget.spend_reads(reads + checked);
    let complete = listed.is_some_and(|listed| listed.len() == checked);
    Some(Probed { probe: Probe { tids, complete }, entries, checked, index: access.index()?.name() })
}

/// Evaluates the filter on all rows of some pages, evenly spread from a random start. Returns the hits and the rows.
fn draw(level: &Level, scan: &Scan, exprs: &[Expr], sample_is_spent: bool, rng: &mut Random) -> (usize, usize) {
    let (relation, expr) = (&scan.member.relation, Expr::and(exprs));
    let blocks = relation.blocks() as usize;
    let share = count(&scan.examined) as f64 / scan.columns.sampled.max(1) as f64;
    // A filter too slow for the whole sample is too slow for more.
    let affordable =
        if share < 1.0 && scan.columns.sampled > 0 { 0.0 } else { MOST_ROWS as f64 / level.root.cost(expr).max(1.0) };
    let worthwhile = if sample_is_spent { blocks as f64 } else { blocks as f64 * SHARE_OF_PAGES };
    let pages = (worthwhile.min(affordable * blocks as f64 / scan.rows) as usize)
        .min(MOST_PAGES)
        .min(level.budget.reads_left() / 16);
    let (mut filter, heap, snapshot) = (Program::new(expr), Heap::new(relation), Snapshot::newest());
    let (start, mut hits, mut rows) = (rng.random::<f64>(), 0, 0);
    for page in 0..pages {
        heap.for_each_visible(((page as f64 + start) * blocks as f64 / pages as f64) as u32, &snapshot, |row| {
            rows += 1;
            hits += usize::from(filter.run(|var| row.value(var.column)).is_true());
        });
    }
    level.budget.spend_reads(pages + rows / 16);
    (hits, rows)
}
