//! How far two samples differ, from a bit for each row (thesis 4.9).

use crate::bitmap::Bitmap;
use crate::tuning::sampling::MIN_AGREEMENT_DEVIATIONS;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

/// The hash of a row, built from those of its columns (thesis 4.9.2).
#[derive(Clone, Copy, Default)]
pub struct RowHash(pub u64);

impl RowHash {
    /// Each column has an odd factor of its own, so that two columns that swap values change the hash.
    pub fn add(&mut self, column: usize, value: &[u8]) {
        self.0 ^= wyhash::wyhash(value, 0).wrapping_mul(2 * column as u64 + 1);
    }
}

/// The parity of the number of rows that hash to each bit.
#[derive(Clone, Serialize, Deserialize)]
pub struct OddSketch {
    bits: Bitmap,
    rows: usize,
}

impl OddSketch {
    /// The thesis's size, below which the estimate is too coarse.
    const MIN_BITS: usize = 512;

    /// Sketches the rows of a sample that can hold `capacity`.
    pub fn new(capacity: usize, row_hashes: impl IntoIterator<Item = u64>) -> OddSketch {
        let size = capacity.next_power_of_two().max(Self::MIN_BITS);
        let mut sketch = OddSketch { bits: Bitmap::empty(size), rows: 0 };
        // Equal rows would cancel in pairs, so each is told apart by how many came before it.
        let mut seen = FxHashMap::<u64, u64>::default();
        for hash in row_hashes {
            let copies = seen.entry(hash).or_default();
            sketch.bits.flip(wyhash::wyhash(&hash.to_ne_bytes(), *copies) as usize % size);
            sketch.rows += 1;
            *copies += 1;
        }
        sketch
    }

    /// For another server, of any byte order: the number of rows, and then the bits.
    pub fn export(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.bits.len() / 8];
        self.bits.iter().for_each(|bit| bytes[bit / 8] |= 1 << (bit % 8));
        [&(self.rows as u32).to_le_bytes()[..], &bytes].concat()
    }

    /// `None` unless these are the bytes of some sketch.
    pub fn import(bytes: &[u8]) -> Option<OddSketch> {
        let (rows, bytes) = bytes.split_first_chunk()?;
        let sizes = Self::MIN_BITS..=crate::sample::MAX_CAPACITY.next_power_of_two();
        let size = 8 * bytes.len();
        if !size.is_power_of_two() || !sizes.contains(&size) {
            return None;
        }
        let mut bits = Bitmap::empty(size);
        (0..bits.len()).filter(|bit| bytes[bit / 8] >> (bit % 8) & 1 == 1).for_each(|bit| bits.insert(bit));
        Some(OddSketch { bits, rows: u32::from_le_bytes(*rows) as usize })
    }

    /// Estimates the Jaccard distance: 0 for equal samples, 1 for those too far apart to tell.
    ///
    /// Rows in both samples cancel, so two sketches of `m` bits differ where an odd number of the `d` other rows fall. A
    /// bit does so with probability `(1 - (1 - 2/m)^d) / 2`, or about `(1 - exp(-2d/m)) / 2`. With `z` differing bits
    /// that gives `d = -m/2 ln(1 - 2z/m)`. The union has `(|A| + |B| + d) / 2` rows, and the distance is `d` over that.
    pub fn distance(&self, other: &OddSketch) -> f64 {
        if self.bits.len() != other.bits.len() {
            return 1.0;
        }
        let size = self.bits.len() as f64;
        let rows = (self.rows + other.rows) as f64;
        let agreement = 1.0 - 2.0 * self.bits.differences(&other.bits) as f64 / size;
        // Unrelated sketches agree by chance with a standard deviation of one over the root of their size.
        if agreement < MIN_AGREEMENT_DEVIATIONS / size.sqrt() {
            return 1.0;
        }
        let differing = (-size / 2.0 * agreement.ln()).clamp(self.rows.abs_diff(other.rows) as f64, rows);
        if differing > 0.0 { 2.0 * differing / (rows + differing) } else { 0.0 }
    }
}
