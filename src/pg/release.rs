//! Refusing a server that is too old. The server itself refuses a library that was built for another major version.

use super::text;
use crate::error::{Code, Error, Result};
use pgrx::pg_sys;

/// The first release of each major version that checks, since August 2025, who may see a table's statistics in the way
/// that the planner hooks rely on. `scripts/prerequisites` reads this line.
const OLDEST: &str = "15.14 16.10 17.6 18.0";

/// Asks the running server, which may be older than the headers that the library was built with.
pub fn check() -> Result<()> {
    // SAFETY: the setting always exists, and is defined before any library is loaded.
    let number = unsafe { text::from_server(pg_sys::GetConfigOption(c"server_version_num".as_ptr(), false, false)) };
    let number: u32 = number.and_then(|number| number.parse().ok()).unwrap_or_default();
    let (major, minor) = (number / 10_000, number % 10_000);
    let oldest = OLDEST.split(' ').find_map(|release| release.strip_prefix(&format!("{major}."))?.parse::<u32>().ok());
    match oldest {
        Some(oldest) if minor < oldest => Err(Error::new(
            Code::ERRCODE_FEATURE_NOT_SUPPORTED,
            format!("PostgreSQL {major}.{minor} is too old for pg_livesample"),
            format!("Update it to {major}.{oldest} or later, or take pg_livesample out of shared_preload_libraries."),
        )),
        _ => Ok(()),
    }
}
