//! Reading sampled rows from the heap into columns.

use crate::pg::heap::Heap;
use crate::pg::relation::Attribute;
use crate::pg::value::Image;
use crate::pg::{Readable, Relation, Snapshot, Value, entry, memory};
use livesample_core::odd_sketch::RowHash;
use livesample_core::packed::{self, ColumnBuilder, Packed, PackedColumn, PackedValue};
use livesample_core::sample::SampledRow;
use livesample_core::tuning::maintenance::{MAX_PACKED_BYTES, MAX_PACKED_BYTES_PER_ROW, MAX_PACKED_COLUMNS};

/// Shows `visit` the values of each of these rows that the snapshot sees, and returns those rows with their hashes.
fn read(
    relation: &Readable,
    mut rows: Vec<SampledRow>,
    snapshot: &Snapshot,
    mut visit: impl FnMut(usize, Image),
) -> Vec<(SampledRow, u64)> {
    let heap = Heap::new(relation);
    let attributes = analyzed(relation);
    rows.sort_unstable_by_key(|row| row.tid);
    let read_row = |row: SampledRow| {
        let found = heap.fetch(row.tid, snapshot)?;
        let mut hash = RowHash::default();
        let values = found.values();
        for (position, attribute) in attributes.iter().enumerate() {
            attribute.kind.with_image(values[attribute.number as usize - 1], |image| {
                match image {
                    Image::Null => {}
                    Image::Word(word) => hash.add(position, &word.to_ne_bytes()),
                    Image::Bytes(bytes) => hash.add(position, bytes),
                    Image::Wide { start, size } => hash.add(position, &[start, &size.to_ne_bytes()].concat()),
                }
                visit(position, image);
            });
        }
        Some((row, hash.0))
    };
    memory::scratch(|| rows.into_iter().filter_map(read_row).collect())
}

fn analyzed(relation: &Relation) -> Vec<Attribute> {
    relation.attributes().filter(|attribute| attribute.analyzed).collect()
}

pub fn hashes(relation: &Readable, rows: Vec<SampledRow>, snapshot: &Snapshot) -> Vec<(SampledRow, u64)> {
    read(relation, rows, snapshot, |_, _| {})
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
    let mut builders: Vec<(ColumnBuilder, u64)> = attributes.iter().map(|_| Default::default()).collect();
    let found = read(relation, rows, snapshot, |position, image| {
        let Some((builder, absent_bytes)) = builders.get_mut(position) else { return };
        match image {
            Image::Null => builder.push_code(packed::NULL),
            Image::Word(word) => builder.push(PackedValue::Word(word)),
            Image::Bytes(bytes) if builder.dictionary_bytes() < share => builder.push(PackedValue::Bytes(bytes)),
            Image::Bytes(bytes) => leave_out(builder, absent_bytes, bytes.len()),
            Image::Wide { size, .. } => leave_out(builder, absent_bytes, size),
        }
    });
    let (rows, hashes) = found.into_iter().unzip();
    (Packed::new(relation.layout(), capacity, hashes, finish(&attributes, builders)), rows)
}

/// Sorts the dictionaries, and puts each column, with the bytes that it has left out, at its number.
pub fn finish(attributes: &[Attribute], builders: Vec<(ColumnBuilder, u64)>) -> Vec<Option<PackedColumn>> {
    let mut columns = Vec::new();
    for (attribute, (builder, absent_bytes)) in attributes.iter().zip(builders) {
        let mut column = memory::scratch(|| {
            builder.finish(attribute.kind.order().map(|order| {
                move |left: PackedValue, right: PackedValue| {
                    entry::check_for_interrupts();
                    order.compare(Value::from_packed(left), Value::from_packed(right))
                }
            }))
        });
        column.absent_bytes = absent_bytes;
        columns.resize_with(attribute.number as usize, || None);
        columns.push(Some(column));
    }
    columns
}

fn leave_out(builder: &mut ColumnBuilder, absent_bytes: &mut u64, size: usize) {
    builder.push_code(packed::ABSENT);
    *absent_bytes += size as u64;
}
