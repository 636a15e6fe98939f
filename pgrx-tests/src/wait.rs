//! Waiting for something that another process does.

use std::thread::sleep;
use std::time::{Duration, Instant};

/// How long the extension may take to repair a sample without being asked.
pub const HEALING_TIME: Duration = Duration::from_secs(10);

/// The limit for waits that promise no speed: long enough for a busy machine, and still an end to a hung test.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Polls until `check` succeeds and returns its value. Panics with the last complaint once `limit` has passed.
#[track_caller]
pub fn wait_until<T>(limit: Duration, mut check: impl FnMut() -> Result<T, String>) -> T {
    let start = Instant::now();
    loop {
        match check() {
            Ok(value) => return value,
            Err(complaint) => assert!(start.elapsed() < limit, "still after {limit:?}: {complaint}"),
        }
        sleep((start.elapsed() / 8).clamp(Duration::from_millis(5), Duration::from_millis(200)));
    }
}
