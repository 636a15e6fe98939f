//! Seeded choices.

use std::cell::RefCell;
use std::ops::RangeInclusive;

use rand::prelude::*;

/// Takes `&self`, so that one choice can be an argument of another.
pub struct Dice(RefCell<StdRng>);

impl Dice {
    /// Each stream of a seed is independent of the others, so a query can be made without those before it.
    pub fn new(seed: u32, stream: u32) -> Self {
        Self(RefCell::new(StdRng::seed_from_u64(u64::from(seed) << 32 | u64::from(stream))))
    }

    pub fn chance(&self, probability: f64) -> bool {
        self.0.borrow_mut().random_bool(probability)
    }

    pub fn number(&self, range: RangeInclusive<usize>) -> usize {
        self.0.borrow_mut().random_range(range)
    }

    /// A number whose order of magnitude is uniform. The range starts at 1 or above.
    pub fn magnitude(&self, range: RangeInclusive<usize>) -> usize {
        let logarithms = (*range.start() as f64).ln()..(*range.end() as f64 + 1.0).ln();
        let number = self.0.borrow_mut().random_range(logarithms).exp() as usize;
        number.clamp(*range.start(), *range.end())
    }

    pub fn pick<T: Clone>(&self, choices: &[T]) -> T {
        choices[self.number(0..=choices.len() - 1)].clone()
    }

    /// Picks in proportion to the number beside each choice.
    pub fn pick_weighted<T: Clone>(&self, choices: &[(u32, T)]) -> T {
        choices.choose_weighted(&mut *self.0.borrow_mut(), |choice| choice.0).expect("a positive weight").1.clone()
    }
}
