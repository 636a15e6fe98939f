//! Statistics that tell whether samples are uniform, for tests and benchmarks.

use std::collections::HashMap;
use std::hash::Hash;

/// A uniform sample's [`anderson_darling`] exceeds this about once in a million times.
pub const ANDERSON_DARLING_LIMIT: f64 = 12.5;

/// The Anderson-Darling statistic (thesis 5.1) of sampled ranks, each in `0..population`, against a uniform draw.
/// The population should be large beside their number.
///
/// For `n` sorted points `u` in (0, 1) it is `-n - sum((2i - 1) (ln u[i] + ln(1 - u[n + 1 - i]))) / n`, with `i` from 1.
pub fn anderson_darling(ranks: &[u64], population: u64) -> f64 {
    let mut points: Vec<f64> = ranks.iter().map(|&rank| (rank as f64 + 0.5) / population as f64).collect();
    points.sort_by(f64::total_cmp);
    let count = points.len() as f64;
    let pairs = points.iter().zip(points.iter().rev()).enumerate();
    -count - pairs.map(|(i, (low, high))| (2 * i + 1) as f64 * (low.ln() + (1.0 - high).ln())).sum::<f64>() / count
}

/// Uniform samples' [`subset_deviation`] exceeds this about once in a million times.
pub const SUBSET_LIMIT: f64 = 4.75;

/// How far whole samples of a table of `population` rows are from every subset of a size being equally frequent, in
/// standard deviations. Equal odds for each row would not show that.
///
/// It is Pearson's chi-squared over the subsets of each size that is expected at least five times a subset, made normal
/// by Wilson and Hilferty's cube root. With no such size it is infinite.
pub fn subset_deviation<T: Ord + Hash>(samples: impl IntoIterator<Item = Vec<T>>, population: usize) -> f64 {
    let mut by_size: HashMap<usize, HashMap<Vec<T>, f64>> = HashMap::new();
    for mut sample in samples {
        sample.sort();
        *by_size.entry(sample.len()).or_default().entry(sample).or_default() += 1.0;
    }
    let mut chi_squared = 0.0;
    let mut freedom = 0.0;
    for (size, counts) in by_size {
        let subsets: f64 = (0..size).map(|i| population.saturating_sub(i) as f64 / (i + 1) as f64).product();
        let total: f64 = counts.values().sum();
        if total >= 5.0 * subsets {
            chi_squared += counts.values().map(|count| count * count).sum::<f64>() * subsets / total - total;
            freedom += subsets - 1.0;
        }
    }
    if freedom < 0.5 {
        return f64::INFINITY;
    }
    normalized(chi_squared, freedom)
}

/// The same measure of how far the counts of some outcomes are from their probabilities, which sum to 1.
pub fn deviation(outcomes: &[(u64, f64)]) -> f64 {
    let total = outcomes.iter().map(|&(count, _)| count).sum::<u64>() as f64;
    let term =
        |&(count, probability): &(u64, f64)| (count as f64 - total * probability).powi(2) / (total * probability);
    normalized(outcomes.iter().map(term).sum(), outcomes.len() as f64 - 1.0)
}

/// Wilson and Hilferty: with `k` degrees of freedom, the cube root of `chi_squared / k` is nearly normal, with variance
/// `2 / 9k` and a mean of 1 less that.
fn normalized(chi_squared: f64, freedom: f64) -> f64 {
    let variance = 2.0 / (9.0 * freedom);
    ((chi_squared / freedom).cbrt() - (1.0 - variance)) / variance.sqrt()
}
