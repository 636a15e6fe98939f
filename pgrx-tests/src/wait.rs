//! Waiting for something that another process does.

use std::sync::LazyLock;
use std::thread::sleep;
use std::time::{Duration, Instant};

/// How long the extension may take to repair a sample without being asked.
pub const HEALING_TIME: Duration = Duration::from_secs(10);

/// The limit for waits that promise no speed: long enough for a busy machine, and still an end to a hung test.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Whether servers run under Valgrind, which the environment variable `VALGRIND` asks for.
pub(crate) static UNDER_VALGRIND: LazyLock<bool> = LazyLock::new(|| std::env::var_os("VALGRIND").is_some());

/// About how many times slower a server is under Valgrind.
const VALGRIND_SLOWDOWN: u32 = 30;

/// Polls until `check` succeeds and returns its value. Panics with the last complaint once `limit` has passed.
#[track_caller]
pub fn wait_until<T>(limit: Duration, mut check: impl FnMut() -> Result<T, String>) -> T {
    let limit = if *UNDER_VALGRIND { limit * VALGRIND_SLOWDOWN } else { limit };
    let start = Instant::now();
    loop {
        match check() {
            Ok(value) => return value,
            Err(complaint) => assert!(start.elapsed() < limit, "still after {limit:?}: {complaint}"),
        }
        sleep((start.elapsed() / 8).clamp(Duration::from_millis(5), Duration::from_millis(200)));
    }
}
