//! Where an estimate came from.

#[derive(Clone, Default)]
pub struct Evidence {
    pub source: String,
    /// The rows or walks that passed, of so many.
    pub counts: Option<(usize, usize)>,
}

impl Evidence {
    pub fn new(source: impl Into<String>, hits: usize, examined: usize) -> Evidence {
        Evidence { source: source.into(), counts: Some((hits, examined)) }
    }

    /// PostgreSQL's own estimate was kept.
    pub fn stock(reason: impl std::fmt::Display) -> Evidence {
        Evidence { source: format!("PostgreSQL: {reason}"), counts: None }
    }
}

/// Why a sample was not used.
pub type Declined = std::borrow::Cow<'static, str>;

pub const NOT_SAMPLED: &str = "the table has no live sample";
pub const NOT_ALLOWED: &str = "the user may not read all of the rows and columns";
pub const NOT_EVALUABLE: &str = "a clause cannot be evaluated while planning";
pub const OUT_OF_BUDGET: &str = "the planning budget is used up";
