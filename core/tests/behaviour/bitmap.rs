//! The vector loops give what plain ones do, at every length around a word's and a vector's.

use livesample_core::bitmap::Bitmap;
use livesample_core::random::{self, Random};
use rand::Rng;
use std::collections::BTreeSet;

fn lengths() -> impl Iterator<Item = usize> {
    (0..140).chain([511, 512, 513, 4095, 4096, 4097])
}

fn random_set(len: usize, rng: &mut Random) -> (Bitmap, BTreeSet<usize>) {
    let rows: BTreeSet<usize> = (0..len).filter(|_| rng.random_ratio(2, 3)).collect();
    let mut bitmap = Bitmap::empty(len);
    rows.iter().for_each(|&row| bitmap.insert(row));
    (bitmap, rows)
}

#[test]
fn set_operations_match_those_of_a_tree() {
    let mut rng = random::seeded(1);
    for len in lengths() {
        let (left, left_rows) = random_set(len, &mut rng);
        let (right, right_rows) = random_set(len, &mut rng);
        assert_eq!(left.count(), left_rows.len());
        assert!((0..len).all(|row| left.contains(row) == left_rows.contains(&row)));
        assert_eq!(left.differences(&right), (&left_rows ^ &right_rows).len());
        let mut sum = left.clone();
        let mut difference = left.clone();
        let mut common = left;
        sum.add(&right);
        difference.subtract(&right);
        common.retain(|row| right.contains(row));
        assert!(sum.iter().eq(&left_rows | &right_rows));
        assert!(difference.iter().eq(&left_rows - &right_rows));
        assert!(common.iter().eq(&left_rows & &right_rows));
    }
}

#[test]
fn a_range_of_codes_keeps_just_its_rows() {
    let mut rng = random::seeded(2);
    // Signed comparisons would go wrong in the middle, and wrapping ones at the ends.
    let bounds = [0, 1, 2, 3, (1 << 31) - 1, 1 << 31, u32::MAX - 1, u32::MAX];
    for len in lengths() {
        let codes: Vec<u32> = (0..len).map(|_| bounds[rng.random_range(0..bounds.len())]).collect();
        let (bitmap, rows) = random_set(len, &mut rng);
        for range in bounds.iter().flat_map(|&start| bounds.map(|end| start..end)) {
            let mut kept = bitmap.clone();
            kept.retain_codes(&codes, range.clone());
            assert!(kept.iter().eq(rows.iter().copied().filter(|&row| range.contains(&codes[row]))), "{range:?}");
        }
    }
}
