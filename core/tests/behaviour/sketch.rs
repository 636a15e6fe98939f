//! The counting HyperLogLog and the Fast-AGMS sketch.

use livesample_core::sketch::{Pending, Sketch, Sketches};

fn sketch_of(values: impl IntoIterator<Item = u64>) -> Sketch {
    let mut sketch = Sketch::default();
    values.into_iter().for_each(|value| sketch.add(value, 1));
    sketch
}

#[test]
fn distinct_counts_are_within_five_percent_at_every_size() {
    for count in [0, 1, 2, 10, 100, 3_000, 50_000, 1_000_000] {
        for start in [0, 1 << 32, 77 << 50] {
            let found = sketch_of((0..2 * count).map(|row| start + row / 2)).distinct();
            assert!((found - count as f64).abs() <= 0.05 * count as f64, "{found} for {count}");
        }
    }
}

#[test]
fn a_delete_undoes_an_insert_in_any_order() {
    let mut sketch = Sketch::default();
    (500..1000).for_each(|value| sketch.add(value, -1));
    sketch.merge(&sketch_of(0..1000));
    assert_eq!(sketch, sketch_of(0..500));
}

#[test]
fn join_sizes_are_within_their_stated_error() {
    let keys = sketch_of(0..10_000);
    let skewed = || (1..=10_000u64).map(|row| 10_000 / row);
    let squares = skewed().map(|left| skewed().filter(|&right| left == right).count()).sum::<usize>() as f64;
    let cases = [
        (&keys, &sketch_of((0..100_000).map(|row| row % 20_000)), 50_000.0),
        (&keys, &sketch_of(10_000..20_000), 0.0),
        (&sketch_of(skewed()), &sketch_of(skewed()), squares),
    ];
    for (left, right, truth) in cases {
        let (found, error) = left.join_size(right);
        assert!(
            (found - truth).abs() <= 3.0 * error && error <= 0.05 * truth.max(10_000.0),
            "{found} ± {error} for {truth}"
        );
    }
}

#[test]
fn pending_changes_follow_savepoints_however_many_they_are() {
    for rows in [10, 20_000] {
        let mut pending = Pending::new(vec![3]);
        let view = |pending: &Pending| pending.view(3, || Some(sketch_of([u64::MAX])));
        for depth in 1..=3 {
            (u64::from(depth - 1) * rows..u64::from(depth) * rows).for_each(|value| pending.add(depth, 0, value, 1));
        }
        pending.replace(4, Sketches { columns: vec![3], counted: Some(vec![sketch_of([7])]) });
        assert_eq!(view(&pending), Some(sketch_of([7])));
        pending.rollback(4);
        pending.rollback(3);
        pending.release(2);
        assert_eq!(view(&pending), Some(sketch_of((0..2 * rows).chain([u64::MAX]))));
    }
}
