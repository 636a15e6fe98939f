//! Where an estimate came from, or why there is none. The texts are the values of `sample_explain`'s `source`.

use crate::pg::planner::sandbox::Failure;
use livesample_core::cardinality::{Cardinality, q_error};
use livesample_core::plan::Found;
use livesample_core::tuning::planner::{GOOD_ERROR, TOLERANCE, UNCHECKED_FACTOR, UNCHECKED_ROWS};
use std::fmt::{self, Display, Formatter};

#[derive(Clone, PartialEq)]
pub enum Source {
    RowCount,
    Sample,
    /// With the index's name.
    IndexProbe(String),
    MorePages,
    OtherPartitions,
    Partitions,
    Walks,
    SmallerJoins,
    LargerJoin,
    JointKeys,
    Sketches,
    /// What a run after an overrun has counted.
    Run,
    /// What was found for an earlier plan with the same constants.
    Recalled,
    /// PostgreSQL's estimate, with nothing to check it against.
    Stock(Declined),
}

/// Why PostgreSQL's estimate was not checked.
#[derive(Clone, Copy, PartialEq)]
pub enum Declined {
    Off,
    Hinted,
    Excluded,
    Suspended,
    Drawn,
    Routine,
    Vetoed,
    NotSampled,
    NotAllowed,
    NotEvaluable,
    Raised,
    InParallelQuery,
    OutOfBudget,
    UniqueKey,
    ByKey,
    LowStakes,
    Tablesample,
    Lateral,
    JoinShape,
    NoIndex,
    NoStart,
    GroupingShape,
    OneRow,
}

impl Declined {
    /// Whether the statement is to get PostgreSQL's plan with its own figures, whatever has been found.
    pub fn withholds_findings(self) -> bool {
        matches!(self, Declined::Excluded | Declined::Suspended | Declined::Drawn | Declined::Vetoed)
    }
}

impl From<Failure> for Declined {
    fn from(failure: Failure) -> Declined {
        match failure {
            Failure::InParallelQuery => Declined::InParallelQuery,
            Failure::Raised => Declined::Raised,
        }
    }
}

/// Something that is worked out once and used in many places, or why it could not be.
pub type Shared<T> = Result<std::rc::Rc<T>, Declined>;

/// What became of PostgreSQL's estimate.
#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Replaced,
    /// Within narrow limits.
    Confirmed,
    /// Lowered only as far as the upper confidence limit.
    Bounded,
    /// Not refuted, as the evidence is thin.
    Kept,
}

#[derive(Clone)]
pub struct Evidence {
    pub source: Source,
    pub verdict: Verdict,
    pub counts: Option<Counts>,
    /// Whether PostgreSQL's selectivity stands in for some of the clauses.
    pub is_partial: bool,
}

/// The rows or walks that passed, of so many.
#[derive(Clone, Copy)]
pub struct Counts {
    pub hits: usize,
    pub examined: usize,
}

impl Evidence {
    pub fn counted(source: Source, hits: usize, examined: usize) -> Evidence {
        Evidence { counts: Some(Counts { hits, examined }), ..source.into() }
    }
}

impl From<Source> for Evidence {
    fn from(source: Source) -> Evidence {
        Evidence { source, verdict: Verdict::Replaced, counts: None, is_partial: false }
    }
}

impl From<Declined> for Evidence {
    fn from(reason: Declined) -> Evidence {
        Source::Stock(reason).into()
    }
}

/// The rows to plan a relation with, and why.
#[derive(Clone)]
pub struct Revision {
    /// `None` keeps PostgreSQL's.
    pub rows: Option<f64>,
    /// What was measured, if anything was.
    pub found: Option<Cardinality>,
    pub evidence: Evidence,
}

impl Revision {
    /// Holds an estimate against what was found.
    pub fn judge(prior: f64, found: Cardinality, evidence: Evidence) -> Revision {
        let (rows, verdict) = match found.revise(prior) {
            // A join's upper limit allows for a key that no walk has met, and so can be far above what all of them show.
            None if found.relative_error() <= GOOD_ERROR && q_error(prior, found.rows) < TOLERANCE => {
                (prior, Verdict::Confirmed)
            }
            None => (prior, Verdict::Kept),
            Some(rows) if rows > found.rows => (rows, Verdict::Bounded),
            Some(rows) => (rows, Verdict::Replaced),
        };
        Revision { rows: Some(rows), found: Some(found), evidence: Evidence { verdict, ..evidence } }
    }

    /// For a figure that has no limits.
    pub fn inferred(rows: Option<f64>, source: Source) -> Revision {
        Revision { rows, found: None, evidence: source.into() }
    }

    pub fn figures(&self) -> Option<Found> {
        let likely = self.rows?;
        let limits = self.found.zip(self.most()).map(|(found, most)| [found.low.min(likely), most.max(likely)]);
        Some(Found { likely, limits })
    }

    /// The rows if things go badly, unless that is not known. A limit far above the estimate says only that the evidence is thin.
    pub fn most(&self) -> Option<f64> {
        let found = self.found.filter(|found| !self.evidence.is_partial && found.high.is_finite())?;
        Some(found.high.min((found.rows.max(self.rows.unwrap_or(0.0)) * UNCHECKED_FACTOR).max(UNCHECKED_ROWS)))
    }
}

impl From<Declined> for Revision {
    fn from(reason: Declined) -> Revision {
        Revision::inferred(None, Source::Stock(reason))
    }
}

impl Display for Evidence {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match &self.source {
            Source::Stock(reason) => return write!(out, "PostgreSQL: {reason}"),
            Source::RowCount => return out.write_str("sample: the live row count"),
            Source::Sample => out.write_str("sample"),
            Source::IndexProbe(index) => write!(out, "index probe: {index}"),
            Source::MorePages => out.write_str("sample and more rows"),
            Source::OtherPartitions => out.write_str("sample of other partitions"),
            Source::Partitions => out.write_str("sample: the sum of its partitions"),
            Source::Walks => out.write_str("walks"),
            Source::SmallerJoins => out.write_str("walks of smaller joins"),
            Source::LargerJoin => out.write_str("walks of a larger join"),
            Source::JointKeys => out.write_str("sample: the keys' distinct values"),
            Source::Sketches => out.write_str("sketches"),
            Source::Run => out.write_str("counted in a slow run"),
            Source::Recalled => out.write_str("sample, as checked for an earlier plan"),
        }?;
        match self.verdict {
            Verdict::Replaced | Verdict::Confirmed => {}
            Verdict::Bounded => out.write_str(": an upper bound")?,
            Verdict::Kept => out.write_str(", with PostgreSQL's statistics")?,
        }
        if self.is_partial {
            out.write_str(", and PostgreSQL's estimate for a clause that cannot be evaluated while planning")?;
        }
        Ok(())
    }
}

impl Display for Declined {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        out.write_str(match self {
            Declined::Off => "livesample.planner is off",
            Declined::Hinted => "pg_hint_plan has hints for the statement",
            Declined::Excluded => "the statement is in sample_exclusions",
            Declined::Suspended => "the trial has shown the statement to be slower with it",
            Declined::Drawn => "the trial has drawn this run to go without",
            Declined::Routine => "checks of this plan keep changing nothing",
            Declined::Vetoed => "the plan that it leads to is vetoed while PostgreSQL's may be quicker",
            Declined::NotSampled => "the table has no live sample",
            Declined::NotAllowed => "the user may not read all of the rows and columns",
            Declined::NotEvaluable => "a clause cannot be evaluated while planning",
            Declined::Raised => "a clause raised an error on a sampled row",
            Declined::InParallelQuery => "it is planned inside a parallel query",
            Declined::OutOfBudget => "the planning budget is used up",
            Declined::UniqueKey => "a unique index allows one row at most",
            Declined::ByKey => "it only looks rows up by key",
            Declined::LowStakes => "the plan is cheap whatever the sample would show",
            Declined::Tablesample => "it uses TABLESAMPLE",
            Declined::Lateral => "it depends on a LATERAL item",
            Declined::JoinShape => "walks cannot lead into a join",
            Declined::NoIndex => "no index leads to the inner side",
            Declined::NoStart => "no sampled row passes the filters to start from",
            Declined::GroupingShape => "it has grouping sets, or groups other rows than the tables'",
            Declined::OneRow => "there is one row at most",
        })
    }
}
