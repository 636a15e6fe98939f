//! What is left to do for a prepared transaction, kept in the arena until it ends.

use crate::ReadWriteLock;
use crate::arena::{Arena, Block};
use crate::sample::ParkedWrites;
use crate::sketch::Changes;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub enum Work {
    /// Confirm or cancel the writes staged in a table's sample.
    Publish { relation: u32, writes: ParkedWrites, sketches: Changes },
    /// On commit, the table's sample is of no more use.
    Discard { relation: u32 },
}

impl Work {
    pub fn relation(&self) -> u32 {
        let (Work::Publish { relation, .. } | Work::Discard { relation }) = self;
        *relation
    }
}

/// `None` if there is no memory for it. The caller frees the block.
pub fn store<L: ReadWriteLock>(work: &[Work], arena: Arena<L>) -> Option<Block> {
    let bytes = postcard::to_stdvec(work).ok()?;
    let words: Vec<u64> = bytemuck::pod_collect_to_vec(&bytes);
    let block = arena.allocate(words.len())?;
    arena.slice(block).iter().zip(words).for_each(|(place, word)| place.set(word));
    Some(block)
}

/// `None` for a block that [`store`] did not fill.
pub fn load<L: ReadWriteLock>(block: Block, arena: Arena<L>) -> Option<Vec<Work>> {
    let words: Vec<u64> = arena.slice(block).iter().map(|word| word.get()).collect();
    postcard::from_bytes(bytemuck::cast_slice(&words)).ok()
}
