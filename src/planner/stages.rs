//! The stages that a statement goes through while it is planned.

use super::by_key;
use super::candidate::{Ground, Stock};
use super::check;
use super::describe::Description;
use super::estimate::{Declined, Tables, may_have_sample};
use super::outcome::{self, Outcome, Row};
use super::record::Entry;
use super::report::{self, Report};
use super::ticket::Ticket;
use super::{exclusions, trial, watch};
use crate::pg::planner::hooks::{LetGo, Planner};
use crate::pg::planner::note::{Note, Remark};
use crate::pg::planner::{ByKey, Plan, Planned, RepeatingKey, Statement, execution, generic_plans};
use crate::{settings, shared};
use livesample_core::plan::Risk;
use livesample_core::tuning::planner::{MIN_LOSS, OVERRUN, STABLE_TIME};
use std::rc::Rc;
use std::time::Instant;

pub struct Stages;

impl Planner for Stages {
    /// Those for which no other plan could be better are spared even a copy.
    #[inline]
    fn lets_go(statement: &Statement) -> Option<LetGo> {
        if report::is_requested() {
            return None;
        } else if !settings::PLANNER.get() || !statement.may_scan(may_have_sample) {
            return Some(LetGo::default());
        }
        match statement.by_key().filter(|_| !execution::is_explaining())? {
            ByKey::Unique => Some(LetGo::default()),
            ByKey::Repeating(key) => by_key::is_known_ordinary(&key).then_some(LetGo { resting_on: Some(key.table) }),
        }
    }

    fn plan<'p>(statement: Statement<'p>) -> Plan<'p> {
        generic_plans::reconsider(STABLE_TIME);
        let report = report::take_request();
        match report.is_none().then(|| statement.by_key()).flatten() {
            None => plan(statement, None, report),
            Some(ByKey::Repeating(key)) => plan(statement, Some(key), report),
            Some(ByKey::Unique) => as_by_key(statement.plan_alone()),
        }
    }
}

fn as_by_key(mut plan: Plan) -> Plan {
    if execution::is_explaining() && plan.tables().any(|table| shared::directory::find(table).is_some()) {
        let remark = Some((Remark::NotChecked, Declined::ByKey.to_string()));
        outcome::attach(&mut plan, &Note { remark, changes: Vec::new() });
    }
    plan
}

/// Why the statement may not use samples at all, if so.
fn withheld(statement: &Statement, planned: &Planned) -> Option<Declined> {
    match statement.id() {
        _ if !settings::PLANNER.get() => Some(Declined::Off),
        _ if planned.is_hinted => Some(Declined::Hinted),
        id => (id != 0 && exclusions::contain(|| [id])).then_some(Declined::Excluded),
    }
}

fn plan<'p>(statement: Statement<'p>, key: Option<RepeatingKey>, report: Option<Report>) -> Plan<'p> {
    let is_recorded = report.is_none();
    let mut outcome = Outcome::new(report);

    // 1. PostgreSQL plans, untouched. That scribbles on the query, so a second pass needs a copy.
    let copy = statement.copy();
    let began = Instant::now();
    let planned = statement.plan();
    let mut scanned = planned.levels.iter().flat_map(|level| level.root.rels().filter_map(|rel| level.root.table(rel)));
    if is_recorded && !scanned.any(may_have_sample) {
        return planned.plan;
    }
    let tables = Rc::new(Tables::new(withheld(&copy, &planned)));
    if key.is_some_and(|key| by_key::is_ordinary(&key, &planned, &tables)) {
        let mut plan = as_by_key(planned.plan);
        tables.opened().iter().for_each(|live| live.watch_for(&mut plan));
        return plan;
    }
    let Some(described) = Description::of(&planned, &tables) else { return planned.plan };
    let mut stock = Stock::new(copy, planned, described, tables, began.elapsed());

    // 2. A bound tells how much worse than promised that plan can do. Mostly not much, and that is the end.
    let risk = Risk::of(&stock.described.plan);
    if let Some(reason) = stock.tables.withheld.or((!risk.is_high()).then_some(Declined::LowStakes)) {
        return outcome.declined(reason).finish(stock);
    }

    // 3. The statement's record may spare it the check.
    let entry = is_recorded.then(|| Entry::open(&stock));
    if let Some(reason) = entry.as_ref().and_then(|entry| entry.spares(&stock, risk)) {
        return outcome.declined(reason).finish(stock);
    }
    outcome.row = entry.as_ref().map(|entry| Row { key: entry.key, has_text: entry.names.is_some() });
    let experience = entry.as_ref().map(|entry| entry.experience(&stock)).unwrap_or_default();
    if let Some(checked) = entry.as_ref().and_then(|entry| entry.reuse(&mut stock, &experience)) {
        outcome.checked = checked;
    } else {
        // 4. The estimates are checked. If they or a run refute the plan, others are made, and one is chosen.
        let began = Instant::now();
        let checked = check::check(&mut stock, risk, &experience);
        outcome.time = Some(began.elapsed());
        outcome.declined = checked.as_ref().err().copied();
        outcome.checked = checked.unwrap_or_default();
        if let Some(entry) = entry.as_ref().filter(|_| !execution::is_explaining()) {
            entry.remember(&stock, &experience, &outcome.checked);
        }
    }

    // 5. A changed plan that has run badly gives way to PostgreSQL's. Runs go into the record, unless they can teach it nothing.
    let recipe = outcome.checked.other.as_ref().map(|(_, recipe)| recipe);
    if let Some(entry) = entry.filter(|_| recipe.is_some() || !risk.is_bounded() || OVERRUN * risk.promised >= MIN_LOSS)
    {
        let is_vetoed = recipe.is_some_and(|recipe| recipe.is_vetoed(&stock, &experience));
        let has_choice = !is_vetoed && recipe.is_some_and(|recipe| recipe.baseline.is_some());
        outcome.draw = has_choice.then(|| trial::draw(stock.took, || began.elapsed())).flatten();
        let is_drawn = outcome.draw.is_some_and(|draw| !draw.has_samples);
        let is_stock = is_vetoed || is_drawn;
        outcome.ticket =
            Some(Ticket::new(entry.key.query, &stock, &outcome.checked, &experience, is_stock, outcome.draw));
        outcome.declined =
            is_vetoed.then_some(Declined::Vetoed).or(is_drawn.then_some(Declined::Drawn)).or(outcome.declined);
        let is_cure = recipe.is_some_and(|recipe| matches!(recipe.ground, Ground::SlowRun { .. }));
        if experience.counts_rows(is_cure) && !is_drawn {
            match &mut outcome.checked.other {
                Some((Some(other), _)) if !is_vetoed => {
                    Description::of(other, &stock.tables)
                        .inspect(|it| watch::count_rows(&mut other.plan, it, &experience));
                }
                _ => watch::count_rows(&mut stock.planned.plan, &stock.described, &experience),
            }
        }
    }
    outcome.finish(stock)
}
