//! A uniform sample of a column, as its distinct values and their counts.

use crate::pg::Value;
use crate::pg::relation::{Attno, Attribute};
use crate::read::Columns;
use crate::read::rank;
use livesample_core::Tid;
use livesample_core::packed::{ABSENT, FIRST, NULL, PackedValue};

/// What a value that is left in the table takes in its row: a pointer, or a compressed kilobyte or so.
const ABSENT_WIDTH: usize = 128;
/// The correlation is worked out from about so many rows, which leaves it a standard error of 0.04 at most.
const CORRELATED_ROWS: usize = 600;

/// A distinct value and the rows that have it.
pub struct Class<'a> {
    pub value: Value<'a>,
    packed: PackedValue<'a>,
    pub count: usize,
    /// Its place before the classes were sorted.
    number: usize,
}

#[derive(Default)]
pub struct Values<'a> {
    pub classes: Vec<Class<'a>>,
    pub nulls: usize,
    pub absent: usize,
    /// The rows that have a class, with its number: after [`Values::merge`], its place in the order of the values.
    rows: Vec<(usize, Tid)>,
}

impl<'a> Values<'a> {
    /// Adds this share of a sample's rows. Each part's values come in its dictionary's order, which makes sorting quick.
    pub fn add(&mut self, columns: &'a Columns, column: Attno, share: f64) -> Option<()> {
        for part in &columns.parts {
            let (column, first_row) = (part.column(column)?, self.rows.len());
            let mut counts = vec![0; column.end() as usize];
            let rows = part.live.iter().filter_map(|row| Some((column.codes[row], part.tids[row]?)));
            for (code, tid) in rows.filter(|&(_, tid)| share >= 1.0 || rank::first(tid) < share) {
                counts[code as usize] += 1;
                self.rows.extend((code >= FIRST).then_some((code as usize, tid)));
            }
            self.nulls += counts[NULL as usize];
            self.absent += counts[ABSENT as usize];
            let mut numbers = vec![0; counts.len()];
            for code in (FIRST..column.end()).filter(|&code| counts[code as usize] > 0) {
                let number = self.classes.len();
                numbers[code as usize] = number;
                self.classes.push(Class {
                    value: Value::of_code(column, code),
                    packed: column.value(code),
                    count: counts[code as usize],
                    number,
                });
            }
            self.rows[first_row..].iter_mut().for_each(|(code, _)| *code = numbers[*code]);
        }
        Some(())
    }

    /// Sorts the values and joins the equal ones. Returns whether the order is the type's own.
    pub fn merge(&mut self, attribute: &Attribute) -> bool {
        let order = attribute.kind.order();
        let compare = |left: &Class, right: &Class| match &order {
            Some(order) => order.compare(left.value, right.value),
            None => left.packed.cmp(&right.packed),
        };
        self.classes.sort_by(compare);
        let (mut places, mut place) = (vec![0; self.classes.len()], 0);
        self.classes.dedup_by(|next, kept| {
            let equal = compare(kept, next).is_eq();
            if equal {
                kept.count += next.count;
            } else {
                place += 1;
            }
            places[next.number] = place;
            equal
        });
        self.rows.iter_mut().for_each(|(number, _)| *number = places[*number]);
        order.is_some()
    }

    pub fn present(&self) -> usize {
        self.rows.len() + self.absent
    }

    pub fn width(&self, attribute: &Attribute) -> i32 {
        let bytes: usize =
            self.classes.iter().map(|class| attribute.kind.stored_width(class.packed) * class.count).sum();
        ((bytes + self.absent * ABSENT_WIDTH) / self.present().max(1)) as i32
    }

    /// Between the order of the values and that of the rows in the heap.
    pub fn correlation(&self) -> Option<f64> {
        let share = CORRELATED_ROWS as f64 / self.rows.len() as f64;
        let mut by_value: Vec<(usize, Tid)> =
            self.rows.iter().copied().filter(|&(_, tid)| rank::second(tid) < share).collect();
        by_value.sort_unstable();
        let mut rows: Vec<(Tid, usize)> = by_value.into_iter().map(|(_, tid)| tid).zip(0..).collect();
        rows.sort_unstable();
        let count = rows.len() as f64;
        let squares: f64 =
            rows.iter().enumerate().map(|(place, &(_, rank))| (place.abs_diff(rank) as f64).powi(2)).sum();
        (count > 1.0).then(|| 1.0 - 6.0 * squares / (count * (count * count - 1.0)))
    }
}
