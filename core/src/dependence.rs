//! How wrong it is to take two columns for independent.
//!
//! Take `x` and `y` from a random row. The mean selectivity of `a = x AND b = y` is the chance that two rows agree in both
//! columns. Under independence that is the product of the chances that they agree in each.

use crate::packed::ABSENT;
use crate::tuning::advice::MIN_AGREEING_PAIRS;

/// The pairs of rows that have the same key.
fn agreeing_pairs<K: Ord>(keys: impl Iterator<Item = K>) -> f64 {
    let mut keys: Vec<K> = keys.collect();
    keys.sort_unstable();
    keys.chunk_by(K::eq).map(|equal| pairs(equal.len())).sum()
}

fn pairs(rows: usize) -> f64 {
    (rows * rows.saturating_sub(1) / 2) as f64
}

/// The codes of a column in a uniform sample.
pub struct Codes<'a> {
    codes: &'a [u32],
    /// The chance that two rows agree.
    agreement: f64,
}

impl<'a> Codes<'a> {
    /// `None` if some values are unknown, or too few repeat for any dependence to show.
    pub fn new(codes: &'a [u32]) -> Option<Self> {
        let agreeing = agreeing_pairs(codes.iter());
        (agreeing >= MIN_AGREEING_PAIRS && !codes.contains(&ABSENT))
            .then(|| Codes { codes, agreement: agreeing / pairs(codes.len()) })
    }

    /// The factor by which independence underestimates. `None` if too few rows agree in both columns to tell.
    pub fn underestimate(&self, other: &Codes) -> Option<f64> {
        let agreeing = agreeing_pairs(self.codes.iter().zip(other.codes));
        let expected = self.agreement * other.agreement * pairs(self.codes.len());
        (agreeing >= MIN_AGREEING_PAIRS).then(|| agreeing / expected)
    }
}
