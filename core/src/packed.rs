//! Rows in columnar form: for each column a dictionary of its distinct values, and a code for each row.
//!
//! An operator is then called once for each distinct value, and where the dictionary is sorted a comparison is a range
//! of codes. As bytes, codes and numbers are variable-length integers, and a column is only decoded when it is used.

use crate::odd_sketch::OddSketch;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use std::cell::OnceCell;
use std::cmp::Ordering;

/// A value, as a machine word or as bytes. Those from a [`PackedColumn`] are aligned to 8.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum PackedValue<'a> {
    Word(u64),
    Bytes(&'a [u8]),
}

/// The code of NULL.
pub const NULL: u32 = 0;
/// The code of a value that was left out, and has to be read from the table.
pub const ABSENT: u32 = 1;
/// The code of a dictionary's first value.
pub const FIRST: u32 = 2;

#[derive(Default, Serialize, Deserialize)]
pub struct PackedColumn {
    pub codes: Vec<u32>,
    tag: u64,
    /// Whether the codes are in the values' order.
    pub sorted: bool,
    /// Whether any code is [`ABSENT`].
    pub incomplete: bool,
    /// The size of the absent values, for judging what it costs to read them.
    pub absent_bytes: u64,
    /// The values, or if there are `bytes`, the length of each value's and above that the word where they start.
    entries: Vec<u64>,
    #[serde(with = "raw_words")]
    bytes: Vec<u64>,
}

impl PackedColumn {
    /// What its builder was given to name the values' type.
    #[inline]
    pub fn tag(&self) -> u64 {
        self.tag
    }

    /// One more than the greatest code.
    pub fn end(&self) -> u32 {
        FIRST + self.entries.len() as u32
    }

    /// The value of a code from [`FIRST`] on.
    pub fn value(&self, code: u32) -> PackedValue<'_> {
        let entry = self.entries[(code - FIRST) as usize];
        if self.bytes.is_empty() {
            return PackedValue::Word(entry);
        }
        PackedValue::Bytes(&bytemuck::cast_slice(&self.bytes[(entry >> 32) as usize..])[..entry as u32 as usize])
    }

    /// About how long a value is, or 0 if they are words.
    pub fn mean_bytes(&self) -> f64 {
        size_of_val(&*self.bytes) as f64 / self.entries.len().max(1) as f64
            + self.absent_bytes as f64 / self.codes.len().max(1) as f64
    }

    fn memory(&self) -> usize {
        size_of_val(&*self.codes) + size_of_val(&*self.entries) + size_of_val(&*self.bytes)
    }
}

/// Collects a column whose values are all words, or all bytes that are not empty.
pub struct ColumnBuilder {
    column: PackedColumn,
    /// Codes by a value's word, or by the hash of its bytes and on collision the next free number.
    known: FxHashMap<u64, u32>,
}

impl ColumnBuilder {
    pub fn new(tag: u64) -> ColumnBuilder {
        ColumnBuilder { column: PackedColumn { tag, ..PackedColumn::default() }, known: FxHashMap::default() }
    }

    pub fn push_null(&mut self) {
        self.column.codes.push(NULL);
    }

    /// Adds a row whose value, of so many bytes, is [`ABSENT`].
    pub fn leave_out(&mut self, size: usize) {
        self.column.incomplete = true;
        self.column.absent_bytes += size as u64;
        self.column.codes.push(ABSENT);
    }

    pub fn push(&mut self, value: PackedValue) {
        let column = &mut self.column;
        let mut key = match value {
            PackedValue::Word(word) => word,
            PackedValue::Bytes(bytes) => wyhash::wyhash(bytes, 0),
        };
        while let Some(&code) = self.known.get(&key) {
            if column.value(code) == value {
                return column.codes.push(code);
            }
            key = key.wrapping_add(1);
        }
        self.known.insert(key, column.end());
        column.codes.push(column.end());
        match value {
            PackedValue::Word(word) => column.entries.push(word),
            PackedValue::Bytes(bytes) => {
                let start = column.bytes.len();
                column.bytes.resize(start + bytes.len().div_ceil(8), 0);
                bytemuck::cast_slice_mut(&mut column.bytes[start..])[..bytes.len()].copy_from_slice(bytes);
                column.entries.push((start as u64) << 32 | bytes.len() as u64);
            }
        }
    }

    /// The memory that the dictionary takes so far.
    pub fn dictionary_bytes(&self) -> usize {
        size_of_val(&*self.column.entries) + size_of_val(&*self.column.bytes)
    }

    /// Sorts the dictionary, if the values have an order.
    pub fn finish(self, order: Option<impl FnMut(PackedValue, PackedValue) -> Ordering>) -> PackedColumn {
        let mut column = self.column;
        let Some(mut order) = order else { return column };
        let mut sorted: Vec<u32> = (FIRST..column.end()).collect();
        sorted.sort_by(|&left, &right| order(column.value(left), column.value(right)));
        let mut recoded: Vec<u32> = (0..column.end()).collect();
        for (new, &old) in (FIRST..).zip(&sorted) {
            recoded[old as usize] = new;
        }
        column.entries = sorted.iter().map(|&old| column.entries[(old - FIRST) as usize]).collect();
        column.codes.iter_mut().for_each(|code| *code = recoded[*code as usize]);
        column.sorted = true;
        column
    }
}

/// A column in either form, or in both. With neither it was left out.
#[derive(Default, Serialize, Deserialize)]
struct LazyColumn {
    #[serde(with = "serde_bytes")]
    encoded: Vec<u8>,
    #[serde(skip)]
    decoded: OnceCell<Option<PackedColumn>>,
}

#[derive(Serialize, Deserialize)]
pub struct Packed {
    /// Names the column types that the values were read as.
    pub layout: u64,
    /// A hash for each row.
    #[serde(with = "raw_words")]
    pub hashes: Vec<u64>,
    pub sketch: OddSketch,
    columns: Vec<LazyColumn>,
}

impl Packed {
    /// `capacity` is that of the sample that the rows are from. A column that is `None` is left out.
    pub fn new(layout: u64, capacity: usize, hashes: Vec<u64>, columns: Vec<Option<PackedColumn>>) -> Packed {
        let stored = |column| LazyColumn { encoded: Vec::new(), decoded: OnceCell::from(column) };
        let sketch = OddSketch::new(capacity, hashes.iter().copied());
        Packed { layout, hashes, sketch, columns: columns.into_iter().map(stored).collect() }
    }

    pub fn column(&self, number: usize) -> Option<&PackedColumn> {
        let stored = self.columns.get(number)?;
        stored.decoded.get_or_init(|| postcard::from_bytes(&stored.encoded).ok()).as_ref()
    }

    /// About how much memory this takes now.
    pub fn memory(&self) -> usize {
        let column =
            |stored: &LazyColumn| stored.decoded.get().and_then(Option::as_ref).map_or(0, PackedColumn::memory);
        size_of_val(&*self.hashes)
            + self.columns.iter().map(|stored| stored.encoded.len() + column(stored)).sum::<usize>()
    }

    pub fn into_bytes(mut self) -> postcard::Result<Vec<u8>> {
        for stored in &mut self.columns {
            if let Some(Some(column)) = stored.decoded.take() {
                stored.encoded = postcard::to_stdvec(&column)?;
            }
        }
        postcard::to_stdvec(&self)
    }

    pub fn from_bytes(bytes: &[u8]) -> postcard::Result<Packed> {
        postcard::from_bytes(bytes)
    }
}

/// Words that variable-length integers would only lengthen.
mod raw_words {
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(words: &[u64], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(bytemuck::cast_slice(words))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u64>, D::Error> {
        <&[u8]>::deserialize(deserializer).map(bytemuck::pod_collect_to_vec)
    }
}
