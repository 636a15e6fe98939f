//! For how long a backend may go on using what it has learned from a sample that has changed since.

/// For so long a small change may be let pass, so that a busy table is not gone through again for every plan.
pub const GRACE: i64 = 1_000_000;
/// A change is small up to one in so many rows, of the table and of a sample of the usual size.
pub const SMALL: u64 = 16;
/// But not this backend's own statement on so many rows, beside which going through the samples again costs little.
pub const BULK: u64 = 256;
