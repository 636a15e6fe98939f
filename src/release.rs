//! Refusing a server that is too old. The server itself refuses a library that was built for another major version.

use crate::error::{Code, Error, Result};
use crate::pg::server;

/// The first release of each major version that checks, since August 2025, who may see a table's statistics in the way
/// that the planner hooks rely on. `scripts/prerequisites` reads this line.
const OLDEST: &str = "15.14 16.10 17.6 18.0";

/// Asks the running server, which may be older than the headers that the library was built with.
pub fn check() -> Result<()> {
    let number = server::version_number();
    let major = number / 10_000;
    let minor = number % 10_000;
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
