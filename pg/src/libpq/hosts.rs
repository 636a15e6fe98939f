//! Getting past a host that does not answer. libpq only does that itself, by `connect_timeout`, when it may block.

use crate::foreign::{Options, option};
use crate::server::{SECOND, Timestamp};

/// The options that hold one comma-separated entry for each host. A single port stands for all.
const LISTS: [&str; 3] = ["host", "hostaddr", "port"];
/// What libpq before 17 raises a shorter timeout to.
const MIN_CONNECT_TIMEOUT: Timestamp = 2 * SECOND;

pub fn connect_timeout(options: &Options) -> Option<Timestamp> {
    let seconds: i32 = option(options, "connect_timeout")?.trim().parse().ok()?;
    (seconds > 0).then(|| (Timestamp::from(seconds) * SECOND).max(MIN_CONNECT_TIMEOUT))
}

fn list<'o>(options: &'o Options, name: &str) -> Vec<&'o str> {
    option(options, name).unwrap_or_default().split(',').collect()
}

pub fn count(options: &Options) -> usize {
    list(options, "host").len().max(list(options, "hostaddr").len())
}

/// The host lists of `options` without the entry that libpq reports as this host and port. `None` if it is the only one.
pub fn without(options: &Options, host: &str, port: &str) -> Option<Options> {
    let count = count(options);
    if count < 2 {
        return None;
    }
    let [hosts, addresses, ports] = LISTS.map(|name| list(options, name));
    let entry = |list: &[&str], at: usize| list.get(at).unwrap_or(&list[0]).to_string();
    let is_at = |at: &usize, host: &str| {
        let name = Some(entry(&hosts, *at)).filter(|name| !name.is_empty()).unwrap_or_else(|| entry(&addresses, *at));
        name == host && [port, ""].contains(&entry(&ports, *at).as_str())
    };
    // libpq reports an empty entry as the default that it stands for.
    let silent = (0..count).find(|at| is_at(at, host)).or_else(|| (0..count).find(|at| is_at(at, "")))?;
    let shortened = |name: &str| {
        let mut entries = list(options, name);
        if entries.len() == count {
            entries.remove(silent);
        }
        (name.to_owned(), entries.join(","))
    };
    Some(LISTS.map(shortened).into())
}
