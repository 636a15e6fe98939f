//! Timing, and figures as Markdown.

use std::fmt;
use std::time::Instant;

pub fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

/// The shortest of some runs, which is the one that other programs disturbed least.
pub fn fastest(runs: usize, mut work: impl FnMut()) -> f64 {
    (0..runs).map(|_| seconds(&mut work)).fold(f64::INFINITY, f64::min)
}

pub fn geometric_mean(ratios: &[f64]) -> f64 {
    let mean_logarithm = ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64;
    mean_logarithm.exp()
}

/// The median of some figures, and their range.
#[derive(Clone, Copy)]
pub struct Spread {
    pub median: f64,
    pub low: f64,
    pub high: f64,
}

impl FromIterator<f64> for Spread {
    fn from_iter<I: IntoIterator<Item = f64>>(figures: I) -> Spread {
        let mut sorted: Vec<f64> = figures.into_iter().collect();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        Spread { median: sorted[last / 2].midpoint(sorted[last.div_ceil(2)]), low: sorted[0], high: sorted[last] }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{:.2} ({:.2} to {:.2})", self.median, self.low, self.high)
    }
}

/// Rounded, with commas between the thousands.
pub fn whole(figure: f64) -> String {
    let digits = format!("{:.0}", figure.abs());
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    format!("{}{}", if figure <= -0.5 { "-" } else { "" }, groups.join(","))
}

/// The header and the rows each hold their cells, separated by `|`.
pub fn table(header: &str, rows: impl IntoIterator<Item = String>) -> String {
    let rule = "--:|".repeat(header.matches('|').count());
    rows.into_iter().fold(format!("| {header} |\n|---|{rule}\n"), |table, row| format!("{table}| {row} |\n"))
}
