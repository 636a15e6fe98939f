//! A chained hash index from keys to numbered nodes, whose misses take no lock (thesis 4.1.3).
//!
//! A bucket is one word: its chain's first node, and above that a Bloom filter of the chain's keys. Every change stores
//! the word once, so a reader without the lock never misses a key that stays in the index. All else needs the lock.

use crate::Word;

const HEAD: u64 = u32::MAX as u64;

/// Where a key belongs.
#[derive(Clone, Copy)]
pub struct Hash(u64);

impl Hash {
    #[inline]
    pub fn of(key: u64) -> Hash {
        let product = u128::from(key) * 0x9e37_79b9_7f4a_7c15;
        Hash((product >> 64) as u64 ^ product as u64)
    }

    /// The bucket among `buckets`, a power of two.
    #[inline]
    pub fn bucket(self, buckets: usize) -> usize {
        (self.0 >> 32) as usize & (buckets - 1)
    }

    #[inline]
    fn tag(self) -> u64 {
        u64::from(1u32.rotate_left((self.0 >> 27) as u32) | 1u32.rotate_left((self.0 >> 22) as u32)) << 32
    }

    /// False only if the key is not in this bucket.
    #[inline]
    pub fn may_be_in(self, bucket: &Word) -> bool {
        !bucket.get() & self.tag() == 0
    }
}

/// An index laid over borrowed words, all zero when it is empty. Key 0 means that a node is unused.
#[derive(Clone, Copy)]
pub struct HashIndex<'a> {
    buckets: &'a [Word],
    keys: &'a [Word],
    /// Two to a word: one more than the next node in the chain, or 0.
    links: &'a [Word],
}

impl<'a> HashIndex<'a> {
    pub fn words(buckets: usize, nodes: usize) -> usize {
        buckets + nodes + nodes.div_ceil(2)
    }

    /// The buckets, a power of two of them, come first in `words`.
    pub fn new(words: &'a [Word], buckets: usize, nodes: usize) -> Self {
        let (buckets, rest) = words.split_at(buckets);
        let (keys, links) = rest.split_at(nodes);
        HashIndex { buckets, keys, links }
    }

    /// Needs no lock. False only if the key is absent.
    #[inline]
    pub fn may_contain(&self, key: u64) -> bool {
        Hash::of(key).may_be_in(self.bucket(key))
    }

    /// The nodes that have this key.
    pub fn find(&self, key: u64) -> impl Iterator<Item = usize> {
        self.chain(self.bucket(key).get()).filter(move |&node| self.key(node) == key)
    }

    #[inline]
    pub fn key(&self, node: usize) -> u64 {
        self.keys[node].get()
    }

    /// Gives a node a new key, or none if that is 0.
    pub fn assign(&self, node: usize, key: u64) {
        if self.key(node) != 0 {
            self.unlink(node);
        }
        self.keys[node].set(key);
        if key != 0 {
            let bucket = self.bucket(key);
            let old = bucket.get();
            self.set_link(node, old & HEAD);
            bucket.set(old & !HEAD | Hash::of(key).tag() | (node as u64 + 1));
        }
    }

    /// Moves a key to another node, over that node's own, without its ever being absent.
    pub fn transfer(&self, from: usize, to: usize) {
        self.assign(to, self.key(from));
        self.assign(from, 0);
    }

    fn unlink(&self, node: usize) {
        let bucket = self.bucket(self.key(node));
        let mut head = bucket.get() & HEAD;
        let mut tags = 0;
        let mut previous = None;
        for other in self.chain(head) {
            if other != node {
                tags |= Hash::of(self.key(other)).tag();
                previous = Some(other);
            } else if let Some(previous) = previous {
                self.set_link(previous, self.link(node));
            } else {
                head = self.link(node);
            }
        }
        bucket.set(tags | head);
    }

    #[inline]
    fn bucket(&self, key: u64) -> &'a Word {
        &self.buckets[Hash::of(key).bucket(self.buckets.len())]
    }

    fn chain(&self, bucket: u64) -> impl Iterator<Item = usize> {
        let node = |link: u64| (link as usize).checked_sub(1);
        std::iter::successors(node(bucket & HEAD), move |&at| node(self.link(at)))
    }

    fn link(&self, node: usize) -> u64 {
        self.links[node / 2].get() >> (node % 2 * 32) & HEAD
    }

    fn set_link(&self, node: usize, link: u64) {
        let word = &self.links[node / 2];
        let shift = node % 2 * 32;
        word.set(word.get() & !(HEAD << shift) | link << shift);
    }
}
