//! Every subset of a table's rows is equally likely to be its sample, after any history.
//!
//! Each history is played on many tables. Large ones feed the Anderson-Darling test, and tiny ones a count of how often
//! each whole subset is drawn. Both raise a false alarm about once in a million runs, and each run shows its power by
//! rejecting a biased draw from the same tables.

use std::thread;

use livesample_core::uniformity::{ANDERSON_DARLING_LIMIT, SUBSET_LIMIT, anderson_darling, subset_deviation};
use livesample_tests::{Cluster, PATIENCE, Session};

use crate::fixtures::*;
use crate::large_tables::create_sparse;

/// A table's final number of rows, its sample's size, and how many such tables there are.
struct Trials {
    rows: i32,
    size: i32,
    tables: usize,
}

const LARGE: Trials = Trials { rows: 4000, size: 200, tables: 25 };
const TINY: Trials = Trials { rows: 6, size: 3, tables: 400 };

/// Writes to empty, sampled tables until each has the given number of rows.
type History = fn(&Cluster, &[String], i32);

/// The ranks, by id, of the rows whose ids a query returns.
fn ranks(db: &mut Session, table: &str, ids: &str) -> Vec<u64> {
    let ranked = format!("SELECT id, row_number() OVER (ORDER BY id) - 1 AS rank FROM {table}");
    let ranks = db.column::<i64>(&format!("SELECT rank FROM ({ranked}) r WHERE id IN ({ids})"));
    ranks.into_iter().map(|rank| rank as u64).collect()
}

fn sampled_ranks(db: &mut Session, table: &str) -> Vec<u64> {
    ranks(db, table, &format!("SELECT id FROM sample_rows(NULL::{table})"))
}

/// A draw in which the newest row is twice as likely as the oldest.
fn favour_new(db: &mut Session, table: &str, size: i32) -> Vec<u64> {
    let priority = "random() / (1 + percent_rank() OVER (ORDER BY id))";
    ranks(db, table, &format!("SELECT id FROM {table} ORDER BY {priority} LIMIT {size}"))
}

/// A draw in which all rows are equally likely, but neighbours come together.
fn favour_neighbours(db: &mut Session, table: &str, Trials { rows, size, .. }: &Trials) -> Vec<u64> {
    let position = format!("(row_number() OVER (ORDER BY id) + (SELECT floor(random() * {rows})::int)) % {rows}");
    ranks(db, table, &format!("SELECT id FROM {table} ORDER BY {position} LIMIT {size}"))
}

#[track_caller]
fn assert_evenly_spread(sampled: &[u64], biased: &[u64], rows: u64) {
    assert!(sampled.len() > 3000, "only {} rows were sampled", sampled.len());
    let sampled = anderson_darling(sampled, rows);
    let biased = anderson_darling(biased, rows);
    println!("Anderson-Darling: {sampled:.2}, and {biased:.0} for the biased draw");
    assert!(sampled < ANDERSON_DARLING_LIMIT && biased > ANDERSON_DARLING_LIMIT);
}

fn check(settings: &[&str], create: &str, history: History) {
    let play = |trials: &Trials| {
        let (cluster, mut db) = server(settings);
        let tables: Vec<String> = (0..trials.tables).map(|number| format!("t{number}")).collect();
        let create = create.replace("{split}", &(trials.rows / 3 + 1).to_string());
        each(&mut db, &tables, &format!("{create}; SELECT sample_enable('{{t}}', {})", trials.size));
        history(&cluster, &tables, trials.rows);
        assert_eq!(count(&mut db, "t0"), i64::from(trials.rows));
        db.run("SELECT setseed(0.5)");
        (cluster, db, tables)
    };

    let (_cluster, mut db, tables) = play(&LARGE);
    let sampled: Vec<u64> = tables.iter().flat_map(|table| sampled_ranks(&mut db, table)).collect();
    let biased: Vec<u64> = tables.iter().flat_map(|table| favour_new(&mut db, table, LARGE.size)).collect();
    assert_evenly_spread(&sampled, &biased, LARGE.rows as u64);

    let (_cluster, mut db, tables) = play(&TINY);
    let sampled = subset_deviation(tables.iter().map(|table| sampled_ranks(&mut db, table)), TINY.rows as usize);
    let biased =
        subset_deviation(tables.iter().map(|table| favour_neighbours(&mut db, table, &TINY)), TINY.rows as usize);
    println!("subsets: {sampled:.2} standard deviations, and {biased:.0} for the biased draw");
    assert!(sampled < SUBSET_LIMIT && biased > SUBSET_LIMIT);
}

/// Runs statements once for each table, whose name takes the place of `{t}`.
fn each(db: &mut Session, tables: &[String], sql: &str) {
    tables.iter().for_each(|table| db.run(&sql.replace("{t}", table)));
}

const PLAIN: &str = "CREATE TABLE {t} (id int, v int)";

#[test]
fn inserts_only() {
    check(&[NEVER_REFILL], PLAIN, |cluster, tables, rows| {
        for (first, last) in [(1, rows / 3), (rows / 3 + 1, rows - 2), (rows - 1, rows - 1), (rows, rows)] {
            each(&mut cluster.connect(), tables, &insert("{t}", first, last));
        }
    });
}

#[test]
fn delete_half_and_reinsert() {
    check(&[NEVER_REFILL], PLAIN, |cluster, tables, rows| {
        each(&mut cluster.connect(), tables, &insert("{t}", 1, rows));
        each(&mut cluster.connect(), tables, "DELETE FROM {t} WHERE id % 2 = 0");
        each(&mut cluster.connect(), tables, &insert("{t}", rows + 1, rows + rows / 3));
        each(&mut cluster.connect(), tables, &insert("{t}", rows + rows / 3 + 1, rows + rows / 2));
    });
}

#[test]
fn a_sliding_window_with_one_connection_deleting_and_others_inserting() {
    check(&[NEVER_REFILL], PLAIN, |cluster, tables, rows| {
        let [mut deleter, mut first, mut second] = [(); 3].map(|()| cluster.connect());
        each(&mut first, tables, &insert("{t}", 1, rows));
        let half = rows / 6;
        for oldest in (0..4).map(|step| 1 + step * 2 * half) {
            let next = oldest + rows;
            thread::scope(|scope| {
                scope.spawn(|| each(&mut first, tables, &insert("{t}", next, next + half - 1)));
                scope.spawn(|| each(&mut second, tables, &insert("{t}", next + half, next + 2 * half - 1)));
                each(&mut deleter, tables, &format!("DELETE FROM {{t}} WHERE id < {oldest} + 2 * {half}"));
            });
        }
    });
}

/// The inserts that follow show whether the refill left the threshold and the pairing counters right.
#[test]
fn after_a_refill() {
    check(&["livesample.refill_threshold = 0.9"], PLAIN, |cluster, tables, rows| {
        let mut db = cluster.connect();
        let kept = rows * 2 / 3;
        each(&mut db, tables, &insert("{t}", 1 - 4 * rows, kept));
        each(&mut db, tables, "DELETE FROM {t} WHERE id < 1");
        db.wait_until(PATIENCE, "SELECT bool_and(sampled = capacity) AND sum(refills) > 0 FROM sample_status");
        each(&mut db, tables, &insert("{t}", kept + 1, rows));
    });
}

#[test]
fn inserts_updates_deletes_and_savepoints_in_one_transaction() {
    check(&[NEVER_REFILL], PLAIN, |cluster, tables, rows| {
        let mut db = cluster.connect();
        let half = rows / 2;
        each(&mut db, tables, &insert("{t}", 0, half));
        let undone = insert("{t}", rows + 1, 3 * rows);
        let kept = insert("{t}", half + 1, rows);
        let writes = format!("SAVEPOINT s; {undone}; ROLLBACK TO s; {kept}; UPDATE {{t}} SET v = 0 WHERE id % 2 = 1");
        each(&mut db, tables, &format!("BEGIN; {writes}; DELETE FROM {{t}} WHERE id = 0; COMMIT"));
    });
}

#[test]
fn a_partitioned_table_has_one_sample_of_the_whole() {
    let create = "CREATE TABLE {t} (id int, v int) PARTITION BY RANGE (id);
                  CREATE TABLE {t}_few PARTITION OF {t} FOR VALUES FROM (MINVALUE) TO ({split});
                  CREATE TABLE {t}_many PARTITION OF {t} DEFAULT";
    check(&[], create, |cluster, tables, rows| each(&mut cluster.connect(), tables, &insert("{t}", 1, rows)));
}

/// Pages hold unequal numbers of rows, and some rows are reached through a redirect or lie beside dead versions.
#[test]
fn a_draw_by_rejection_from_a_large_table() {
    let (_cluster, mut db) = server(&[]);
    create_sparse(&mut db);
    db.run("DELETE FROM t WHERE id <= 100000 AND id % 2 = 0; UPDATE t SET v = 0 WHERE id > 170000");
    db.run("VACUUM t");
    db.run("UPDATE t SET v = 1 WHERE id > 185000; SELECT setseed(0.5)");
    let mut ids = Vec::new();
    for _ in 0..40 {
        db.run("BEGIN; SELECT sample_enable('t', 100)");
        assert!(!db.status::<bool>("t", "row_count_exact"), "the table was scanned");
        ids.extend(sampled_ids(&mut db, "t"));
        db.run("ROLLBACK");
    }
    let rank = |id: i32| if id <= 100_000 { id / 2 } else { id - 50_001 } as u64;
    let sampled: Vec<u64> = ids.into_iter().map(rank).collect();
    assert_evenly_spread(&sampled, &favour_new(&mut db, "t", 4000), 150_000);
}
