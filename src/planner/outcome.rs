//! What has been decided for a statement, and putting that into its plan: the figures, the note, and how it may be cached.

use super::candidate::{Ground, Recipe, Stock};
use super::check::Checked;
use super::cure;
use super::estimate::Declined;
use super::note::{self, Line, Plans};
use super::report::Report;
use super::ticket::Ticket;
use super::trial::Draw;
use super::{exclusions, history};
use crate::pg::planner::note::{Note, Remark};
use crate::pg::planner::{Plan, Planned, execution};
use crate::{settings, shared};
use livesample_core::history::{StatementKey, Verdict};
use livesample_core::plan::{Assumptions, Operation, milliseconds_of_work};
use std::time::Duration;

/// A statement's place in the history.
#[derive(Clone, Copy)]
pub struct Row {
    pub key: StatementKey,
    pub has_text: bool,
}

#[derive(Default)]
pub struct Outcome<'p> {
    report: Option<Report>,
    /// `None` unless it has come as far as a check.
    pub row: Option<Row>,
    pub draw: Option<Draw>,
    /// Why no estimate was checked, or why what was found is not used.
    pub declined: Option<Declined>,
    pub checked: Checked<'p>,
    /// What checking took, unless an earlier check has served.
    pub time: Option<Duration>,
    pub ticket: Option<Ticket>,
}

impl<'p> Outcome<'p> {
    pub fn new(report: Option<Report>) -> Self {
        Outcome { report, ..Outcome::default() }
    }

    pub fn declined(self, reason: Declined) -> Self {
        Outcome { declined: Some(reason), ..self }
    }

    pub fn finish(self, stock: Stock<'p>) -> Plan<'p> {
        let Outcome { report, row, draw, declined, checked, time, ticket } = self;
        let is_watched = report.is_some() || execution::is_explaining();
        let is_withheld = declined.is_some_and(Declined::withholds_findings);
        let is_unused = stock.tables.withheld.is_some() || is_withheld;
        let depends_on_role = stock.planned.depends_on_role();
        let tables = stock.tables.clone();
        let recipe = checked.other.as_ref().map(|(_, recipe)| recipe.clone()).filter(|_| !is_unused);
        let label = row.filter(|row| !row.has_text).map(|_| history::label(&stock.statement));
        let (mut plan, lines) = match checked.other {
            _ if is_withheld => (stock.planned.plan, Vec::new()),
            Some((Some(mut other), recipe)) => {
                other.plan.hide_disable_cost(&stock.planned.plan);
                (other.plan, recipe.lines.clone())
            }
            _ => keep(stock, declined, is_watched),
        };

        let changes = note::changes(&lines);
        let factor = changes.first().map(note::factor);
        let remark = match (recipe.as_ref().and_then(|recipe| ground(recipe, factor.is_some())), declined) {
            (Some(ground), _) => Some((Remark::PlannedAgain, ground)),
            _ if factor.is_some() => None,
            (_, Some(reason)) if is_unused && reason != Declined::Off => Some((Remark::NotUsed, reason.to_string())),
            (_, Some(reason)) if !is_unused && lines.iter().any(Line::is_sampled) => {
                Some((Remark::NotChecked, reason.to_string()))
            }
            _ => None,
        };
        if remark.is_some() || factor.is_some() {
            attach(&mut plan, &Note { remark, changes });
        }
        report.inspect(|report| _ = report.replace(lines));
        let is_changed = recipe.is_some_and(|recipe| recipe.baseline.is_some());
        let is_counted = !is_watched && (time.is_some() || factor.is_some() || is_changed);
        if let Some(Row { key, .. }) = row.filter(|_| is_counted || label.is_some()) {
            let [time, replanning] = [time.unwrap_or_default(), checked.replanning].map(history::milliseconds);
            shared::get().statements.upsert(key, |statement| {
                if is_counted {
                    statement.history.note_plan(time, factor, is_changed);
                    statement.history.replanning_time += replanning;
                }
                label.inspect(|&label| statement.label = Some(label));
            });
            (checked.depends_on_value && is_counted).then(|| history::judge(key, Verdict::CustomPlans));
        }

        ticket.inspect(|ticket| ticket.attach(&mut plan));
        if checked.depends_on_setting
            || draw.is_some()
            || declined == Some(Declined::Excluded) && !exclusions::are_current()
        {
            plan.forbid_reuse();
        }
        if checked.depends_on_value {
            plan.discourage_as_generic();
        }
        if depends_on_role {
            plan.depend_on_role();
        }
        tables.opened().iter().for_each(|live| live.watch_for(&mut plan));
        plan
    }
}

/// Why a plan was made, unless its changed estimates say that.
fn ground(recipe: &Recipe, has_changes: bool) -> Option<String> {
    match recipe.ground {
        Ground::Samples(_) if !has_changes => Some("its rows lie otherwise than PostgreSQL expects".into()),
        Ground::Samples(_) | Ground::Jit => None,
        Ground::SlowRun { work, .. } => {
            let took = format!("a run of its usual plan took {:.0} ms", milliseconds_of_work(work));
            let ways = cure::names(recipe.method.switches);
            Some(if ways.is_empty() { took } else { format!("{took}; this one was made {}", ways.join(" and ")) })
        }
    }
}

pub fn attach(plan: &mut Plan, note: &Note) {
    if settings::EXPLAIN.get() {
        plan.attach(note);
    }
}

/// PostgreSQL's plan, with its costs, and the rows that were found for its steps.
fn keep<'p>(stock: Stock<'p>, declined: Option<Declined>, is_watched: bool) -> (Plan<'p>, Vec<Line>) {
    let Stock { planned: Planned { mut plan, levels, .. }, described, tables, .. } = stock;
    let steps = &described.plan.steps;
    let is_counted =
        |operation| matches!(operation, Operation::Scan(scan) if scan.counted.is_some_and(|it| it != scan.visited));
    let is_corrected = steps.iter().any(|step| step.found.is_some() || is_counted(step.operation));
    if !is_corrected && !is_watched {
        return (plan, Vec::new());
    }
    let rows = described.plan.rows(if is_corrected { Assumptions::LIKELY } else { Assumptions::PROMISED });
    let mut step_of = described.step_finder();
    let factor = |at: usize| Some(described.places[at].as_ref()?.path.factor_for(rows[at]));
    plan.scale_rows(&mut |imprint| factor(step_of(imprint)?));
    // Many short statements are not checked, or only have their table's size corrected. They are spared the bookkeeping.
    if !is_watched && (declined.is_some() || described.places().all(|(_, place)| place.evidence.is_none())) {
        return (plan, Vec::new());
    }
    let plans = Plans { stock: &described, levels: &levels, chosen: &described };
    (plan, note::lines(plans, &rows, &tables, declined.unwrap_or(Declined::OutOfBudget)))
}
