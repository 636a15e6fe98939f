//! What keeping and drawing samples may spend. The sizes of sketches are not here: files and messages depend on those.

// Shared memory.

/// The slices of a sample's counters. Enough that a commit seldom meets another in its stripe, and few enough to sum for
/// every plan.
pub const STRIPES: usize = 8;
/// The room that a growing sample starts with. Its slots then about fill one page of the arena.
pub const MIN_SLOTS: usize = 8;
/// Compressed copies and sketches are refused once this share of the arena is in use. The rest is kept for the samples,
/// without which they are of no use.
pub const MAX_SHARE_FOR_COPIES: f64 = 0.75;

// A backend's own memory.

/// The rows whose memory is kept between transactions: enough for a short one to allocate nothing, and little to keep.
pub const MAX_KEPT_ROWS: usize = 64;

// Olken's probes.

/// A batch has this many times the probes that the acceptance rate so far calls for, so that it is usually the last.
pub const PROBE_MARGIN: f64 = 1.1;
/// And this many more, as a margin in proportion is no use for the last few rows.
pub const MIN_BATCH_PROBES: u64 = 16;
/// The acceptance rate is rough at first. So the first batch is no larger than this, ...
pub const MAX_FIRST_PROBES: u64 = 256;
/// ... and a later one exceeds that by at most this many times the probes before it.
pub const MAX_PROBE_GROWTH: u64 = 8;
/// No batch is larger, as its probes are held in memory and sorted without a pause for interrupts.
pub const MAX_BATCH_PROBES: u64 = 1 << 19;
/// A draw by probing remembers the address of each row, in memory that `work_mem` does not bound. A larger one scans.
pub const MAX_PROBED_ROWS: usize = 1_000_000;

// Weighted draws.

/// The most items that a reservoir may hold. It cannot spill to disk, and takes 32 bytes for each beside its value.
pub const MAX_RESERVOIR_ITEMS: usize = 10_000_000;
/// The most rows that shards are asked to select, all of which are held in memory. A larger draw reads the whole table.
pub const MAX_SELECTED_ROWS: usize = 1_000_000;
/// The steps in which a sieve's threshold falls by a factor of e. With 8 it admits 6% more than a reservoir would.
pub const SIEVE_STEPS: f64 = 8.0;

// Descents of a search tree.

/// A tree with more places is too tall for the keys that fit a page: nearly every probe would be rejected. The places of
/// 65,536 partitions can still be summed.
pub const MAX_PLACES: u64 = 1 << 47;
/// The entries of leaves that are remembered, in 8 MB. Further leaves are read again for each use.
pub const MAX_KEPT_ENTRIES: usize = 1 << 20;
/// The probes that are made only for the nodes that they read. Until the few near the root have been, some descents would
/// get huge weights.
pub const OPENING_PROBES: usize = 16;
/// The descents that estimate a range's entries, to choose an index and a budget by. They read about as much as drawing ten rows does.
pub const COUNTING_DESCENTS: usize = 16;

// Estimates and draws.

/// Two odd sketches count as unrelated unless they agree by this many standard deviations more than chance. Unrelated
/// ones pass once in 30,000 times.
pub const MIN_AGREEMENT_DEVIATIONS: f64 = 4.0;
/// Up to this mean a hypergeometric variate is drawn row by row. Below a mean of 10, `rand_distr` takes time in
/// proportion to the population.
pub const MAX_MEAN_DRAWN_SINGLY: f64 = 16.0;
