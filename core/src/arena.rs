//! A first-fit allocator over a fixed run of words. It never raises an error, so it may be used while committing.

use crate::quota::{Account, Quotas};
use crate::tuning::sampling::MAX_SHARE_FOR_COPIES;
use crate::{ReadWriteLock, Word};

/// Words in the unit of allocation.
const PAGE: usize = 64;

/// An allocation. The default is the empty block, which holds no memory.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub struct Block {
    first_page: u32,
    pages: u32,
}

impl Block {
    pub(crate) fn load(word: &Word) -> Block {
        let bits = word.get();
        Block { first_page: (bits >> 32) as u32, pages: bits as u32 }
    }

    pub(crate) fn store(self, word: &Word) {
        word.set(u64::from(self.first_page) << 32 | u64::from(self.pages));
    }

    pub(crate) fn start(self) -> usize {
        self.first_page as usize * PAGE
    }

    pub fn bytes(self) -> usize {
        self.pages as usize * PAGE * size_of::<u64>()
    }
}

/// The memory starts zeroed. Its first word counts the pages in use, and a bit for each page follows; `lock` guards both.
pub struct Arena<'a, L> {
    used: &'a Word,
    map: &'a [Word],
    pub(crate) words: &'a [Word],
    lock: &'a L,
    /// The account that this handle's blocks are charged to.
    payer: Option<(&'a Quotas<'a>, &'a Account)>,
}

impl<L> Clone for Arena<'_, L> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<L> Copy for Arena<'_, L> {}

impl<'a, L: ReadWriteLock> Arena<'a, L> {
    pub fn new(memory: &'a [Word], lock: &'a L) -> Self {
        let (map, words) = memory[1..].split_at(memory.len().div_ceil(PAGE * 64));
        Arena { used: &memory[0], map, words, lock, payer: None }
    }

    /// The same arena, within the quota of the account's role. A block is freed under the account that allocated it.
    pub fn charged_to(self, quotas: &'a Quotas<'a>, account: &'a Account) -> Self {
        Arena { payer: Some((quotas, account)), ..self }
    }

    fn pages(&self) -> usize {
        self.words.len() / PAGE
    }

    pub fn used_bytes(&self) -> usize {
        self.used.get() as usize * PAGE * size_of::<u64>()
    }

    pub fn free_bytes(&self) -> usize {
        self.total_bytes() - self.used_bytes()
    }

    pub fn total_bytes(&self) -> usize {
        self.pages() * PAGE * size_of::<u64>()
    }

    /// Whether so much may go to compressed copies or sketches.
    pub(crate) fn can_spare(&self, bytes: usize) -> bool {
        self.has_room(bytes, MAX_SHARE_FOR_COPIES)
    }

    /// Whether so much more keeps within this share of the arena, and of the payer's quota.
    fn has_room(&self, bytes: usize, share: f64) -> bool {
        let total = self.total_bytes() as f64 * share;
        let used = self.used_bytes();
        (used + bytes) as f64 <= total
            && self.payer.is_none_or(|(quotas, account)| quotas.allows(account.role(), bytes, used, total))
    }

    fn count(&self, pages: i64) {
        self.used.add(pages);
        if let Some((_, account)) = self.payer {
            account.bytes.add(pages * (PAGE * size_of::<u64>()) as i64);
        }
    }

    /// At least `words` words, with whatever their last user left in them.
    pub fn allocate(&self, words: usize) -> Option<Block> {
        let pages = words.div_ceil(PAGE);
        if pages == 0 {
            return Some(Block::default());
        }
        let _guard = self.lock.exclusive();
        let block = Block { first_page: self.first_fit(pages)? as u32, pages: pages as u32 };
        if !self.has_room(block.bytes(), 1.0) {
            return None;
        }
        self.toggle(block);
        self.count(pages as i64);
        Some(block)
    }

    pub fn free(&self, block: Block) {
        if block.pages > 0 {
            let _guard = self.lock.exclusive();
            self.toggle(block);
            self.count(-i64::from(block.pages));
        }
    }

    pub fn slice(&self, block: Block) -> &'a [Word] {
        &self.words[block.start()..][..block.pages as usize * PAGE]
    }

    fn first_fit(&self, pages: usize) -> Option<usize> {
        let mut start = 0;
        let mut page = 0;
        while start + pages <= self.pages() {
            if page >= start + pages {
                return Some(start);
            }
            let bits = self.map[page / 64].get() >> (page % 64);
            if bits & 1 == 1 {
                page += bits.trailing_ones() as usize;
                start = page;
            } else {
                page += (bits.trailing_zeros() as usize).min(64 - page % 64);
            }
        }
        None
    }

    fn toggle(&self, block: Block) {
        for page in block.first_page..block.first_page + block.pages {
            let word = &self.map[page as usize / 64];
            word.set(word.get() ^ 1 << (page % 64));
        }
    }
}
