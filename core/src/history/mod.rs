//! What samples have done for each statement, as `sample_statements` and `sample_savings` show it. Nothing here bears on a plan,
//! but for the trial. Times are in milliseconds.

mod balance;
mod file;

use crate::policy::trial::Trial;
use crate::tuning::Micros;
pub use balance::{Balance, Baseline, Savings};
pub use file::{HistoryFile, SavedStatement};
use serde::{Deserialize, Serialize};

/// As in pg_stat_statements.
#[derive(Clone, Copy, Debug, Hash, PartialEq, Serialize, Deserialize)]
pub struct StatementKey {
    pub user: u32,
    pub database: u32,
    pub query: Identifier,
}

#[derive(Clone, Copy, Debug, Hash, PartialEq, Serialize, Deserialize)]
pub enum Identifier {
    QueryId(i64),
    /// One of the query's tree, for where the server computes none.
    Fingerprint(u64),
}

/// What a DBA knows a statement by, and may exclude it by.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Names {
    /// That of pg_stat_statements, if there is one.
    pub query_id: Option<i64>,
    /// `None` for a statement without text, as in a function's `BEGIN ATOMIC`.
    pub text_id: Option<i64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Runs {
    pub count: u64,
    pub time: f64,
}

impl Runs {
    pub fn add(&mut self, time: f64) {
        self.count += 1;
        self.time += time;
    }
}

/// What runs have decided about a statement's plans.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Verdict {
    /// With the worst run of the changed plan, and one of PostgreSQL's.
    Vetoed {
        changed: f64,
        stock: f64,
    },
    /// The vetoed plan is back.
    Reinstated {
        changed: f64,
        stock: f64,
    },
    /// With the way in which the cure was planned.
    Cured {
        took: f64,
        slow: f64,
        way: u8,
    },
    GivenUp {
        took: f64,
        slow: f64,
    },
    /// Its generic plan is passed over.
    CustomPlans,
    /// The trial's mean times with samples and without.
    Faster {
        with: f64,
        without: f64,
    },
    Slower {
        with: f64,
        without: f64,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct History {
    pub since: Micros,
    /// The plans that were checked, those of them with a changed estimate, and those that were not PostgreSQL's.
    pub plans: u64,
    pub changed: u64,
    pub changed_plans: u64,
    /// Of the greatest factor in each plan with a changed estimate.
    pub sum_of_log_factors: f64,
    pub max_factor: f64,
    pub check_time: f64,
    /// What it has taken to make changed plans again from what a check had found.
    pub replanning_time: f64,
    /// Those of PostgreSQL's plans, and of others.
    pub stock_runs: Runs,
    pub changed_runs: Runs,
    pub balance: Balance,
    pub cures: u64,
    pub vetoes: u64,
    pub verdict: Option<(Verdict, Micros)>,
    pub trial: Trial,
    /// The one that led to the last suspension.
    pub earlier_trial: Option<Trial>,
    pub suspended_until: Option<Micros>,
}

impl History {
    /// `factor` is that of its greatest change to an estimate.
    pub fn note_plan(&mut self, check_time: f64, factor: Option<f64>, is_changed: bool) {
        self.plans += 1;
        self.changed_plans += u64::from(is_changed);
        self.check_time += check_time;
        if let Some(factor) = factor {
            self.changed += 1;
            self.sum_of_log_factors += factor.ln();
            self.max_factor = self.max_factor.max(factor);
        }
    }

    /// Returns whether it is news. One that only confirms the last keeps that one's figures and time.
    pub fn judge(&mut self, verdict: Verdict, now: Micros) -> bool {
        use Verdict::{Cured, CustomPlans, Faster};
        let is_known = matches!(
            (self.verdict.map(|(last, _)| last), verdict),
            (Some(Cured { .. } | Faster { .. }), Cured { .. } | Faster { .. }) | (Some(_), CustomPlans)
        );
        if !is_known {
            self.verdict = Some((verdict, now));
            self.cures += u64::from(matches!(verdict, Cured { .. }));
            self.vetoes += u64::from(matches!(verdict, Verdict::Vetoed { .. }));
        }
        !is_known
    }

    /// Notes a run of the trial, and returns what it has shown. A statement that is slower is suspended until then.
    pub fn note_trial(&mut self, has_samples: bool, time: f64, until: Micros) -> Option<Verdict> {
        let trial = &mut self.trial;
        if has_samples { &mut trial.with } else { &mut trial.without }.add(time);
        let (with, without) = trial.with.mean().zip(trial.without.mean())?;
        if trial.is_slower_with_samples() {
            (self.earlier_trial, self.suspended_until) = (Some(std::mem::take(trial)), Some(until));
            return Some(Verdict::Slower { with, without });
        }
        trial.is_faster_with_samples().then_some(Verdict::Faster { with, without })
    }

    pub fn suspension(&self, now: Micros) -> Option<Micros> {
        self.suspended_until.filter(|&until| now < until)
    }

    /// A trial's figures stand until the next has an interval of its own.
    pub fn shown_trial(&self) -> Trial {
        self.earlier_trial.filter(|_| self.trial.gain().is_none()).unwrap_or(self.trial)
    }

    pub fn savings(&self) -> Savings {
        Savings { since: self.since, check_time: self.check_time + self.replanning_time, ..self.balance.savings() }
    }
}
