//! Putting values into the columns of a compressed sample, and reading them there.
//!
//! A column's tag names its type. It is trusted as a heap page is: only a [`Builder`] writes one.

use super::data_type::{Layout, Type};
use super::value::Image;
use super::{Value, entry};
use livesample_core::packed::{ColumnBuilder, PackedColumn, PackedValue};
use pgrx::pg_sys::Datum;

fn tag(layout: Layout) -> u64 {
    u64::from(u32::from(layout.oid)) << 32 | u64::from(layout.length as u16) << 16 | u64::from(layout.by_value)
}

/// # Safety
/// The value is from a column with this tag.
#[inline]
unsafe fn unpack(tag: u64, value: PackedValue<'_>) -> Value<'_> {
    let layout = Layout { oid: ((tag >> 32) as u32).into(), length: (tag >> 16) as i16, by_value: tag & 1 != 0 };
    let datum = match value {
        PackedValue::Word(word) => Datum::from(word),
        PackedValue::Bytes(bytes) => Datum::from(bytes.as_ptr()),
    };
    // SAFETY: as the caller promises. Without a tag it is NULL.
    unsafe { Value::new(layout, datum, tag == 0) }
}

impl<'a> Value<'a> {
    /// The value of a code from [`FIRST`](livesample_core::packed::FIRST) on.
    #[inline]
    pub fn of_code(column: &'a PackedColumn, code: u32) -> Self {
        // SAFETY: the tag is this column's.
        unsafe { unpack(column.tag(), column.value(code)) }
    }
}

/// Collects a column of one type.
pub struct Builder {
    kind: Type,
    column: ColumnBuilder,
}

impl Builder {
    pub fn new(kind: Type) -> Builder {
        Builder { kind, column: ColumnBuilder::new(tag(kind.layout())) }
    }

    /// Adds a row, however long its value is.
    pub fn push(&mut self, value: Value) {
        value.datum_as(self.kind.oid);
        value.with_whole_image(|image| self.push_image(image, usize::MAX));
    }

    /// Adds a row, and shows `seen` its image. Its value is left out if it is wide, or the dictionary has `room` bytes.
    pub fn push_within(&mut self, value: Value, room: usize, seen: impl FnOnce(Image)) {
        value.datum_as(self.kind.oid);
        value.with_image(|image| {
            self.push_image(image, room);
            seen(image);
        });
    }

    fn push_image(&mut self, image: Image, room: usize) {
        match image {
            Image::Null => self.column.push_null(),
            Image::Word(word) => self.column.push(PackedValue::Word(word)),
            Image::Bytes(bytes) if self.column.dictionary_bytes() < room => self.column.push(PackedValue::Bytes(bytes)),
            Image::Bytes(bytes) => self.column.leave_out(bytes.len()),
            Image::Wide { size, .. } => self.column.leave_out(size),
        }
    }

    /// Sorts the dictionary, if the type has an [order](Type::order).
    pub fn finish(self) -> PackedColumn {
        let tag = tag(self.kind.layout());
        self.column.finish(self.kind.order().map(|order| {
            move |left: PackedValue, right: PackedValue| {
                entry::check_for_interrupts();
                // SAFETY: both are from this column.
                unsafe { order.compare(unpack(tag, left), unpack(tag, right)) }
            }
        }))
    }
}
