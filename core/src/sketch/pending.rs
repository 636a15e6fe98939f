//! What one transaction has done to one table's sketches, in layers that follow its savepoints.

use super::{ColumnNumber, Sketch, Sketches, StoredSketches, WORDS, increments};
use crate::ReadWriteLock;
use serde::{Deserialize, Serialize};
use std::rc::Rc;

/// Changes to one column: a list while that is the smaller, so that a short transaction commits quickly.
#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Delta {
    Few(Vec<(u64, i64)>),
    Many(Sketch),
}

impl Delta {
    fn add(&mut self, value: u64, times: i64) {
        match self {
            Delta::Many(sketch) => sketch.add(value, times),
            Delta::Few(values) if values.len() < WORDS / 8 => values.push((value, times)),
            Delta::Few(_) => {
                self.merge(Delta::Many(Sketch::default()));
                self.add(value, times);
            }
        }
    }

    fn merge(&mut self, other: Delta) {
        match other {
            Delta::Few(values) => values.into_iter().for_each(|(value, times)| self.add(value, times)),
            Delta::Many(mut sketch) => {
                self.add_to(&mut sketch);
                *self = Delta::Many(sketch);
            }
        }
    }

    fn add_to(&self, sketch: &mut Sketch) {
        self.for_each(|word, amount| sketch.0[word] = sketch.0[word].wrapping_add_signed(amount));
    }

    /// Goes through the words that it adds to, and how much.
    pub(super) fn for_each(&self, mut add: impl FnMut(usize, i64)) {
        match self {
            Delta::Many(sketch) => sketch.0.iter().enumerate().for_each(|(word, &amount)| add(word, amount as i64)),
            Delta::Few(values) => {
                let increments = values.iter().flat_map(|&(value, times)| increments(value, times));
                increments.for_each(|(word, amount)| add(word, amount));
            }
        }
    }
}

/// What a layer's changes are added to.
#[derive(Clone, Copy, PartialEq)]
enum Basis {
    /// The layer below, or under the lowest the shared sketches.
    Below,
    /// Nothing: they include the whole table.
    Empty,
    /// A table that has yet to be read.
    Unknown,
}

struct DeltaLayer {
    depth: u32,
    basis: Basis,
    columns: Rc<[ColumnNumber]>,
    deltas: Vec<Delta>,
}

/// What a prepared transaction will add to the shared sketches.
#[derive(Serialize, Deserialize)]
pub struct Changes {
    columns: Vec<ColumnNumber>,
    deltas: Vec<Delta>,
}

impl Changes {
    pub fn publish<L: ReadWriteLock>(&self, stored: StoredSketches<L>) {
        stored.add(&self.columns, &self.deltas);
    }
}

#[derive(Default)]
pub struct Pending {
    /// The columns that were sketched at the first write.
    shared: Option<Rc<[ColumnNumber]>>,
    layers: Vec<DeltaLayer>,
}

impl Pending {
    #[inline]
    pub fn new(columns: Vec<ColumnNumber>) -> Pending {
        Pending { shared: (!columns.is_empty()).then(|| columns.into()), layers: Vec::new() }
    }

    /// The columns whose values are to be given to [`Pending::add`].
    #[inline]
    pub fn columns(&self) -> Option<&Rc<[ColumnNumber]>> {
        self.layers.last().map_or(self.shared.as_ref(), |layer| Some(&layer.columns))
    }

    /// Adds to the column at this position, or with a negative number takes away.
    pub fn add(&mut self, depth: u32, position: usize, value: u64, times: i64) {
        if self.layers.last().is_none_or(|layer| layer.depth != depth)
            && let Some(columns) = self.columns().cloned()
        {
            let deltas = vec![Delta::Few(Vec::new()); columns.len()];
            self.layers.push(DeltaLayer { depth, basis: Basis::Below, columns, deltas });
        }
        if let Some(layer) = self.layers.last_mut() {
            layer.deltas[position].add(value, times);
        }
    }

    /// Puts other sketches in place of the shared ones. No one else may write to the table until this transaction ends.
    pub fn replace(&mut self, depth: u32, Sketches { columns, counted }: Sketches) {
        let (basis, deltas) = match counted {
            Some(sketches) => (Basis::Empty, sketches.into_iter().map(Delta::Many).collect()),
            None => (Basis::Unknown, vec![Delta::Few(Vec::new()); columns.len()]),
        };
        self.push(DeltaLayer { depth, basis, columns: columns.into(), deltas });
    }

    pub fn is_replaced(&self) -> bool {
        self.layers.iter().any(|layer| layer.basis != Basis::Below)
    }

    fn push(&mut self, layer: DeltaLayer) {
        match self.layers.last_mut().filter(|last| last.depth == layer.depth) {
            None => self.layers.push(layer),
            Some(last) if layer.basis != Basis::Below => *last = layer,
            Some(last) => last.deltas.iter_mut().zip(layer.deltas).for_each(|(delta, more)| delta.merge(more)),
        }
    }

    pub fn release(&mut self, depth: u32) {
        if let Some(layer) = self.layers.pop_if(|layer| layer.depth == depth) {
            self.push(DeltaLayer { depth: depth - 1, ..layer });
        }
    }

    pub fn rollback(&mut self, depth: u32) {
        self.layers.pop_if(|layer| layer.depth == depth);
    }

    /// A column's sketch as this transaction sees it, given the shared one.
    pub fn view(&self, column: ColumnNumber, shared: impl FnOnce() -> Option<Sketch>) -> Option<Sketch> {
        let position = self.columns()?.iter().position(|&sketched| sketched == column)?;
        let layers = &self.layers[self.layers.iter().rposition(|layer| layer.basis != Basis::Below).unwrap_or(0)..];
        let mut sketch = match layers.first().map_or(Basis::Below, |layer| layer.basis) {
            Basis::Below => shared()?,
            Basis::Empty => Sketch::default(),
            Basis::Unknown => return None,
        };
        layers.iter().for_each(|layer| layer.deltas[position].add_to(&mut sketch));
        Some(sketch)
    }

    /// All the transaction's savepoints have ended. Sketches that it replaced are spoiled, to be made again.
    pub fn park(&self) -> Changes {
        if self.is_replaced() {
            return Changes { columns: Vec::new(), deltas: Vec::new() };
        }
        Changes {
            columns: self.columns().map(|columns| columns.to_vec()).unwrap_or_default(),
            deltas: self.layers.first().map(|layer| layer.deltas.clone()).unwrap_or_default(),
        }
    }

    /// Applies a committed transaction's changes. All its savepoints have ended.
    #[inline]
    pub fn publish<L: ReadWriteLock>(&self, stored: StoredSketches<L>) {
        match self.layers.first() {
            None => stored.add(self.shared.as_deref().unwrap_or_default(), &[]),
            Some(DeltaLayer { basis: Basis::Below, columns, deltas, .. }) => stored.add(columns, deltas),
            Some(DeltaLayer { basis, columns, deltas, .. }) => {
                stored.fill(columns, (*basis == Basis::Empty).then_some(deltas));
            }
        }
    }
}
