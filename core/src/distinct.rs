//! The number of distinct values in a table, from a uniform sample of it.

use rustc_hash::FxHashMap;

/// How often a sample's values repeat.
#[derive(Clone, Copy, Debug, Default)]
pub struct Profile {
    pub rows: usize,
    pub distinct: usize,
    /// The values seen just once, twice and three times.
    once: usize,
    twice: usize,
    thrice: usize,
    /// How often the most and the least frequent value were seen.
    pub most_frequent: usize,
    pub least_frequent: usize,
}

impl Profile {
    /// From the number of times that each value was seen.
    pub fn of_counts(counts: impl IntoIterator<Item = usize>) -> Profile {
        counts.into_iter().fold(Profile::default(), |profile, count| Profile {
            rows: profile.rows + count,
            distinct: profile.distinct + 1,
            once: profile.once + usize::from(count == 1),
            twice: profile.twice + usize::from(count == 2),
            thrice: profile.thrice + usize::from(count == 3),
            most_frequent: profile.most_frequent.max(count),
            least_frequent: if profile.rows == 0 { count } else { profile.least_frequent.min(count) },
        })
    }

    /// From a hash of each row's value.
    pub fn of_hashes(hashes: impl IntoIterator<Item = u64>) -> Profile {
        let mut counts = FxHashMap::<u64, usize>::default();
        hashes.into_iter().for_each(|hash| *counts.entry(hash).or_default() += 1);
        Profile::of_counts(counts.into_values())
    }

    /// The share of the table's rows whose value is in the sample, after Good and Turing.
    pub fn coverage(&self) -> f64 {
        1.0 - self.once as f64 / self.rows.max(1) as f64
    }

    /// Chao and Lin's estimator for a sample without replacement from `population` rows. It judges the unseen values by
    /// the rare ones alone, so frequent values do not drag it down. It is low where the rare ones are very unequal, so where the
    /// sample shows that they are, a skewed model takes over.
    pub fn estimate(&self, population: f64) -> f64 {
        self.with_pairs(self.twice as f64, population).max(self.skewed(population).unwrap_or(0.0))
    }

    /// Fisher's model, as Efron and Thisted (Biometrika, 1976) extrapolate it: the values' frequencies follow a gamma law.
    ///
    /// With fₖ values seen k times, (k + 1) fₖ₊₁ / fₖ is then b (k + a), and t more samples of this size would bring
    /// f₁ (1 - (1 + b t)⁻ᵃ) / (a b) new values. b is 0 for equal frequencies and 1 for Zipf's law. `None` unless it is clearly above 0.
    fn skewed(&self, population: f64) -> Option<f64> {
        let [once, twice, thrice] = [self.once, self.twice, self.thrice].map(|count| count as f64);
        let more = population / self.rows as f64 - 1.0;
        if once.min(twice).min(thrice) < 5.0 || more <= 0.0 {
            return None;
        }
        let first = 2.0 * twice / once;
        let second = 3.0 * thrice / twice;
        let error = (second.powi(2) * (1.0 / thrice + 1.0 / twice) + first.powi(2) * (1.0 / twice + 1.0 / once)).sqrt();
        if second - first < 2.5 * error {
            return None;
        }
        let b = (second - first).min(1.0);
        let a = first / b - 1.0;
        let new = if a.abs() < 1e-6 { (b * more).ln_1p() / b } else { (1.0 - (1.0 + b * more).powf(-a)) / (a * b) };
        Some((self.distinct as f64 + once * new).min(population))
    }

    /// The fewest distinct values that the sample makes plausible.
    pub fn at_least(&self, population: f64) -> f64 {
        self.with_pairs(self.twice as f64 + self.noise(), population)
    }

    /// How far chance may have moved the number of values seen twice, which is about a Poisson count.
    fn noise(&self) -> f64 {
        2.5 * (self.twice as f64 + 1.0).sqrt()
    }

    /// `prior`, another's estimate, where the sample cannot tell that it is wrong; else the sample's own.
    pub fn reconcile(&self, prior: f64, population: f64) -> f64 {
        let most = self.with_pairs((self.twice as f64 - self.noise()).max(0.0), population);
        let plausible = self.at_least(population)..=most.max(self.estimate(population));
        if plausible.contains(&prior) { prior } else { self.estimate(population) }
    }

    /// The sample's own estimate if some of its values repeat. If hardly any do, it can only tell whether `prior` is too low.
    pub fn weigh_against(&self, prior: f64, population: f64) -> f64 {
        if self.coverage() > 0.05 { self.estimate(population) } else { self.reconcile(prior, population) }
    }

    fn with_pairs(&self, twice: f64, population: f64) -> f64 {
        let (rows, once) = (self.rows as f64, self.once as f64);
        if self.once == 0 || population <= rows {
            return self.distinct as f64;
        }
        // With no pair at all, a few lone values among many frequent ones are more likely rare than unique.
        let twice = if twice == 0.0 && self.once < 8 && self.once < self.distinct { 0.5 } else { twice };
        self.distinct as f64 + once * once / (2.0 * twice + once * rows / (population - rows))
    }
}

/// The distinct values among `rows` that are drawn at random from `tuples` with `distinct` equally frequent values. This is
/// the formula of PostgreSQL's `estimate_num_groups`.
pub fn distinct_in_subset(distinct: f64, rows: f64, tuples: f64) -> f64 {
    distinct * (1.0 - (1.0 - (rows / tuples.max(1.0)).min(1.0)).powf(tuples.max(1.0) / distinct))
}

/// Its inverse, by bisection: the n_distinct for which it gives so many groups.
pub fn distinct_for_groups(groups: f64, rows: f64, tuples: f64) -> f64 {
    let mut low = 1.0;
    let mut high = tuples.max(1.0);
    for _ in 0..24 {
        let middle = f64::sqrt(low * high);
        if distinct_in_subset(middle, rows, tuples) < groups {
            low = middle;
        } else {
            high = middle;
        }
    }
    high
}
