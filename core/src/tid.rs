use serde::{Deserialize, Serialize};
use std::num::NonZeroU64;

/// The address of one version of a row: a block, and an offset in it that starts at 1. Ordered as the heap is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Tid(NonZeroU64);

impl Tid {
    /// `None` for offset 0, which addresses nothing.
    #[inline]
    pub fn new(block: u32, offset: u16) -> Option<Tid> {
        if offset == 0 { None } else { Tid::from_bits(u64::from(block) << 16 | u64::from(offset)) }
    }

    #[inline]
    pub fn from_bits(bits: u64) -> Option<Tid> {
        NonZeroU64::new(bits).map(Tid)
    }

    #[inline]
    pub fn bits(self) -> u64 {
        self.0.get()
    }

    pub fn block(self) -> u32 {
        (self.bits() >> 16) as u32
    }

    pub fn offset(self) -> u16 {
        self.bits() as u16
    }
}
