//! The numbers of relations that walks make up. The planner numbers a query's own from 1, and it cannot have this many.

/// A table that is joined to itself.
pub const ALIAS: u32 = 60_000;
/// Its columns stand for aggregates and ranks.
pub const SUMMARIES: u32 = 60_001;
