//! Where a query's estimates came from, for `sample_explain`. The query is planned twice, without the samples and with.

use super::evidence::{Declined, Evidence};
use crate::error::Result;
use crate::pg::Local;
use crate::pg::planner::explain::Query;
use crate::pg::planner::{Grouping, NewJoin, NewTable, Node, Rel, Root, RootId};
use crate::settings;
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Scan,
    Join,
    Grouping(Grouping),
}

impl Kind {
    /// That of a FROM item or a join of several.
    pub fn of(numbers: &[u32]) -> Kind {
        if numbers.len() > 1 { Kind::Join } else { Kind::Scan }
    }

    pub fn name(self) -> &'static str {
        match self {
            Kind::Scan => "scan",
            Kind::Join => "join",
            Kind::Grouping(Grouping::GroupBy) => "group by",
            Kind::Grouping(Grouping::Distinct) => "distinct",
        }
    }
}

/// Names the same step in both runs.
#[derive(PartialEq)]
struct Step {
    /// The query level, by its turn.
    level: usize,
    kind: Kind,
    numbers: Vec<u32>,
}

pub struct Line {
    step: Step,
    pub relations: String,
    pub stock_rows: Option<f64>,
    pub rows: f64,
    pub evidence: Evidence,
}

impl Line {
    pub fn kind(&self) -> Kind {
        self.step.kind
    }
}

type Join = (Vec<u32>, f64);

#[derive(Default)]
pub struct Report {
    /// Whether the samples are to be left alone.
    pub is_stock: bool,
    /// Whether a policy hides some of the sampled rows, whose number any count could then tell.
    hides_counts: Cell<bool>,
    /// In the order in which they finished their joins.
    levels: RefCell<Vec<RootId>>,
    /// All joins that were tried, as the other run may choose any.
    joins: RefCell<FxHashMap<(RootId, Vec<u32>), f64>>,
    /// The joins of each level's plan, with their rows.
    chosen: RefCell<FxHashMap<RootId, Vec<Join>>>,
    evidence: RefCell<FxHashMap<(RootId, Vec<u32>), Evidence>>,
    /// The reason for a level's joins and groups that have no evidence of their own.
    reasons: RefCell<FxHashMap<RootId, Declined>>,
    lines: RefCell<Vec<Line>>,
}

/// The report for the next run of the planner.
static REQUEST: Local<Option<Rc<Report>>> = Local::new(None);

#[inline]
pub fn take_request() -> Option<Rc<Report>> {
    REQUEST.with(Option::take)
}

fn plan(query: &Query, is_stock: bool) -> Result<Rc<Report>> {
    /// Another extension's planner may never call ours, or may fail first.
    struct Withdraw;
    impl Drop for Withdraw {
        fn drop(&mut self) {
            take_request();
        }
    }
    let report = Rc::new(Report { is_stock, ..Report::default() });
    REQUEST.with(|request| *request = Some(report.clone()));
    let _withdraw = Withdraw;
    query.plan()?;
    Ok(report)
}

pub fn explain(query: &Query) -> Result<Vec<Line>> {
    let stock = plan(query, true)?;
    let mut lines = plan(query, !settings::PLANNER.get())?.lines.take();
    for line in &mut lines {
        line.stock_rows = stock.rows_of(&line.step);
    }
    Ok(lines)
}

impl Report {
    fn rows_of(&self, step: &Step) -> Option<f64> {
        if step.kind == Kind::Join {
            let level = *self.levels.borrow().get(step.level)?;
            return self.joins.borrow().get(&(level, step.numbers.clone())).copied();
        }
        self.lines.borrow().iter().find(|line| line.step == *step).map(|line| line.rows)
    }

    pub fn explain(&self, root: Root, numbers: Vec<u32>, evidence: Evidence) {
        self.evidence.borrow_mut().insert((root.id(), numbers), evidence);
    }

    /// For a table that the role may not read, and the joins and groups of its level.
    pub fn explain_refusal(&self, table: &NewTable) {
        self.evidence.borrow_mut().insert((table.level(), vec![table.number()]), Declined::NotAllowed.into());
        self.reasons.borrow_mut().insert(table.level(), Declined::NotAllowed);
    }

    pub fn explain_rest(&self, root: Root, reason: Declined) {
        self.reasons.borrow_mut().insert(root.id(), reason);
    }

    pub fn note_join(&self, root: Root, join: &NewJoin) {
        self.joins.borrow_mut().insert((root.id(), join.numbers()), join.rows());
    }

    /// For a level's whole FROM clause. It cannot wait for a later stage, which may free some of that one's paths.
    pub fn note_plan(&self, root: Root, whole: Rel) {
        let steps = whole.cheapest_path().map_or(Vec::new(), |path| path.steps());
        let joins = steps.into_iter().filter(|step| matches!(step.node(), Node::Join(_))).map(|step| step.rel());
        self.chosen.borrow_mut().insert(root.id(), joins.map(|join| (root.numbers(join), join.rows())).collect());
    }

    /// The first stage above a level's joins lists those and its scans too.
    pub fn note_stage(&self, root: Root, grouping: Option<(Grouping, Option<Evidence>)>, output: Rel) {
        self.hides_counts.set(self.hides_counts.get() || root.rels().any(|rel| root.has_policy(rel)));
        let known = self.levels.borrow().iter().position(|&known| known == root.id());
        let level = known.unwrap_or(self.levels.borrow().len());
        let add = |kind: Kind, numbers: Vec<u32>, rows: f64, evidence: Option<Evidence>| {
            let relations = root.aliases(&numbers);
            let reason = match self.reasons.borrow().get(&root.id()) {
                _ if self.is_stock => Declined::Off,
                Some(&reason) if kind != Kind::Scan => reason,
                _ => Declined::NotSampled,
            };
            let mut evidence = evidence.unwrap_or(reason.into());
            evidence.counts.take_if(|_| self.hides_counts.get());
            let step = Step { level, kind, numbers };
            self.lines.borrow_mut().push(Line { step, relations, stock_rows: None, rows, evidence });
        };
        let add_rel = |kind: Kind, numbers: Vec<u32>, rows: f64| {
            let evidence = self.evidence.borrow().get(&(root.id(), numbers.clone())).cloned();
            add(kind, numbers, rows, evidence);
        };
        if known.is_none() {
            self.levels.borrow_mut().push(root.id());
            let scans = root.rels().filter(|&rel| (rel.is_base() || rel.is_member()) && root.is_table(rel));
            scans.filter(|rel| !rel.is_empty()).for_each(|rel| add_rel(Kind::Scan, root.numbers(rel), rel.rows()));
            let joins = self.chosen.borrow_mut().remove(&root.id()).unwrap_or_default();
            joins.into_iter().for_each(|(numbers, rows)| add_rel(Kind::Join, numbers, rows));
        }
        if let Some((grouping, evidence)) = grouping {
            let numbers = root.base_rels().map(Rel::number).collect();
            add(Kind::Grouping(grouping), numbers, output.path_rows().unwrap_or(0.0), evidence);
        }
    }
}
