//! How well an OddSketch tells the distance between two samples (thesis 5.7), and how quickly.

use crate::figures::{fastest, table};
use crate::page::Page;
use crate::plot::Panel;
use livesample_core::odd_sketch::OddSketch;
use livesample_core::random;
use rand::Rng;
use std::hint::black_box;

/// The thesis's bits and rows, then the extension's by default.
const SHAPES: [(usize, usize); 2] = [(512, 1024), (4096, 4096)];
const DISTANCES: [f64; 9] = [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8];
/// The default of `livesample.recompress_threshold`.
const THRESHOLD: f64 = 0.05;

fn sketches((bits, rows): (usize, usize), distance: f64, seed: u64) -> [OddSketch; 2] {
    let replaced = (rows as f64 * distance / (2.0 - distance)).round() as usize;
    let hashes: Vec<u64> = random::seeded(seed).random_iter().take(rows + replaced).collect();
    [&hashes[..rows], &hashes[replaced..]].map(|hashes| OddSketch::new(bits, hashes.iter().copied()))
}

/// The 5th, 50th and 95th percentile of the estimates.
fn estimates(shape: (usize, usize), distance: f64, trials: usize) -> [f64; 3] {
    let estimate = |[left, right]: [OddSketch; 2]| left.distance(&right);
    let mut estimates: Vec<f64> = (0..trials).map(|trial| estimate(sketches(shape, distance, trial as u64))).collect();
    estimates.sort_by(f64::total_cmp);
    [5, 50, 95].map(|percent| estimates[trials * percent / 100])
}

pub fn measure(page: &Page) -> String {
    let trials = page.effort(40, 400);
    let name = |(bits, rows)| format!("{bits} bits for {rows} rows");
    let panel = |shape| {
        let estimates = DISTANCES.map(|distance| estimates(shape, distance, trials));
        let line = |at: usize| estimates.iter().map(|it| it[at]).collect();
        Panel {
            title: format!("estimate from {}", name(shape)),
            x_title: "true Jaccard distance",
            x_labels: DISTANCES.map(|distance| distance.to_string()).into(),
            logarithmic: false,
            lines: vec![("5th percentile", line(0)), ("median", line(1)), ("95th percentile", line(2))],
        }
    };
    let row = |shape| {
        let [low, _, high] = estimates(shape, THRESHOLD, trials);
        let [left, right] = sketches(shape, THRESHOLD, 0);
        let thousand = fastest(100, || (0..1000).for_each(|_| _ = black_box(black_box(&left).distance(&right))));
        format!("{} | {low:.4} to {high:.4} | {:.0}", name(shape), thousand * 1e6)
    };
    format!(
        "{trials} pairs of random sets at each distance.\n\n{}\n{}",
        page.plot("odd-sketch", "Estimated against true distance", &SHAPES.map(panel)),
        table(&format!("sketch | 90% of the estimates of {THRESHOLD} | ns a comparison"), SHAPES.map(row))
    )
}
