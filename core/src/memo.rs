//! Numbers that one process has worked out and all may use.

use crate::Word;

/// A direct-mapped cache. Each word holds half of a key and the number, so it needs no lock, and a new entry simply takes
/// the place of an old one. Nothing is ever invalidated: whatever a number depends on is hashed into its key.
#[derive(Clone, Copy)]
pub struct Memo<'a>(pub &'a [Word]);

impl Memo<'_> {
    fn word(&self, key: u64) -> &Word {
        &self.0[key as u32 as usize % self.0.len()]
    }

    /// Never 0, which marks an empty word.
    fn tag(key: u64) -> u64 {
        key >> 32 | 1
    }

    /// `key` is a well-mixed hash.
    pub fn get(&self, key: u64) -> Option<f32> {
        let word = self.word(key).get();
        (word >> 32 == Self::tag(key)).then(|| f32::from_bits(word as u32))
    }

    pub fn set(&self, key: u64, value: f32) {
        self.word(key).set(Self::tag(key) << 32 | u64::from(value.to_bits()));
    }
}
