//! Putting what becomes of a statement into its history, and into words. The rules are in core's `history`.

use super::cure;
use crate::error::Error;
use crate::pg::planner::Statement;
use crate::pg::planner::slow_runs::SlowRun;
use crate::pg::planner::switches::Switches;
use crate::pg::{entry, server};
use crate::shared::statements::Label;
use crate::shared::{self, Key};
use livesample_core::history::{Names, StatementKey, Verdict};
use rustc_hash::FxHashSet;
use std::time::Duration;

pub fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}

pub fn label(statement: &Statement) -> Label {
    let text = statement.text();
    Label::new(Names { query_id: statement.counted_id(), text_id: text.id() }, server::encoding(), &text.normalized())
}

/// Stores a verdict, and logs one that takes a plan away.
pub fn judge(key: StatementKey, verdict: Verdict) {
    let now = server::now();
    let (is_news, id) = shared::get()
        .statements
        .upsert(key, |statement| (statement.history.judge(verdict, now), statement.shown_id().unwrap_or(0)));
    let message = match verdict {
        _ if !is_news => return,
        Verdict::Vetoed { .. } => {
            "a plan from the samples has run badly, and is vetoed in favour of PostgreSQL's own".into()
        }
        Verdict::Reinstated { .. } => {
            "PostgreSQL's own plan has run worse than the vetoed one, which is used again".into()
        }
        Verdict::GivenUp { .. } => "a plan that was tried after a slow run is no better, and is given up".into(),
        Verdict::Slower { .. } => format!("statement {id} is slower with samples, and stops using them for now"),
        Verdict::Cured { .. } | Verdict::CustomPlans | Verdict::Faster { .. } => return,
    };
    entry::log(
        &Error::note(message).because(format!("{} Its queryid in sample_statements is {id}.", describe(verdict).1)),
    );
}

/// A verdict's name, and its reason.
pub fn describe(verdict: Verdict) -> (&'static str, String) {
    let against = |changed: f64, stock: f64| {
        format!(
            "A run of the changed plan took {changed:.1} ms of processor time, and one of PostgreSQL's {stock:.1} ms."
        )
    };
    let trial = |with: f64, without: f64| {
        format!("A run took {with:.3} ms on average with samples, and {without:.3} ms without.")
    };
    match verdict {
        Verdict::Vetoed { changed, stock } => ("vetoed", against(changed, stock)),
        Verdict::Reinstated { changed, stock } => ("veto lifted", against(changed, stock)),
        Verdict::Cured { took, slow, way } => {
            let ways = cure::names(Switches::from_bits_retain(way)).join(" and ");
            let made = if ways.is_empty() { "from what that run showed" } else { &ways };
            ("cured", format!("A run of the usual plan took {slow:.1} ms, and one of a plan made {made} {took:.1} ms."))
        }
        Verdict::GivenUp { took, slow } => (
            "cure given up",
            format!("A run of the usual plan took {slow:.1} ms, and one of another plan {took:.1} ms."),
        ),
        Verdict::CustomPlans => ("custom plans", "Its generic plan does not suit all values of its parameters.".into()),
        Verdict::Faster { with, without } => ("faster in the trial", trial(with, without)),
        Verdict::Slower { with, without } => ("slower in the trial", trial(with, without)),
    }
}

pub fn note_slow_run(run: SlowRun) {
    let unsampled = run.tables.into_iter().filter(|&table| shared::directory::find(table).is_none());
    for table in unsampled.collect::<FxHashSet<_>>() {
        shared::get().slow_tables.note(Key::of(table), milliseconds(run.time), run.has_overrun);
    }
}
