//! Reading sampled rows from the heap into columns.

use crate::pg::heap::Heap;
use crate::pg::packed::Builder;
use crate::pg::relation::Attribute;
use crate::pg::value::Image;
use crate::pg::{Readable, Relation, Snapshot};
use livesample_core::odd_sketch::RowHash;
use livesample_core::packed::{Packed, PackedColumn};
use livesample_core::sample::SampledRow;
use livesample_core::tuning::maintenance::{MAX_PACKED_BYTES, MAX_PACKED_BYTES_PER_ROW, MAX_PACKED_COLUMNS};

/// Those of these rows that the snapshot sees, with their hashes. The first columns' values are added to `builders`, whose
/// dictionaries may each take `room` bytes.
fn read(
    relation: &Readable,
    mut rows: Vec<SampledRow>,
    snapshot: &Snapshot,
    builders: &mut [Builder],
    room: usize,
) -> Vec<(SampledRow, u64)> {
    let heap = Heap::new(relation);
    let attributes = analyzed(relation);
    rows.sort_unstable_by_key(|row| row.tid);
    let read_row = |row: SampledRow| {
        let found = heap.fetch(row.tid, snapshot)?;
        let mut hash = RowHash::default();
        let values = found.values();
        for (position, attribute) in attributes.iter().enumerate() {
            let value = values[attribute.number as usize - 1];
            let add = |image: Image<'_>| match image {
                Image::Null => {}
                Image::Word(word) => hash.add(position, &word.to_ne_bytes()),
                Image::Bytes(bytes) => hash.add(position, bytes),
                Image::Wide { start, size } => hash.add(position, &[start, &size.to_ne_bytes()].concat()),
            };
            match builders.get_mut(position) {
                Some(builder) => builder.push_within(value, room, add),
                None => value.with_image(add),
            }
        }
        Some((row, hash.0))
    };
    rows.into_iter().filter_map(read_row).collect()
}

fn analyzed(relation: &Relation) -> Vec<Attribute> {
    relation.attributes().filter(|attribute| attribute.analyzed).collect()
}

pub fn hashes(relation: &Readable, rows: Vec<SampledRow>, snapshot: &Snapshot) -> Vec<(SampledRow, u64)> {
    read(relation, rows, snapshot, &mut [], 0)
}

/// The rows that the snapshot sees in columns, numbered as the table's are, and those rows in their packed order.
pub fn pack(
    relation: &Readable,
    capacity: usize,
    rows: Vec<SampledRow>,
    snapshot: &Snapshot,
) -> (Packed, Vec<SampledRow>) {
    let mut attributes = analyzed(relation);
    attributes.truncate(MAX_PACKED_COLUMNS);
    let share = (capacity * MAX_PACKED_BYTES_PER_ROW).min(MAX_PACKED_BYTES) / attributes.len().max(1);
    let mut builders: Vec<Builder> = attributes.iter().map(|attribute| Builder::new(attribute.kind)).collect();
    let (rows, hashes) = read(relation, rows, snapshot, &mut builders, share).into_iter().unzip();
    (Packed::new(relation.layout(), capacity, hashes, finish(&attributes, builders)), rows)
}

/// Sorts the dictionaries, and puts each column at its number.
pub fn finish(attributes: &[Attribute], builders: Vec<Builder>) -> Vec<Option<PackedColumn>> {
    let mut columns = Vec::new();
    for (attribute, builder) in attributes.iter().zip(builders) {
        columns.resize_with(attribute.number as usize, || None);
        columns.push(Some(builder.finish()));
    }
    columns
}
