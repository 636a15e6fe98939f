//! A weighted sample of a result.

use super::Derived;
use crate::pg::data_type::Type;
use crate::pg::packed::Builder;
use crate::pg::planner::SortKey;
use crate::pg::value::OwnedValue;
use livesample_core::cardinality::Cardinality;
use livesample_core::packed::Packed;
use livesample_core::random;
use livesample_core::tuning::planner::MAX_KNOWN_ROWS;
use rand::Rng;
use rustc_hash::FxHasher;
use std::hash::{Hash, Hasher};
use std::rc::Rc;

#[derive(Clone)]
pub struct Rows {
    /// The columns' types by position, or `None` for one whose values are not known.
    pub kinds: Vec<Option<Type>>,
    /// Each with its weight. A row may end before columns that are not known.
    rows: Vec<(f64, Rc<[OwnedValue]>)>,
    pub cardinality: Cardinality,
}

impl Rows {
    pub fn new(kinds: Vec<Option<Type>>, cardinality: Cardinality) -> Rows {
        Rows { kinds, rows: Vec::new(), cardinality }
    }

    pub fn push(&mut self, weight: f64, values: Vec<OwnedValue>) {
        self.rows.push((weight, values.into()));
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// Whether it has every row.
    pub fn is_whole(&self) -> bool {
        self.cardinality.is_exact() && self.rows.len() as f64 >= self.cardinality.rows
    }

    /// As UNION ALL. A column stays known if both have it, with one type.
    pub fn append(&mut self, other: Rows) {
        let is_shared =
            |at: usize, kind: &Type| other.kinds.get(at).is_some_and(|it| it.is_some_and(|it| it.oid == kind.oid));
        for (at, kind) in self.kinds.iter_mut().enumerate() {
            *kind = kind.filter(|kind| is_shared(at, kind));
        }
        self.cardinality = self.cardinality.plus(other.cardinality);
        self.rows.extend(other.rows);
    }

    /// A hash of each row, unless a column is not known.
    pub fn hashes(&self) -> Option<Vec<u64>> {
        let hash = |(_, values): &(f64, Rc<[OwnedValue]>)| {
            let mut hasher = FxHasher::default();
            for value in values.iter() {
                value.get().with_image(|image| image.hash(&mut hasher));
            }
            hasher.finish()
        };
        self.kinds.iter().all(Option::is_some).then(|| self.rows.iter().map(hash).collect())
    }

    /// Keeps the rows at the positions for which `keep` holds, all with the same weight.
    pub fn retain(&mut self, mut keep: impl FnMut(usize) -> bool, cardinality: Cardinality) {
        let mut positions = 0..;
        self.rows.retain(|_| positions.next().is_some_and(&mut keep));
        self.rows.iter_mut().for_each(|(weight, _)| *weight = 1.0);
        self.cardinality = cardinality;
    }

    pub fn into_first_column(self) -> Option<Vec<OwnedValue>> {
        let is_known =
            matches!(self.kinds[..], [Some(_), ..]) && self.rows.len() as f64 >= self.cardinality.rows.round();
        is_known.then(|| self.rows.iter().map(|(_, values)| values[0].clone()).collect())
    }

    /// The first column of the row that has about `offset` rows before it, in the order of the second column.
    pub fn into_value_at(mut self, key: &SortKey, offset: f64) -> Option<OwnedValue> {
        matches!(self.kinds[..], [Some(_), Some(_)]).then_some(())?;
        self.rows.sort_by(|left, right| key.compare(left.1[1].get(), right.1[1].get()));
        let share = (offset + 0.5) / self.cardinality.rows.max(1.0);
        let mut before = share * self.rows.iter().map(|(weight, _)| weight).sum::<f64>();
        let is_reached = |(weight, _): &&(f64, _)| {
            before -= weight;
            before < 0.0
        };
        self.rows.iter().find(is_reached).map(|(_, values)| values[0].clone())
    }

    /// A uniform sample of as many rows, by systematic resampling. A heavy row may be in it several times.
    fn uniform(&self) -> Vec<&[OwnedValue]> {
        let size = self.rows.len().min(MAX_KNOWN_ROWS).min(self.cardinality.rows.ceil() as usize);
        let step = self.rows.iter().map(|(weight, _)| weight).sum::<f64>() / size.max(1) as f64;
        let mut position = random::seeded(0).random_range(0.25..0.75) * step;
        let mut chosen = Vec::with_capacity(size);
        for (weight, values) in self.rows.iter().filter(|_| step > 0.0) {
            position += weight;
            while position >= step {
                position -= step;
                chosen.push(&values[..]);
            }
        }
        chosen
    }

    pub fn pack(&self) -> Derived {
        let rows = self.uniform();
        let column = |(at, kind): (usize, &Option<Type>)| {
            let mut builder = Builder::new((*kind)?);
            rows.iter().for_each(|values| builder.push(values[at].get()));
            Some(builder.finish())
        };
        // Columns are numbered from 1.
        let columns = std::iter::once(None).chain(self.kinds.iter().enumerate().map(column)).collect();
        Derived { sample: Rc::new(Packed::new(0, 1, vec![0; rows.len()], columns)), cardinality: self.cardinality }
    }
}
