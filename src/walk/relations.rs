//! The numbers of relations that walks make up. The planner numbers a query's own from 1, and it cannot have this many.

/// A table that is joined to itself.
pub const ALIAS: u32 = 60_000;
/// Its columns stand for aggregates and ranks.
pub const SUMMARIES: u32 = 60_001;
/// Its columns are what a correlated query gets from an outer row.
pub const PARAMETERS: u32 = 60_002;
/// Its columns stand for the results of EXISTS and IN.
pub const SUB_PLANS: u32 = 60_003;
