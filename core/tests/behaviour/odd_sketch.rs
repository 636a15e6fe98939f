//! The sketch's estimate of how far two samples differ.

use livesample_core::odd_sketch::{OddSketch, RowHash};

const SIZE: u64 = 4096;

fn hash(columns: &[u64]) -> u64 {
    let mut hash = RowHash::default();
    columns.iter().enumerate().for_each(|(column, value)| hash.add(column, &value.to_le_bytes()));
    hash.0
}

fn sketch(rows: impl IntoIterator<Item = u64>) -> OddSketch {
    OddSketch::new(SIZE as usize, rows.into_iter().map(|row| hash(&[row, 7])))
}

fn jaccard(replaced: u64) -> f64 {
    2.0 * replaced as f64 / (SIZE + replaced) as f64
}

#[test]
fn estimates_are_close_and_unbiased() {
    for replaced in [20, 100, 400, 1000] {
        let estimate = |first| sketch(first..first + SIZE).distance(&sketch(first + replaced..first + replaced + SIZE));
        let ratios: Vec<f64> = (0..20).map(|trial| estimate(trial << 32) / jaccard(replaced)).collect();
        assert!(ratios.iter().all(|ratio| (0.85..1.15).contains(ratio)), "{ratios:?}");
        assert!((ratios.iter().sum::<f64>() / 20.0 - 1.0).abs() < 0.02, "{ratios:?}");
    }
}

#[test]
fn changing_rows_and_changing_them_back_gives_zero() {
    let original = sketch(0..SIZE);
    assert!(original.distance(&sketch(1..=SIZE)) > 0.0);
    assert_eq!(original.distance(&sketch((0..SIZE).rev())), 0.0);
    assert_eq!(sketch([]).distance(&sketch([])), 0.0);
}

#[test]
fn equal_rows_do_not_cancel() {
    let flags = |set: u64| sketch((0..SIZE).map(|row| u64::from(row < set)));
    let distance = flags(1000).distance(&flags(1400));
    assert!((distance / jaccard(400) - 1.0).abs() < 0.15, "{distance}");
}

#[test]
fn samples_too_far_apart_to_tell_give_one() {
    assert!((1..30).all(|trial| sketch(0..SIZE).distance(&sketch((trial << 32..).take(SIZE as usize))) > 0.9));
    assert_eq!(sketch(0..SIZE).distance(&sketch([])), 1.0);
    assert_eq!(sketch(0..10).distance(&OddSketch::new(10, (0..10).map(|row| hash(&[row, 7])))), 1.0);
}

#[test]
fn a_rows_hash_tells_its_columns_apart() {
    let rows = [[1, 2], [2, 1], [1, 1], [2, 2]].map(|row| hash(&row));
    assert_eq!(rows.iter().collect::<std::collections::BTreeSet<_>>().len(), rows.len());
}
