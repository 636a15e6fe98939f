//! What Linux tells about the server's processes.

use std::fs;

use nix::unistd::Pid;

/// The bytes of resident memory that a process shares with no other, or `None` once it has ended.
pub fn private_memory(pid: i32) -> Option<i64> {
    Some(status(pid, "RssAnon:")?.parse::<i64>().ok()? * 1024)
}

/// A process's time on the processors. The kernel brings that up to date when it goes to sleep, so this waits for that.
pub fn processor_seconds(pid: i32) -> f64 {
    while status(pid, "State:").is_some_and(|state| state == "R") {
        std::thread::yield_now();
    }
    let statistics = fs::read_to_string(format!("/proc/{pid}/schedstat")).unwrap_or_default();
    statistics.split(' ').next().and_then(|field| field.parse::<f64>().ok()).unwrap_or(f64::NAN) / 1e9
}

/// The children that are still running.
pub(crate) fn children_of(parent: Pid) -> Vec<Pid> {
    let entries = fs::read_dir("/proc").expect("Linux").flatten();
    let processes = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let children = processes.filter(|&pid| status(pid, "PPid:") == Some(parent.to_string()));
    children.filter(|&pid| status(pid, "State:").is_some_and(|state| state != "Z")).map(Pid::from_raw).collect()
}

pub(crate) fn is_suspended(process: Pid) -> bool {
    status(process.as_raw(), "State:").is_some_and(|state| state == "T")
}

fn status(pid: i32, field: &str) -> Option<String> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    status.lines().find_map(|line| line.strip_prefix(field))?.split_whitespace().next().map(Into::into)
}
