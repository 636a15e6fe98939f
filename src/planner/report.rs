//! Where a query's estimates came from, for `sample_explain`. The query is planned twice, without the samples and with.

use super::evidence::{Evidence, NOT_SAMPLED};
use super::groups::EVIDENCE_KEY;
use super::{Level, Session};
use crate::pg::Local;
use crate::pg::planner::explain::Query;
use crate::pg::planner::{Grouping, Rel, Root};
use crate::settings;
use std::cell::RefCell;
use std::rc::Rc;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Scan,
    Join,
    Grouping(Grouping),
}

/// Names the same step in both runs: the query level by its turn, the kind, and the numbers of the relations.
type Key = (usize, Kind, Vec<u32>);

pub struct Line {
    key: Key,
    pub relations: String,
    pub stock_rows: Option<f64>,
    pub rows: f64,
    pub evidence: Evidence,
}

impl Line {
    pub fn kind(&self) -> Kind {
        self.key.1
    }
}

#[derive(Default)]
pub struct Report {
    /// Whether the samples are to be left alone.
    pub stock: bool,
    /// The levels in the order in which they finished their joins.
    roots: RefCell<Vec<Root>>,
    /// All joins that were tried, as the other run may choose any.
    joins: RefCell<rustc_hash::FxHashMap<(Root, Vec<u32>), f64>>,
    lines: RefCell<Vec<Line>>,
}

/// The session for the next run of the planner.
static REQUEST: Local<Option<Rc<Session>>> = Local::new(None);

#[inline]
pub fn take_request() -> Option<Rc<Session>> {
    REQUEST.with(Option::take)
}

fn plan(query: &Query, stock: bool) -> Option<Report> {
    let session = Rc::new(Session::reporting(Report { stock, ..Report::default() }));
    REQUEST.with(|request| *request = Some(session.clone()));
    query.plan();
    Rc::into_inner(session)?.report
}

pub fn explain(query: &Query) -> Vec<Line> {
    let Some((stock, live)) = plan(query, true).zip(plan(query, !settings::PLANNER.get())) else { return Vec::new() };
    let (stock_lines, roots, joins) = (stock.lines.into_inner(), stock.roots.into_inner(), stock.joins.into_inner());
    let mut lines = live.lines.into_inner();
    for line in &mut lines {
        let (level, kind, numbers) = &line.key;
        let join = || joins.get(&(*roots.get(*level)?, numbers.clone())).copied().filter(|_| *kind == Kind::Join);
        line.stock_rows =
            join().or_else(|| stock_lines.iter().find(|stock| stock.key == line.key).map(|stock| stock.rows));
    }
    lines
}

impl Report {
    pub fn note_join(&self, root: Root, join: Rel) {
        self.joins.borrow_mut().insert((root, root.numbers(join)), join.rows());
    }

    /// The first stage above a level's joins has those as its input.
    pub fn note_upper(&self, root: Root, level: Option<&Level>, grouping: Option<Grouping>, input: Rel, output: Rel) {
        let known = self.roots.borrow().iter().position(|&known| known == root);
        let turn = known.unwrap_or(self.roots.borrow().len());
        let add = |kind: Kind, numbers: Vec<u32>, rows: f64, otherwise: &str| {
            let names: Vec<String> =
                numbers.iter().filter_map(|&number| root.rel(number)).map(|rel| root.alias(rel)).collect();
            let key = if matches!(kind, Kind::Grouping(_)) { &[EVIDENCE_KEY][..] } else { &numbers };
            let otherwise = if self.stock { "livesample.planner is off" } else { otherwise };
            let evidence = level.and_then(|level| level.evidence(key)).unwrap_or_else(|| match kind {
                Kind::Scan
                    if !self.stock
                        && root.rel(numbers[0]).is_some_and(|rel| {
                            level.is_some_and(|level| level.leaves_of(rel).is_ok()) && root.has_members(rel)
                        }) =>
                {
                    Evidence { source: "sample: the sum of its partitions".into(), counts: None }
                }
                _ => Evidence::stock(otherwise),
            });
            self.lines.borrow_mut().push(Line {
                key: (turn, kind, numbers),
                relations: names.join(", "),
                stock_rows: None,
                rows,
                evidence,
            });
        };
        if known.is_none() {
            self.roots.borrow_mut().push(root);
            for rel in root
                .rels()
                .filter(|rel| (rel.is_base() || rel.is_member()) && !rel.is_empty() && root.reads_table(*rel))
            {
                add(Kind::Scan, vec![rel.number()], rel.rows(), NOT_SAMPLED);
            }
            input
                .joins_chosen()
                .into_iter()
                .for_each(|join| add(Kind::Join, root.numbers(join), join.rows(), NOT_SAMPLED));
        }
        if let Some(grouping) = grouping.filter(|&grouping| root.has_grouping(grouping)) {
            let numbers = root.rels().filter(|rel| rel.is_base()).map(Rel::number).collect();
            add(Kind::Grouping(grouping), numbers, output.path_rows().unwrap_or(0.0), NOT_SAMPLED);
        }
    }
}
