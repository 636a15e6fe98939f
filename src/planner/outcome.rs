//! What has been decided for a statement, and putting that into its plan: the figures, the note, and how it may be cached.

use super::candidate::{Ground, Recipe, Stock};
use super::check::Checked;
use super::cure;
use super::estimate::Declined;
use super::exclusions;
use super::note::{self, Line, Plans};
use super::report::Report;
use super::runs::Ticket;
use super::trial::{self, Draw};
use crate::pg::acl;
use crate::pg::planner::note::{Note, Remark};
use crate::pg::planner::{Plan, Planned, execution};
use crate::shared::statements::{Identifier, StatementKey};
use crate::{settings, shared};
use livesample_core::plan::{Assumptions, Operation, unit_seconds};
use std::time::{Duration, Instant};

#[derive(Default)]
pub struct Outcome<'p> {
    /// The statement's `queryid`, if the server computes those.
    id: Option<i64>,
    report: Option<Report>,
    /// Only during a trial: when planning began, and whether this run was drawn to have samples.
    began: Option<Instant>,
    drawn: Option<bool>,
    /// Why no estimate was checked, or why what was found is not used.
    pub declined: Option<Declined>,
    pub checked: Checked<'p>,
    /// What checking took, unless an earlier check has served.
    pub time: Option<Duration>,
    pub ticket: Option<Ticket>,
}

impl<'p> Outcome<'p> {
    pub fn new(id: i64, report: Option<Report>) -> Self {
        Outcome { id: (id != 0).then_some(id), report, began: trial::is_on().then(Instant::now), ..Outcome::default() }
    }

    /// Whether the statement may use samples at all.
    pub fn admit(&mut self, planned: &Planned) -> Result<(), Declined> {
        match self.id {
            _ if !settings::PLANNER.get() => return Err(Declined::Off),
            _ if planned.is_hinted => return Err(Declined::Hinted),
            Some(id) if exclusions::contains(id) => return Err(Declined::Excluded),
            Some(id) if trial::is_on() => self.drawn = trial::draw(key(id))?,
            _ => {}
        }
        if self.drawn == Some(false) { Err(Declined::Drawn) } else { Ok(()) }
    }

    pub fn declined(self, reason: Declined) -> Self {
        Outcome { declined: Some(reason), ..self }
    }

    pub fn finish(self, stock: Stock<'p>) -> Plan<'p> {
        let Outcome { id, report, began, drawn, declined, checked, time, ticket } = self;
        let is_watched = report.is_some() || execution::is_explaining();
        let is_unused = stock.tables.withheld.is_some() || declined == Some(Declined::Vetoed);
        let depends_on_role = stock.planned.depends_on_role();
        let tables = stock.tables.clone();
        let recipe = checked.other.as_ref().map(|(_, recipe)| recipe.clone()).filter(|_| !is_unused);
        let (mut plan, lines) = match checked.other {
            _ if declined == Some(Declined::Vetoed) => (stock.planned.plan, Vec::new()),
            Some((Some(mut other), recipe)) => {
                other.plan.hide_disable_cost(&stock.planned.plan);
                (other.plan, recipe.lines.clone())
            }
            _ => keep(stock, declined, is_watched),
        };

        let changes = note::changes(&lines);
        let factor = changes.first().map(note::factor);
        let remark = match (recipe.and_then(|recipe| ground(&recipe, factor.is_some())), declined) {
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
        let counted = id.filter(|_| !is_watched && (time.is_some() || factor.is_some()));
        counted.inspect(|&id| {
            shared::get().statements.upsert(key(id), |statement| statement.counters.count(time, factor))
        });

        let draw =
            drawn.zip(began).map(|(has_samples, began)| Draw { has_samples, planning: began.elapsed().as_secs_f64() });
        let of_draw = |(draw, id)| ticket.unwrap_or(Ticket::new(Identifier::QueryId(id))).drawn(draw);
        draw.zip(id).map(of_draw).or(ticket).inspect(|ticket| ticket.attach(&mut plan));
        // A statement takes part in the trial from its next plan on, so it must get one.
        let is_on_trial = draw.is_some() || began.is_some() && counted.and(factor).is_some();
        if checked.depends_on_setting
            || is_on_trial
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
        Ground::SlowRun(work) => {
            let took = format!("a run of its usual plan took {:.0} ms", work * unit_seconds() * 1000.0);
            let ways = cure::names(recipe.method.switches);
            Some(if ways.is_empty() { took } else { format!("{took}; this one was made {}", ways.join(" and ")) })
        }
    }
}

fn key(id: i64) -> StatementKey {
    StatementKey::new(acl::user(), Identifier::QueryId(id))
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
