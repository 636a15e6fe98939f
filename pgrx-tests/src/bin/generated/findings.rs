//! What the checks find, and whether a run has passed.

use std::collections::BTreeMap;

use crate::work::STATEMENT_WORK;

/// The share of queries that may do over twice the work with the planner on.
const MAX_SHARE_TWICE_WORSE: f64 = 0.005;
/// The share that may be too slow to compare. With more, a run would prove too little.
const MAX_SHARE_UNFINISHED: f64 = 0.05;
/// Of the queries that are to be estimated, and of their 95% intervals.
const MIN_SHARE_SAMPLED: f64 = 0.5;
const MAX_SHARE_MISSED: f64 = 0.06;
const MAX_SHARE_FAR_MISSED: f64 = 0.001;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Finding {
    SamePlan,
    Compared,
    Unfinished,
    Failed,
    Succeeded,
    TenTimesBetter,
    TwiceBetter,
    TwiceWorse,
    TenTimesWorse,
    BareTwiceWorse,
    BareTenTimesWorse,
    TenTimesFaster,
    TwiceFaster,
    ThirdTwiceSlower,
    FirstTenTimesSlower,
    JitOnlyOff,
    JitOnlyOn,
    Estimated,
    IntervalMissed,
    Refused,
    Exact,
    Sampled,
    Converged,
    Missed,
    FarMissed,
    Fault,
}

impl Finding {
    fn meaning(self) -> String {
        let bare = format!("without the {STATEMENT_WORK} rows that are added for the statement itself");
        match self {
            Finding::SamePlan => "had the same plan, and were not run".into(),
            Finding::Compared => "were run both ways and compared".into(),
            Finding::Unfinished => "were too slow to compare".into(),
            Finding::Failed => "failed on a row".into(),
            Finding::Succeeded => "ran without an error".into(),
            Finding::TenTimesBetter => "did under a tenth of the work with the planner on".into(),
            Finding::TwiceBetter => "did under half the work".into(),
            Finding::TwiceWorse => format!("did over twice the work (at most {}%)", MAX_SHARE_TWICE_WORSE * 100.0),
            Finding::TenTimesWorse => "did over ten times the work (none may)".into(),
            Finding::BareTwiceWorse => format!("did over twice the work {bare}"),
            Finding::BareTenTimesWorse => format!("did over ten times the work {bare}"),
            Finding::TenTimesFaster => "took under a tenth of the time on their third run".into(),
            Finding::TwiceFaster => "took under half".into(),
            Finding::ThirdTwiceSlower => "took over twice the time on their third run (none may)".into(),
            Finding::FirstTenTimesSlower => "took over ten times the time on their first run (none may)".into(),
            Finding::JitOnlyOff => "got JIT only with the planner off".into(),
            Finding::JitOnlyOn => "got JIT only with the planner on".into(),
            Finding::Estimated => "were counts that sample_estimate answered".into(),
            Finding::IntervalMissed => "of those lay outside the 99% interval".into(),
            Finding::Refused => "were refused by name".into(),
            Finding::Exact => "were answered exactly".into(),
            Finding::Sampled => format!("were answered from a sample (at least {}%)", MIN_SHARE_SAMPLED * 100.0),
            Finding::Converged => "intervals of those converged".into(),
            Finding::Missed => format!("of the intervals missed the truth (at most {}%)", MAX_SHARE_MISSED * 100.0),
            Finding::FarMissed => {
                format!("missed it by more than their width (under {}%)", MAX_SHARE_FAR_MISSED * 100.0)
            }
            Finding::Fault => "faults (none may)".into(),
        }
    }
}

/// What was found for one query.
#[derive(Default)]
pub struct Verdict {
    findings: Vec<Finding>,
    /// To be printed with the query.
    pub reports: Vec<String>,
}

impl Verdict {
    pub fn of(finding: Finding) -> Self {
        Self { findings: vec![finding], reports: Vec::new() }
    }

    pub fn fault(text: String) -> Self {
        let mut verdict = Self::default();
        verdict.add_fault(text);
        verdict
    }

    pub fn add_fault(&mut self, text: String) {
        self.report(Finding::Fault, format!("FAULT: {text}"));
    }

    pub fn note(&mut self, finding: Finding) {
        self.findings.push(finding);
    }

    pub fn report(&mut self, finding: Finding, text: String) {
        self.note(finding);
        self.reports.push(text);
    }
}

#[derive(Default)]
pub struct Tally(BTreeMap<Finding, u32>);

impl Tally {
    pub fn add(&mut self, verdict: &Verdict) {
        verdict.findings.iter().for_each(|&finding| *self.0.entry(finding).or_default() += 1);
    }

    fn count(&self, finding: Finding) -> u32 {
        self.0.get(&finding).copied().unwrap_or(0)
    }

    /// Of the queries, or of the intervals.
    fn share(&self, finding: Finding, queries: u32) -> f64 {
        let is_interval = matches!(finding, Finding::Converged | Finding::Missed | Finding::FarMissed);
        f64::from(self.count(finding))
            / f64::from(if is_interval { self.count(Finding::Converged).max(1) } else { queries })
    }

    pub fn print(&self, queries: u32) {
        println!("Of {queries} queries:");
        for (&finding, count) in &self.0 {
            println!("{count:7} {:6.2}%  {}", self.share(finding, queries) * 100.0, finding.meaning());
        }
    }

    pub fn meets_targets(&self, queries: u32) -> bool {
        let forbidden =
            [Finding::Fault, Finding::TenTimesWorse, Finding::FirstTenTimesSlower, Finding::ThirdTwiceSlower];
        forbidden.into_iter().all(|finding| self.count(finding) == 0)
            && self.share(Finding::TwiceWorse, queries) <= MAX_SHARE_TWICE_WORSE
            && self.share(Finding::Unfinished, queries) <= MAX_SHARE_UNFINISHED
            && self.share(Finding::Missed, queries) <= MAX_SHARE_MISSED
            && self.share(Finding::FarMissed, queries) < MAX_SHARE_FAR_MISSED
            && (self.count(Finding::Exact) == 0 || self.share(Finding::Sampled, queries) >= MIN_SHARE_SAMPLED)
    }
}
