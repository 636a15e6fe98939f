//! What samples did in one run of the planner, for the plan's note and for `sample_statements`.

use super::evidence::{Evidence, Source};
use super::exclusions;
use super::level::QueryLevel;
use super::report::Kind;
use super::trial::{self, Arm, Assignment};
use crate::pg::planner::note::{Change, Note};
use crate::pg::planner::{Plan, Root, execution};
use crate::pg::{Oid, catalog};
use crate::shared::statements::StatementKey;
use crate::{settings, shared};
use livesample_core::cardinality::q_error;
use std::time::Duration;

/// A note lists only the greatest changes, as a partitioned table can have thousands.
const MAX_NOTED_CHANGES: usize = 10;

/// Why an estimate was changed.
pub enum Basis {
    Evidence(Evidence),
    /// What was found for an earlier plan with the same estimates.
    Recalled,
    /// What was found for the steps below it, or the samples' column statistics.
    Inputs,
}

impl Basis {
    pub fn of(level: &QueryLevel, numbers: &[u32]) -> Basis {
        let revision = level.revision(numbers).filter(|revision| revision.rows.is_some());
        revision.map_or(Basis::Inputs, |revision| Basis::Evidence(revision.evidence))
    }
}

struct Miscount {
    table: Oid,
    stock_rows: f64,
    rows: f64,
}

#[derive(Default)]
pub struct Account {
    pub is_excluded: bool,
    pub assignment: Option<Assignment>,
    /// What examining levels and planning them again took, if any was examined.
    time: Option<Duration>,
    miscounts: Vec<Miscount>,
    changes: Vec<Change>,
}

fn factor(change: &Change) -> f64 {
    q_error(change.rows, change.stock_rows)
}

impl Account {
    /// Why this run is to leave the samples alone, if it is.
    pub fn withheld(&self) -> Option<&'static str> {
        match self.assignment {
            _ if self.is_excluded => Some("the statement is in sample_exclusions"),
            Some(Assignment::Suspended) => Some("the trial has shown the statement to be slower with it"),
            Some(Assignment::Drawn { arm: Arm::Without, .. }) => Some("the trial has drawn this run to go without"),
            _ => None,
        }
    }

    pub fn spend(&mut self, time: Duration) {
        *self.time.get_or_insert_default() += time;
    }

    pub fn miscounted(&mut self, table: Oid, stock_rows: f64, rows: f64) {
        if self.miscounts.len() < MAX_NOTED_CHANGES && self.miscounts.iter().all(|known| known.table != table) {
            self.miscounts.push(Miscount { table, stock_rows, rows });
        }
    }

    pub fn changed(&mut self, root: Root, kind: Kind, numbers: &[u32], [stock_rows, rows]: [f64; 2], basis: Basis) {
        let names = root.aliases(numbers);
        let relations = if names.is_empty() { "subqueries".into() } else { names };
        // The number of sampled rows would include hidden ones.
        let is_open = |rel| root.is_table(rel) && !root.has_policy(rel);
        let may_count = || !numbers.is_empty() && numbers.iter().filter_map(|&it| root.rel(it)).all(is_open);
        let evidence = match basis {
            Basis::Evidence(evidence) => match evidence.counts.filter(|_| may_count()) {
                Some(counts) => format!("{evidence}, {} of {}", counts.hits, counts.examined),
                None => evidence.to_string(),
            },
            Basis::Recalled => "sample, as checked for an earlier plan".into(),
            Basis::Inputs => "samples of its inputs".into(),
        };
        self.changes.push(Change { kind: kind.name().into(), relations, stock_rows, rows: rows.max(1.0), evidence });
    }

    /// `query` is the statement's identifier, or 0.
    pub fn close(mut self, plan: &mut Plan, query: i64) {
        let is_explained = execution::is_explaining();
        // A row count that is off is all there is to say of many short queries, which are spared the bookkeeping.
        let has_acted = self.time.is_some() || !self.changes.is_empty();
        if has_acted || is_explained {
            self.note_miscounts();
        }
        self.changes.sort_by(|a, b| factor(b).total_cmp(&factor(a)));
        self.changes.truncate(MAX_NOTED_CHANGES);
        let is_counted = has_acted && query != 0 && !is_explained;
        if is_counted {
            self.count(query);
        }
        let is_changed = !self.changes.is_empty();
        let note = match self.withheld() {
            Some(reason) => Some(Note::NotUsed(reason.into())),
            None => is_changed.then_some(Note::Changed(self.changes)),
        };
        if let Some(note) = note.filter(|_| settings::EXPLAIN.get()) {
            plan.attach(&note);
        }
        match self.assignment {
            Some(Assignment::Drawn { arm, at }) => trial::enter(plan, query, arm, at.elapsed()),
            // The statement takes part from its next plan on, so it must get one.
            None if is_counted && is_changed && trial::is_on() => plan.forbid_reuse(),
            None if self.is_excluded && !exclusions::are_current() => plan.forbid_reuse(),
            _ => {}
        }
    }

    fn note_miscounts(&mut self) {
        self.changes.extend(self.miscounts.iter().map(|&Miscount { table, stock_rows, rows }| Change {
            kind: "size".into(),
            relations: catalog::relation_name(table).unwrap_or_default(),
            stock_rows,
            rows,
            evidence: Evidence::from(Source::RowCount).to_string(),
        }));
    }

    fn count(&self, query: i64) {
        let factor = self.changes.first().map(factor);
        shared::get().statements.upsert(StatementKey::of(query), |counters| {
            counters.plans += 1;
            counters.sample_time += self.time.unwrap_or_default();
            if let Some(factor) = factor {
                counters.changed += 1;
                counters.sum_of_log_factors += factor.ln();
                counters.max_factor = counters.max_factor.max(factor);
            }
        });
    }
}
