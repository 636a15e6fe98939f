//! Which slots the compressed copy speaks for.

use crate::model::{COMMIT, Connection, Step, Table};
use livesample_core::sample::{Annotation, SampledRow};

fn commit(table: &Table, writes: impl IntoIterator<Item = Step>) {
    Connection::new(table, 0, 0).run(&writes.into_iter().chain(COMMIT).collect::<Vec<_>>(), || unreachable!());
}

fn rows(table: &Table) -> Vec<SampledRow> {
    table.sample().view().unwrap().rows
}

fn annotations(rows: &[SampledRow]) -> Vec<Annotation> {
    (0..).zip(rows).map(|(at, &row)| Annotation { row, hash: at.into(), compressed_as: Some(at) }).collect()
}

/// A whole table of ten rows, and the name of its compressed copy.
fn compressed() -> (Table, u64) {
    let table = Table::new(16, None, 0);
    commit(&table, (0..10).map(Step::Insert));
    assert!(table.sample().store_compressed(b"eleven byte", &annotations(&rows(&table))));
    let name = table.sample().view().unwrap().compressed;
    (table, name)
}

#[test]
fn a_copy_is_read_back_until_another_takes_its_place() {
    let (table, name) = compressed();
    assert_eq!(table.sample().load_compressed(name).unwrap(), b"eleven byte");
    assert!(table.sample().store_compressed(b"newer", &[]));
    assert_eq!(table.sample().load_compressed(name), None);
    assert!(rows(&table).iter().all(|row| !row.compressed && row.origin.is_none()));
}

#[test]
fn only_changed_rows_leave_the_copy_and_they_can_return() {
    let (table, name) = compressed();
    commit(&table, [Step::Update(3), Step::Delete(4)]);
    let changed: Vec<SampledRow> = rows(&table).into_iter().filter(|row| !row.compressed).collect();
    let [row] = changed[..] else { panic!("{changed:?}") };
    assert_eq!((table.id(row.tid), row.hash), (Some(3), None));
    assert!(row.origin.is_some());
    table.sample().annotate(name, &[Annotation { row, hash: 1, compressed_as: row.origin }]);
    assert!(rows(&table).iter().all(|row| row.compressed));
}

#[test]
fn values_read_before_a_tid_was_reused_do_not_count() {
    let (table, _) = compressed();
    let before = rows(&table);
    commit(&table, [Step::Delete(3)]);
    commit(&table, [Step::Insert(10)]);
    let reused = before.iter().find(|row| table.id(row.tid) == Some(10)).unwrap().tid;
    assert!(table.sample().store_compressed(b"stale", &annotations(&before)));
    assert!(rows(&table).iter().all(|row| row.compressed == (row.tid != reused)));
}

#[test]
fn a_copy_that_would_crowd_out_samples_is_refused() {
    let (table, name) = compressed();
    let bytes = vec![0; table.owned.arena().total_bytes() * 3 / 4];
    assert!(!table.sample().store_compressed(&bytes, &annotations(&rows(&table))));
    assert_eq!(table.sample().load_compressed(name), None);
    assert!(rows(&table).iter().all(|row| !row.compressed));
    assert_eq!(table.audit().unwrap().len(), 10);
}
