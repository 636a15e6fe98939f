//! Reading a B-tree's pages.
//!
//! The entries of a stretch are listed while they lie on a leaf or two. Beyond that the pages at its two ends are read,
//! and of those between only one, drawn at random, which stands for the others. No lock is held from one page to the next
//! and none is taken for serializability; the price is that a split at that very moment hides a few entries from that one search.

mod sweep;

use super::lookup::{Condition, Lookup, Operand};
use super::{Column, Index, is_killed};
use crate::heap::{Page, to_block, to_tid};
use crate::{Value, page};
use livesample_core::{Random, Tid};
use pgrx::pg_sys::{self, ItemPointerData};
use rand::Rng;
use std::ops::Range;

/// From `nbtree.h`, which pgrx does not bind.
mod nbtree {
    use pgrx::pg_sys;

    pub const LEAF: u16 = 1;
    /// Deleted or half dead.
    pub const IGNORED: u16 = 1 << 2 | 1 << 4;
    /// Its parent has yet to learn of the page to its right.
    pub const INCOMPLETE_SPLIT: u16 = 1 << 7;
    pub const ALTERNATIVE_TID: u16 = 0x2000;
    pub const IS_POSTING: u16 = 0x2000;
    pub const OFFSET_MASK: u16 = 0x0fff;
    pub const OPTION_SHIFT: i32 = 24;

    #[repr(C)]
    pub struct Meta {
        magic: u32,
        pub version: u32,
        root: u32,
        level: u32,
        pub fast_root: u32,
        pub fast_level: u32,
        deleted_pages: u32,
        heap_tuples: f64,
        /// Whether equal keys may share a posting list.
        pub all_equal_image: bool,
    }

    #[repr(C)]
    pub struct Opaque {
        previous: u32,
        pub next: u32,
        pub level: u32,
        pub flags: u16,
    }

    #[repr(C)]
    pub struct ScanInsert {
        pub heap_key_space: bool,
        pub all_equal_image: bool,
        pub flags: [bool; 3],
        pub tid: pg_sys::ItemPointer,
        pub size: i32,
        pub keys: [std::mem::MaybeUninit<pg_sys::ScanKeyData>; pg_sys::INDEX_MAX_KEYS as usize],
    }

    unsafe extern "C-unwind" {
        pub fn _bt_compare(index: pg_sys::Relation, key: *const ScanInsert, page: pg_sys::Page, offset: u16) -> i32;
    }
}

#[derive(Clone, Copy)]
pub(super) struct Root {
    block: u32,
    level: u32,
    /// Whether equal keys are in TID order, as in any index built since PostgreSQL 12.
    heap_key_space: bool,
    all_equal_image: bool,
}

impl Root {
    fn node(self, is_remembered: bool) -> Node {
        Node { block: self.block, level: self.level, is_old_root: is_remembered }
    }
}

#[derive(Clone, Copy)]
struct Node {
    block: u32,
    level: u32,
    /// Whether it was the root some time ago, and may have been split since.
    is_old_root: bool,
}

/// Entries of an index, each standing for some number of them. An entry may be for a dead row.
#[derive(Default)]
pub struct Matches {
    tids: Vec<Tid>,
    /// Where each run of `tids` ends, and its entries' weight.
    runs: Vec<(usize, f64)>,
    partial: bool,
    /// Whether all are to be read, however many they are.
    exhaustive: bool,
    /// How many pages were read.
    pub pages: usize,
    /// The last leaf that was read.
    pub leaf: u32,
    /// The share of its page that is in use, of the last leaf that stood for others.
    pub fill: Option<f64>,
}

impl Matches {
    /// For [`Index::find`] to list every entry in, even as pages split.
    pub fn exhaustive() -> Matches {
        Matches { exhaustive: true, ..Matches::default() }
    }

    pub fn clear(&mut self) {
        self.tids.clear();
        self.runs.clear();
        (self.partial, self.pages, self.fill) = (false, 0, None);
    }

    /// An unbiased estimate of how many there are.
    pub fn count(&self) -> f64 {
        self.weighted_runs().map(|(run, weight)| run.len() as f64 * weight).sum()
    }

    /// All of them, if they were all read.
    pub fn all(&self) -> Option<&[Tid]> {
        (!self.partial).then_some(&self.tids)
    }

    /// One at random. Weighted by [`Matches::count`], it is an unbiased sample of them all.
    pub fn pick(&self, rng: &mut Random) -> Option<Tid> {
        let mut position = rng.random::<f64>() * self.count();
        for (run, weight) in self.weighted_runs() {
            match run.get((position / weight) as usize) {
                Some(&tid) => return Some(tid),
                None => position -= run.len() as f64 * weight,
            }
        }
        self.tids.last().copied()
    }

    fn weighted_runs(&self) -> impl Iterator<Item = (&[Tid], f64)> {
        let starts = std::iter::once(0).chain(self.runs.iter().map(|&(end, _)| end));
        starts.zip(&self.runs).map(|(start, &(end, weight))| (&self.tids[start..end], weight))
    }
}

/// A place in an index: before or after all entries that start with a key.
struct Edge {
    key: nbtree::ScanInsert,
    after: bool,
}

impl Edge {
    fn new(root: Root, after: bool) -> Edge {
        let keys = [const { std::mem::MaybeUninit::uninit() }; _];
        let key = nbtree::ScanInsert {
            heap_key_space: root.heap_key_space,
            all_equal_image: root.all_equal_image,
            flags: [false; 3],
            tid: std::ptr::null_mut(),
            size: 0,
            keys,
        };
        Edge { key, after }
    }

    fn push(&mut self, column: &Column, compare: Option<&Condition>, value: Value) {
        let null = if value.is_null() { pg_sys::SK_ISNULL as i32 } else { 0 };
        self.key.size += 1;
        self.key.keys[self.key.size as usize - 1].write(pg_sys::ScanKeyData {
            sk_flags: column.options << nbtree::OPTION_SHIFT | null,
            sk_attno: self.key.size as i16,
            sk_strategy: 0,
            sk_subtype: pg_sys::Oid::INVALID,
            sk_collation: column.collation,
            sk_func: compare.map_or_else(Default::default, |condition| condition.compare),
            sk_argument: value.datum_as(compare.map_or(pg_sys::Oid::INVALID, |condition| condition.operand_type)),
        });
    }

    /// The first of the page's items that lies beyond this edge. With `near` it is likely to be among the first.
    ///
    /// # Safety
    /// The page is a locked one of this index, has these items, and errors are guarded against.
    unsafe fn search(&self, index: pg_sys::Relation, page: pg_sys::Page, items: Range<u16>, near: bool) -> u16 {
        let (mut low, mut high, mut stride) = (items.start, items.end, if near { 1 } else { u16::MAX });
        while low < high {
            let middle = low + ((high - low) / 2).min(stride - 1);
            // SAFETY: as the caller promises.
            let before = unsafe { nbtree::_bt_compare(index, &self.key, page, middle) } >= i32::from(!self.after);
            (low, high) = if before { (middle + 1, high) } else { (low, middle) };
            stride = stride.saturating_mul(2);
        }
        low
    }
}

/// The values of an IN list that are looked up. If there are more, these stand for the rest.
const MOST_LISTED: usize = 32;

impl Index {
    /// Adds the entries of a stretch to `matches`. `values` has one for each of the lookup's operands, of which only those
    /// for an [`Operand::Scalar`] matter.
    pub fn find(&self, lookup: &Lookup, values: &[Value], matches: &mut Matches, rng: &mut Random) {
        let list = lookup.operands().enumerate().find_map(|(at, operand)| match operand {
            Operand::AnyOf(list) => Some((at, list)),
            _ => None,
        });
        let Some((at, list)) = list else { return self.find_one(lookup, values, 1.0, matches, rng) };
        let (mut values, looked_up) =
            (values.to_vec(), if matches.exhaustive { list.len() } else { list.len().min(MOST_LISTED) });
        matches.partial |= looked_up < list.len();
        for listed in rand::seq::index::sample(rng, list.len(), looked_up) {
            values[at] = list[listed];
            self.find_one(lookup, &values, list.len() as f64 / looked_up as f64, matches, rng);
        }
    }

    fn find_one(&self, lookup: &Lookup, values: &[Value], weight: f64, matches: &mut Matches, rng: &mut Random) {
        let root = self.root.get().unwrap_or_else(|| self.read_root());
        let is_null_test = |operand: &Operand| matches!(operand, Operand::Null);
        if root.block == 0
            || lookup.operands().zip(values).any(|(operand, value)| value.is_null() && !is_null_test(operand))
        {
            return;
        }
        let (mut edges, mut values) = ([Edge::new(root, false), Edge::new(root, true)], values.iter().copied());
        for (equal, value) in lookup.equal.iter().zip(&mut values) {
            let value = if is_null_test(&equal.operand) { Value::NULL } else { value };
            edges.iter_mut().for_each(|edge| edge.push(&self.column(equal.column), Some(equal), value));
        }
        if let Some(column) = lookup.lower.as_ref().or(lookup.upper.as_ref()).map(|bound| self.column(bound.column)) {
            let mut bounds = [&lookup.lower, &lookup.upper]
                .map(|bound| bound.as_ref().and_then(|bound| Some((bound, values.next()?))));
            if column.is_descending() {
                bounds.reverse();
            }
            for (edge, bound) in edges.iter_mut().zip(bounds) {
                // An open end still stops short of the NULLs.
                if bound.is_some() || edge.after != column.has_nulls_first() {
                    edge.push(
                        &column,
                        bound.map(|(condition, _)| condition),
                        bound.map_or(Value::NULL, |(_, value)| value),
                    );
                    edge.after ^= !bound.is_some_and(|(condition, _)| condition.is_inclusive());
                }
            }
        }
        let [start, end] = edges.each_ref().map(|edge| (edge.key.size > 0).then_some(edge));
        if matches.exhaustive {
            self.sweep(root.block, [start, end], matches);
        } else if !self.descend(root.node(true), [start, end], weight, matches, rng) {
            self.descend(self.read_root().node(false), [start, end], weight, matches, rng);
        }
    }

    fn read_root(&self) -> Root {
        // SAFETY: a B-tree's first page is its metapage.
        let read = |page| unsafe {
            let meta = &*page::contents::<nbtree::Meta>(page);
            Root {
                block: meta.fast_root,
                level: meta.fast_level,
                heap_key_space: meta.version >= 4,
                all_equal_image: meta.version >= 4 && meta.all_equal_image,
            }
        };
        // SAFETY: as above.
        let root = unsafe { Page::read(self.relation.raw, 0, std::ptr::null_mut()) }.locked(read);
        self.root.set(Some(root));
        root
    }

    /// An edge is `None` where the stretch reaches past this page. False, with nothing found, if it is the root no longer.
    fn descend(
        &self,
        node: Node,
        edges: [Option<&Edge>; 2],
        weight: f64,
        matches: &mut Matches,
        rng: &mut Random,
    ) -> bool {
        let Node { block, level, is_old_root } = node;
        let [start, end] = edges;
        let (mut next, mut is_current) = ([None; 4], true);
        matches.pages += 1;
        // SAFETY: the block was named by its parent, and an index never shrinks. The page is locked while it is read, and
        // is first checked for being what the parent said.
        unsafe { Page::read(self.relation.raw, block, std::ptr::null_mut()) }.locked(|page| unsafe {
            let opaque = page::special::<nbtree::Opaque>(page);
            let opaque = opaque.filter(|opaque| opaque.flags & nbtree::IGNORED == 0 && opaque.level == level);
            is_current = !is_old_root || opaque.is_some_and(|opaque| opaque.next == 0);
            let Some(opaque) = opaque.filter(|_| is_current) else { return };
            // All but a level's last page start with a high key.
            let items = 1 + u16::from(opaque.next != 0)..page::line_pointers(page).len() as u16 + 1;
            let (from, to) = pg_sys::ffi::pg_guard_ffi_boundary(|| {
                let from = start.map_or(items.start, |edge| edge.search(self.relation.raw, page, items.clone(), false));
                (
                    from,
                    end.map_or(items.end, |edge| {
                        edge.search(self.relation.raw, page, from..items.end, start.is_some())
                    }),
                )
            });
            if opaque.flags & nbtree::INCOMPLETE_SPLIT != 0 && to == items.end {
                next[3] = Some((Node { block: opaque.next, level, is_old_root: false }, edges, weight));
            }
            if opaque.flags & nbtree::LEAF != 0 {
                matches.leaf = block;
                if weight > 1.0 {
                    let free = page::header(page).pd_upper - page::header(page).pd_lower;
                    matches.fill = Some(1.0 - f64::from(free) / f64::from(pg_sys::BLCKSZ));
                }
                (from..to).for_each(|item| list_entries(page, item, &mut matches.tids));
                return matches.runs.push((matches.tids.len(), weight));
            }
            // An item is its child's least key, so the stretch may begin in the child before.
            let (first, last) = (from.saturating_sub(1).max(items.start), to - 1);
            let child =
                |item| Node { block: to_block(&(*tuple(page, item)).t_tid), level: level - 1, is_old_root: false };
            if first == last {
                next[0] = Some((child(first), edges, weight));
            } else if first < last {
                let between = first + u16::from(start.is_some())..=last - u16::from(end.is_some());
                next[0] = start.map(|_| (child(first), [start, None], weight));
                next[2] = end.map(|_| (child(last), [None, end], weight));
                if !between.is_empty() {
                    matches.partial |= between.len() > 1;
                    next[1] =
                        Some((child(rng.random_range(between.clone())), [None; 2], weight * between.len() as f64));
                }
            }
        });
        for (node, edges, weight) in next.into_iter().flatten() {
            self.descend(node, edges, weight, matches, rng);
        }
        is_current
    }
}

/// # Safety
/// The page is a locked one of a B-tree, and has this item.
unsafe fn tuple(page: pg_sys::Page, item: u16) -> pg_sys::IndexTuple {
    // SAFETY: as the caller promises.
    unsafe { page::item(page, &page::line_pointers(page)[usize::from(item) - 1]) }
}

/// # Safety
/// As for [`tuple`], on a leaf.
unsafe fn list_entries(page: pg_sys::Page, item: u16, tids: &mut Vec<Tid>) {
    // SAFETY: a posting tuple's TID field says where in it its list of TIDs starts, and how long that is.
    unsafe {
        if is_killed(&page::line_pointers(page)[usize::from(item) - 1]) {
            return;
        }
        let tuple = tuple(page, item);
        let pointer = &(*tuple).t_tid;
        if (*tuple).t_info & nbtree::ALTERNATIVE_TID != 0 && pointer.ip_posid & nbtree::IS_POSTING != 0 {
            let list = tuple.byte_add(to_block(pointer) as usize).cast::<ItemPointerData>();
            tids.extend(
                std::slice::from_raw_parts(list, (pointer.ip_posid & nbtree::OFFSET_MASK).into())
                    .iter()
                    .filter_map(to_tid),
            );
        } else {
            tids.extend(to_tid(pointer));
        }
    }
}
