//! What drawing, compressing and verifying samples may take, and how often they are done.

use super::{Micros, SECOND};

// Drawing.

/// Up to this many pages, 64 MB, a scan is quick enough to hold writers up for, and gives the exact count.
pub const MAX_SCANNED_PAGES: u32 = 8192;
/// A table rests this many times as long as work on it took, and so takes at most a tenth of a worker's time.
pub const REST: Micros = 9;
/// A table without a sample must not wait long for one, however long the last draw took.
pub const MAX_REDRAW_REST: Micros = 5 * SECOND;
/// Keeps work that ends in an error from being tried again and again at once.
pub const PAUSE_AFTER_ERROR: Micros = 2 * SECOND;
/// Until memory comes free, another draw only succeeds if the table has shrunk.
pub const STARVED_PAUSE: Micros = 60 * SECOND;
/// A transaction manager commits within milliseconds of preparing. One that has not by then may take days.
pub const MAX_WAIT_FOR_PREPARED: Micros = SECOND / 2;
/// A commit that takes longer, such as one whose synchronous standby is gone, is left to verification.
pub const MAX_WAIT_FOR_COMMITS: Micros = SECOND;
/// Each round ends with the hottest rows in their writers' hands, so more than the two that are needed are rare. What is
/// left is verified later.
pub const MAX_SETTLING_ROUNDS: usize = 10;
/// How often to try, a millisecond apart, for a snapshot that sees only confirmed commits. One is visible but unconfirmed
/// for microseconds, unless its process has just lost the processor.
pub const MAX_CUT_ATTEMPTS: usize = 500;
/// A draw gives up its table's lock after so many pages, 1 MB, so that a migration waits for moments and not for a scan.
pub const PAGES_PER_LOCK: u32 = 128;
/// How often to try for the lock again, 50 ms apart, before giving the draw up.
pub const MAX_LOCK_ATTEMPTS: usize = 40;

// Riding along with a scan.

/// A scan tells its position after so many pages, 128 kB, and keeps at least twice as many in the cache.
pub const PAGES_PER_REPORT: u32 = 16;
/// With the kernel's slack this is about 100 microseconds, in which a fast scan reads those 16 pages.
pub const SCAN_POLL_INTERVAL: Micros = 50;
/// A scan is waited for this long for each page that it spares, so one that reads 160 MB a second is followed throughout.
pub const PATIENCE_PER_PAGE: Micros = 50;
/// And no longer than this while it does not move: enough for it to get its turn on a busy processor.
pub const MAX_STANDSTILL: Micros = SECOND / 50;

// Compressing.

/// Columns beyond these are read from the table when they are needed.
pub const MAX_PACKED_COLUMNS: usize = 200;
/// So are values beyond a column's share of so many bytes a row, or of so many in all.
pub const MAX_PACKED_BYTES_PER_ROW: usize = 1024;
pub const MAX_PACKED_BYTES: usize = 64 << 20;
/// How long to wait for memory to come free when a compressed copy does not fit.
pub const COMPRESSION_RETRY: Micros = 30 * SECOND;

// Verifying.

/// The least time between two rounds of tending a database.
pub const MIN_TEND_INTERVAL: Micros = SECOND;
/// How often the launcher looks at shared memory, and how often once the server has written nothing for `IDLE_TIME`.
pub const TICK: Micros = SECOND / 2;
pub const IDLE_TICK: Micros = 2 * SECOND;
pub const IDLE_TIME: Micros = 10 * SECOND;
/// The least time between two checks of a database, and the longest that a worker stays for further work.
pub const MIN_CHECK_INTERVAL: Micros = 5 * SECOND;
/// With many databases checks are rarer, so that they take about a twentieth of one core at most.
pub const CHECK_REST: Micros = 20;
/// What a check takes. A worker that takes longer has been tending.
pub const MAX_CHECK_TIME: Micros = SECOND / 50;
/// What one check spends on looking rows up: all of a few samples if they are cached, a few rows if they are not.
pub const MAX_VERIFICATION_TIME: Micros = SECOND / 100;
/// Each commit is checked against the server's own counts. So of a table that is still being written, or that nobody has
/// written, a check looks up only so many rows.
pub const SPOT_CHECKED_ROWS: usize = 128;
/// What a standby's check spends on looking whether tables have changed.
pub const MAX_STANDBY_LOOKING_TIME: Micros = SECOND / 5;
/// A standby looks at so many of a table's last pages, where new rows mostly go, and at so many of the rest: 4 MB in all.
pub const WATCHED_LAST_PAGES: u32 = 64;
pub const WATCHED_SPREAD_PAGES: u32 = 448;
