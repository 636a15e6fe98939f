//! Columns give back the values that went in.

use livesample_core::packed::{ABSENT, ColumnBuilder, FIRST, NULL, Packed, PackedColumn, PackedValue};
use livesample_core::random;
use rand::Rng;
use std::cmp::Ordering;
use std::collections::BTreeSet;

/// A value, or the code that stands for none.
type Cell<'a> = Result<PackedValue<'a>, u32>;

fn order(left: PackedValue, right: PackedValue) -> Ordering {
    match (left, right) {
        (PackedValue::Word(left), PackedValue::Word(right)) => (left as i64).cmp(&(right as i64)),
        (PackedValue::Bytes(left), PackedValue::Bytes(right)) => left.cmp(right),
        _ => unreachable!(),
    }
}

fn build(cells: &[Cell], sorted: bool) -> PackedColumn {
    let mut builder = ColumnBuilder::new(0);
    for &cell in cells {
        match cell {
            Ok(value) => builder.push(value),
            Err(NULL) => builder.push_null(),
            Err(_) => builder.leave_out(0),
        }
    }
    builder.finish(sorted.then_some(order))
}

fn cells(column: &PackedColumn) -> Vec<Cell<'_>> {
    column.codes.iter().map(|&code| if code < FIRST { Err(code) } else { Ok(column.value(code)) }).collect()
}

fn round_trip(columns: Vec<Option<PackedColumn>>) -> Packed {
    Packed::from_bytes(&Packed::new(9, 100, vec![1, u64::MAX], columns).into_bytes().unwrap()).unwrap()
}

#[test]
fn random_columns_survive_sorting_and_encoding() {
    let mut rng = random::seeded(1);
    let texts: Vec<Vec<u8>> = (0..60).map(|at| (0..=at % 20).map(|_| rng.random_range(0..3)).collect()).collect();
    for trial in 0..200 {
        let words = trial % 2 == 0;
        let sorted = trial % 4 < 2;
        let mut cell = |_| match rng.random_range(0..62) {
            60 => Err(NULL),
            61 => Err(ABSENT),
            at if words => Ok(PackedValue::Word((at as i64 - 30) as u64)),
            at => Ok(PackedValue::Bytes(&texts[at])),
        };
        let input: Vec<Cell> = (0..trial).map(&mut cell).collect();
        let packed = round_trip(vec![Some(build(&input, sorted))]);
        let column = packed.column(0).unwrap();
        assert_eq!(cells(column), input);
        assert_eq!((column.sorted, column.incomplete), (sorted, input.contains(&Err(ABSENT))));

        let dictionary: Vec<PackedValue> = (FIRST..column.end()).map(|code| column.value(code)).collect();
        let distinct: BTreeSet<String> = input.iter().flatten().map(|value| format!("{value:?}")).collect();
        assert_eq!(dictionary.len(), distinct.len());
        assert!(!sorted || dictionary.is_sorted_by(|&left, &right| order(left, right).is_lt()));
        assert!(
            dictionary
                .iter()
                .all(|value| !matches!(value, PackedValue::Bytes(bytes) if bytes.as_ptr().addr() % 8 != 0))
        );
    }
}

#[test]
fn columns_that_were_left_out_stay_out() {
    let packed = round_trip(vec![None, Some(build(&[Err(NULL)], true))]);
    assert_eq!([0, 1, 2].map(|number| packed.column(number).is_some()), [false, true, false]);
    assert_eq!((packed.layout, packed.hashes), (9, vec![1, u64::MAX]));
}

#[test]
fn repeated_values_take_a_byte_a_row_and_are_decoded_on_demand() {
    let input: Vec<Cell> =
        (0..4096).map(|row| Ok(PackedValue::Bytes([&b"shipped"[..], b"cancelled"][row % 2]))).collect();
    let packed = round_trip(vec![Some(build(&input, true))]);
    let encoded = packed.memory();
    assert!(encoded < 4096 + 100, "{encoded} bytes");
    assert_eq!(cells(packed.column(0).unwrap()), input);
    assert!(packed.memory() > encoded);
}
