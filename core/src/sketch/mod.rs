//! A counting HyperLogLog and a Fast-AGMS sketch of one column's values (thesis 2.5, 6.1.1).
//!
//! Both are only counters that each value adds to. So a delete is a subtraction, changes may be applied in any order,
//! and the sketch of a union is the sum of the sketches.

mod pending;
mod stored;

pub use pending::{Changes, Pending};
use serde::{Deserialize, Serialize};
pub(crate) use stored::SketchHeader;
pub use stored::{Count, StoredSketches};

/// A column's number in its table.
pub type ColumnNumber = i16;

// The state file and the shards' messages depend on these sizes.

/// HyperLogLog's substreams. The standard error is 0.65 over their square root, 1.4%.
const REGISTERS: usize = 2048;
/// A counter for each run of zeros, where a plain HyperLogLog keeps only the longest. Enough for 10^10 values.
const LEVELS: usize = 24;
/// Fast-AGMS's independent estimates, and the counters of each.
const ROWS: usize = 3;
const WIDTH: usize = 2048;
/// Two 32-bit counters share a word.
const WORDS: usize = (REGISTERS * LEVELS + ROWS * WIDTH) / 2;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sketch(Vec<u64>);

impl Default for Sketch {
    fn default() -> Self {
        Sketch(vec![0; WORDS])
    }
}

/// The words that `times` occurrences of a value add to, and how much.
#[inline]
fn increments(value: u64, times: i64) -> [(usize, i64); 1 + ROWS] {
    // One round alone leaves a pattern in consecutive values.
    let mut state = wyhash::wyrng(&mut { value });
    let first = wyhash::wyrng(&mut state);
    let second = wyhash::wyrng(&mut state);
    let level = ((first / REGISTERS as u64).trailing_zeros() as usize).min(LEVELS - 1);
    std::array::from_fn(|row| {
        let bits = (second >> (16 * row)) as usize;
        let (counter, amount) = match row {
            ROWS => (level * REGISTERS + first as usize % REGISTERS, times),
            _ => (REGISTERS * LEVELS + row * WIDTH + bits % WIDTH, if bits & WIDTH == 0 { times } else { -times }),
        };
        (counter / 2, amount << (32 * (counter % 2)))
    })
}

/// A word's two counters. A negative low one has borrowed from the high one.
fn counters(word: u64) -> [i32; 2] {
    [word as i32, (word.wrapping_sub(word as i32 as u64) >> 32) as i32]
}

impl Sketch {
    /// `value` is the same for equal values, and seldom for others. It need not look random.
    #[inline]
    pub fn add(&mut self, value: u64, times: i64) {
        for (word, amount) in increments(value, times) {
            self.0[word] = self.0[word].wrapping_add_signed(amount);
        }
    }

    pub fn merge(&mut self, other: &Sketch) {
        self.0.iter_mut().zip(&other.0).for_each(|(word, other)| *word = word.wrapping_add(*other));
    }

    /// For another server, which will merge it and take nothing out. So a bit is enough for each of HyperLogLog's counters.
    pub fn export(&self) -> Vec<u8> {
        let all: Vec<i32> = self.0.iter().flat_map(|&word| counters(word)).collect();
        let (levels, sums) = all.split_at(REGISTERS * LEVELS);
        let in_use = |eight: &[i32]| eight.iter().rev().fold(0, |byte, &count| byte << 1 | u8::from(count != 0));
        postcard::to_stdvec(&(levels.chunks(8).map(in_use).collect::<Vec<u8>>(), sums)).unwrap_or_default()
    }

    /// `None` unless these are the bytes of some sketch.
    pub fn import(bytes: &[u8]) -> Option<Sketch> {
        let (in_use, sums): (Vec<u8>, Vec<i32>) = postcard::from_bytes(bytes).ok()?;
        if in_use.len() * 8 != REGISTERS * LEVELS || sums.len() != ROWS * WIDTH {
            return None;
        }
        let levels = in_use.into_iter().flat_map(|byte| (0..8).map(move |bit| i32::from(byte >> bit & 1)));
        let all: Vec<i64> = levels.chain(sums).map(i64::from).collect();
        Some(Sketch(all.chunks(2).map(|pair| pair[0].wrapping_add(pair[1] << 32) as u64).collect()))
    }

    /// The number of distinct values under which the pattern of counters in use is likeliest.
    ///
    /// A value falls in a given counter of a level with probability `p`, so `n` values leave it unused with probability
    /// about `exp(-np)`. A level with `u` of its `m` counters in use adds `u ln(1 - exp(-np)) - (m - u) np` to the
    /// log-likelihood, and `p (u / (exp(np) - 1) - (m - u))` to its slope. The slope falls as `n` grows, so bisection on
    /// `log2 n` finds where it is 0.
    pub fn distinct(&self) -> f64 {
        let in_use = |words: &[u64]| words.iter().flat_map(|&word| counters(word)).filter(|&count| count != 0).count();
        let odds = |level: usize| 0.5f64.powi((level + 1).min(LEVELS - 1) as i32) / REGISTERS as f64;
        let levels = self.0.chunks(REGISTERS / 2).take(LEVELS).enumerate();
        let levels: Vec<(f64, f64)> = levels.map(|(level, words)| (odds(level), in_use(words) as f64)).collect();
        if levels.iter().all(|&(_, used)| used == 0.0) {
            return 0.0;
        }
        let slope = |values: f64| -> f64 {
            levels.iter().map(|(odds, used)| odds * (used / (values * odds).exp_m1() - (REGISTERS as f64 - used))).sum()
        };
        let mut low = 0f64;
        let mut high = 40f64;
        while high - low > 1e-5 {
            let middle = low.midpoint(high);
            if slope(middle.exp2()) > 0.0 {
                low = middle;
            } else {
                high = middle;
            }
        }
        low.exp2().round()
    }

    /// How many pairs of a value of each are equal, and the standard error of that.
    ///
    /// Each value adds its frequency to one counter of a row, with a random sign. In the inner product of two such rows
    /// equal values give the product of their frequencies, and others that share a counter cancel on average. Their
    /// variance is about the product of the two self-join sizes over [`WIDTH`]. The median of the rows resists a collision
    /// of two frequent values.
    pub fn join_size(&self, other: &Sketch) -> (f64, f64) {
        let product = |left: &Sketch, right: &Sketch| {
            let mut estimates: [f64; ROWS] = std::array::from_fn(|row| {
                let words = (REGISTERS * LEVELS + row * WIDTH) / 2..(REGISTERS * LEVELS + (row + 1) * WIDTH) / 2;
                let pairs = words.flat_map(|word| counters(left.0[word]).into_iter().zip(counters(right.0[word])));
                pairs.map(|(left, right)| f64::from(left) * f64::from(right)).sum()
            });
            estimates.sort_by(f64::total_cmp);
            estimates[ROWS / 2]
        };
        (product(self, other).max(0.0), (product(self, self) * product(other, other) / WIDTH as f64).sqrt())
    }
}

/// A table's sketches, as the state file keeps them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sketches {
    pub columns: Vec<ColumnNumber>,
    /// One for each column, unless the table has yet to be read.
    pub counted: Option<Vec<Sketch>>,
}

impl Sketches {
    pub(crate) fn is_sound(&self) -> bool {
        let whole = |sketch: &Sketch| sketch.0.len() == WORDS;
        self.counted.iter().all(|counted| counted.len() == self.columns.len() && counted.iter().all(whole))
    }
}
