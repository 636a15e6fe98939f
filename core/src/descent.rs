//! Random entries from a range of a search tree whose nodes hold neither counts nor samples.
//!
//! An RS-tree keeps a sample in each node, and opens a node only when that runs out. Here a node that has not been read has
//! as many *places* as there could be entries under it, and one that has, the sum of its children's in the range. Each entry
//! has exactly one place. A probe takes a place at random, reads the nodes on the way to it, and is rejected if it turns
//! out empty. So whatever has been read before, each entry is as likely as any other, and each rejection takes empty places
//! away for good. The pages read for an entry depend on how full they are and on the tree's height, not on the range's size.

use crate::tuning::sampling::{MAX_KEPT_ENTRIES, MAX_PLACES};
use crate::{Random, Tid};
use rand::Rng;

/// What of a node may be in the range.
pub enum Contents<Link> {
    Children(Vec<Link>),
    Entries(Vec<Tid>),
}

/// A range of a tree that others may be changing, for the rows that one snapshot sees.
pub trait Tree {
    type Link: Copy;
    /// With what has been split off the node since the link was read.
    fn read(&mut self, link: Self::Link) -> Contents<Self::Link>;
    /// The most entries in the range that can have been under the node when the link was read.
    fn capacity(&self, link: Self::Link) -> u64;
    fn is_visible(&mut self, entry: Tid) -> bool;
}

struct Node<Link> {
    link: Link,
    places: u64,
    state: State<Link>,
}

enum State<Link> {
    Unread,
    Inner(Vec<Node<Link>>),
    Leaf(Vec<Tid>),
}

/// The entries in the range of a random leaf. Weighted, they are an unbiased sample of the whole range.
#[derive(Default)]
pub struct Leaf {
    pub tids: Vec<Tid>,
    /// The inverse of the odds that it had.
    pub weight: f64,
    /// The nodes that were read for it.
    pub reads: usize,
}

pub struct Descent<T: Tree> {
    reader: Reader<T>,
    root: Node<T::Link>,
}

impl<T: Tree> Descent<T> {
    /// `None` if the tree is too tall.
    pub fn new(tree: T, link: T::Link) -> Option<Self> {
        let mut reader = Reader { tree, reads: 0, kept: 0 };
        let mut root = Node { link, places: u64::MAX, state: State::Unread };
        reader.open(&mut root);
        (root.places <= MAX_PLACES).then_some(Descent { reader, root })
    }

    /// No fewer than the entries for visible rows.
    pub fn places(&self) -> u64 {
        self.root.places
    }

    /// The entry at a random place, if there is one.
    pub fn probe(&mut self, rng: &mut Random) -> Option<Tid> {
        if self.root.places == 0 {
            return None;
        }
        let place = rng.random_range(0..self.root.places);
        self.reader.entry_at(&mut self.root, place)
    }

    /// Rejects nothing: at each node it takes a child in proportion to its places (Knuth's estimator).
    pub fn leaf(&mut self, rng: &mut Random) -> Leaf {
        let before = self.reader.reads;
        let leaf = self.reader.leaf_under(&mut self.root, rng);
        Leaf { reads: self.reader.reads - before, ..leaf }
    }
}

struct Reader<T> {
    tree: T,
    reads: usize,
    /// The entries in the leaves that are remembered.
    kept: usize,
}

impl<T: Tree> Reader<T> {
    /// Reads the node if need be. Its places never grow by that, or earlier probes would have been unfair to it.
    fn open(&mut self, node: &mut Node<T::Link>) {
        if !matches!(node.state, State::Unread) {
            return;
        }
        let promised = node.places;
        self.reads += 1;
        match self.tree.read(node.link) {
            Contents::Children(links) => {
                let unread = |link| Node { link, places: self.tree.capacity(link), state: State::Unread };
                let children: Vec<_> = links.into_iter().map(unread).collect();
                node.places = children.iter().fold(0, |places, child| places.saturating_add(child.places));
                node.state = State::Inner(children);
            }
            Contents::Entries(tids) => {
                self.kept += tids.len();
                node.places = tids.len() as u64;
                node.state = State::Leaf(tids);
            }
        }
        self.shrink(node, promised);
    }

    /// Takes empty places away until there are no more than `places`, or no empty ones. A node that has been split may
    /// have outgrown its capacity, but only by entries that are newer than the snapshot.
    fn shrink(&mut self, node: &mut Node<T::Link>, places: u64) {
        if node.places > places {
            self.open(node);
        }
        match &mut node.state {
            State::Inner(children) => {
                // Reading the children is mostly enough. Only then is anything below them read.
                for only_open in [true, false] {
                    for child in children.iter_mut() {
                        let before = child.places;
                        match node.places.saturating_sub(places) {
                            0 => return,
                            _ if only_open => self.open(child),
                            excess => self.shrink(child, before.saturating_sub(excess)),
                        }
                        node.places = node.places - before + child.places;
                    }
                }
            }
            State::Leaf(tids) if node.places > places => {
                tids.retain(|&tid| self.tree.is_visible(tid));
                self.kept -= node.places as usize - tids.len();
                node.places = tids.len() as u64;
            }
            State::Leaf(_) | State::Unread => {}
        }
    }

    fn entry_at(&mut self, node: &mut Node<T::Link>, place: u64) -> Option<Tid> {
        self.open(node);
        if let State::Leaf(tids) = &node.state {
            let entry = tids.get(place as usize).copied();
            self.forget_if_full(node);
            return entry;
        }
        node.with_child_at(place, |child, place| self.entry_at(child, place))?
    }

    fn leaf_under(&mut self, node: &mut Node<T::Link>, rng: &mut Random) -> Leaf {
        self.open(node);
        if let State::Leaf(tids) = &node.state {
            let leaf = Leaf { tids: tids.clone(), weight: 1.0, reads: 0 };
            self.forget_if_full(node);
            return leaf;
        }
        let places = node.places;
        let found = node.with_child_at(rng.random_range(0..places.max(1)), |child, _| {
            let odds = child.places as f64 / places as f64;
            let leaf = self.leaf_under(child, rng);
            Leaf { weight: leaf.weight / odds, ..leaf }
        });
        found.unwrap_or_default()
    }

    /// The leaf keeps its places, which is a closer bound than its capacity.
    fn forget_if_full(&mut self, leaf: &mut Node<T::Link>) {
        if self.kept > MAX_KEPT_ENTRIES {
            self.kept -= leaf.places as usize;
            leaf.state = State::Unread;
        }
    }
}

impl<Link> Node<Link> {
    /// Shows `visit` the child that has this place and which of its own that is, and takes over what it loses.
    fn with_child_at<R>(&mut self, mut place: u64, visit: impl FnOnce(&mut Self, u64) -> R) -> Option<R> {
        let State::Inner(children) = &mut self.state else { return None };
        for child in children {
            let before = child.places;
            if place < before {
                let result = visit(child, place);
                self.places = self.places - before + child.places;
                return Some(result);
            }
            place -= before;
        }
        None
    }
}
