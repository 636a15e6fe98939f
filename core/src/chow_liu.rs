//! The selectivity of a conjunction that few sampled rows pass, from how its clauses go together in pairs.
//!
//! Chow and Liu (IEEE Transactions on Information Theory, 1968) keep the strongest dependences that form a tree. The chance
//! that all clauses hold is then the product of their own chances, and of each kept pair's lift P(a, b) / (P(a) P(b)).

/// Added to a pair's hits and to those expected of it, so that a pair that was hardly seen counts as independent.
const SMOOTHING: f64 = 0.5;

/// A weaker dependence is taken for chance. Twice the information is the G-test's statistic, and this is its 10% point.
const MIN_INFORMATION: f64 = 2.71 / 2.0;

/// `both(a, b)` is how many of the `sampled` rows pass both clauses, and `both(a, a)` how many pass one.
/// `selectivities` are the clauses' own.
pub fn selectivity(selectivities: &[f64], sampled: f64, both: impl Fn(usize, usize) -> f64) -> f64 {
    let hits: Vec<f64> = (0..selectivities.len()).map(|clause| both(clause, clause)).collect();
    let mut pairs = Vec::new();
    for a in 0..hits.len() {
        for b in 0..a {
            let together = both(a, b);
            let lift = (together + SMOOTHING) / (hits[a] * hits[b] / sampled + SMOOTHING);
            pairs.push(Pair { a, b, lift, information: mutual_information(hits[a], hits[b], together, sampled) });
        }
    }
    pairs.retain(|pair| pair.information >= MIN_INFORMATION);
    pairs.sort_by(|left, right| right.information.total_cmp(&left.information));

    // Kruskal's algorithm.
    let mut trees: Vec<usize> = (0..hits.len()).collect();
    let mut joint: f64 = selectivities.iter().product();
    for pair in pairs {
        let [kept, joined] = [trees[pair.a], trees[pair.b]];
        if kept != joined {
            joint *= pair.lift;
            trees.iter_mut().filter(|tree| **tree == joined).for_each(|tree| *tree = kept);
        }
    }
    selectivities.iter().copied().fold(joint, f64::min)
}

struct Pair {
    a: usize,
    b: usize,
    lift: f64,
    information: f64,
}

/// Of two clauses, times the number of rows.
fn mutual_information(a: f64, b: f64, both: f64, all: f64) -> f64 {
    let cell =
        |count: f64, row: f64, column: f64| if count > 0.0 { count * (count * all / (row * column)).ln() } else { 0.0 };
    cell(both, a, b)
        + cell(a - both, a, all - b)
        + cell(b - both, all - a, b)
        + cell(all - a - b + both, all - a, all - b)
}
