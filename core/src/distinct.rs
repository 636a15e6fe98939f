//! The number of distinct values in a table, from a uniform sample of it.

use rustc_hash::FxHashMap;

/// How often a sample's values repeat.
#[derive(Clone, Copy, Debug, Default)]
pub struct Profile {
    pub rows: usize,
    pub distinct: usize,
    /// The values seen just once, and just twice.
    once: usize,
    twice: usize,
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
    /// the rare ones alone, so frequent values do not drag it down. It is low where the rare ones are very unequal.
    pub fn estimate(&self, population: f64) -> f64 {
        self.with_pairs(self.twice as f64, population)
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
        let plausible = self.at_least(population)..=most;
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
