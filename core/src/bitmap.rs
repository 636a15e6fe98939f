//! Sets of row numbers, and the vector loops over them.
//!
//! Each loop is compiled for AVX-512, for AVX2 and for the baseline, and the processor picks one at run time.

use multiversion::multiversion;
use serde::{Deserialize, Serialize};
use std::ops::Range;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bitmap {
    words: Vec<u64>,
    len: usize,
}

impl Bitmap {
    pub fn empty(len: usize) -> Bitmap {
        Bitmap { words: vec![0; len.div_ceil(64)], len }
    }

    /// How many rows it ranges over.
    #[expect(clippy::len_without_is_empty, reason = "empty would be taken to mean that no bit is set")]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn contains(&self, row: usize) -> bool {
        self.words[row / 64] >> (row % 64) & 1 == 1
    }

    pub fn insert(&mut self, row: usize) {
        self.words[row / 64] |= 1 << (row % 64);
    }

    pub fn flip(&mut self, row: usize) {
        self.words[row / 64] ^= 1 << (row % 64);
    }

    pub fn count(&self) -> usize {
        count(&self.words)
    }

    /// How many rows are in just one of the two.
    pub fn differences(&self, other: &Bitmap) -> usize {
        differences(&self.words, &other.words)
    }

    pub fn add(&mut self, other: &Bitmap) {
        self.words.iter_mut().zip(&other.words).for_each(|(word, other)| *word |= other);
    }

    pub fn subtract(&mut self, other: &Bitmap) {
        self.words.iter_mut().zip(&other.words).for_each(|(word, other)| *word &= !other);
    }

    pub fn iter(&self) -> impl Iterator<Item = usize> {
        self.words.iter().enumerate().flat_map(|(at, &word)| bits(word).map(move |bit| at * 64 + bit))
    }

    pub fn retain(&mut self, mut keep: impl FnMut(usize) -> bool) {
        for (at, word) in self.words.iter_mut().enumerate() {
            *word = bits(*word).fold(0, |kept, bit| kept | u64::from(keep(at * 64 + bit)) << bit);
        }
    }

    /// Keeps the rows whose code is in the range.
    pub fn retain_codes(&mut self, codes: &[u32], range: Range<u32>) {
        retain_codes(&mut self.words, codes, range.start, range.len() as u32);
    }
}

fn bits(word: u64) -> impl Iterator<Item = usize> {
    let nonzero = |word: u64| (word != 0).then_some(word);
    std::iter::successors(nonzero(word), move |word| nonzero(word & (word - 1)))
        .map(|word| word.trailing_zeros() as usize)
}

#[multiversion(targets("x86_64+avx512f+avx512vpopcntdq", "x86_64+avx2+popcnt"))]
fn count(words: &[u64]) -> usize {
    words.iter().map(|word| word.count_ones() as usize).sum()
}

#[multiversion(targets("x86_64+avx512f+avx512vpopcntdq", "x86_64+avx2+popcnt"))]
fn differences(left: &[u64], right: &[u64]) -> usize {
    left.iter().zip(right).map(|(left, right)| (left ^ right).count_ones() as usize).sum()
}

#[multiversion(targets("x86_64+avx512f+avx512bw", "x86_64+avx2"))]
fn retain_codes(words: &mut [u64], codes: &[u32], start: u32, width: u32) {
    #[inline(always)]
    fn mask(codes: &[u32], start: u32, width: u32) -> u32 {
        let inside = |code: u32| u32::from(code.wrapping_sub(start) < width);
        codes.iter().enumerate().fold(0, |mask, (bit, &code)| mask | inside(code) << bit)
    }
    let (whole, rest) = codes.as_chunks::<64>();
    for (word, codes) in words.iter_mut().zip(whole) {
        *word &= u64::from(mask(&codes[..32], start, width)) | u64::from(mask(&codes[32..], start, width)) << 32;
    }
    if let Some(word) = words.get_mut(whole.len()) {
        let (low, high) = rest.split_at(rest.len().min(32));
        *word &= u64::from(mask(low, start, width)) | u64::from(mask(high, start, width)) << 32;
    }
}
