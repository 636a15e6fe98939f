//! Every subset of the table is equally likely, whatever the writers do.
//!
//! Each workload runs large, for Anderson-Darling, and tiny, for whole subsets; and both under threads and under a
//! seeded scheduler, which opens the windows around a commit far more often than threads do.

use crate::model::{COMMIT, Connection, FAIL, Id, REDRAW, Step, Table};
use crate::statistics::{Samples, assert_evenly_spread, assert_subsets_equally_likely, ranks};
use Step::{Delete, Insert, Update};
use livesample_core::random;
use rand::Rng;
use std::ops::Range;
use std::sync::Barrier;

type Script = Vec<Step>;
/// Phases that follow each other, each with a script for every connection.
type Workload = Vec<Vec<Script>>;

/// Workloads are written for a table that ends up with `6 * unit` rows.
#[derive(Clone, Copy)]
struct Scale {
    unit: u64,
    capacity: usize,
    trials: usize,
}

const LARGE: Scale = Scale { unit: 600, capacity: 512, trials: 24 };
const TINY: Scale = Scale { unit: 1, capacity: 3, trials: 12_000 };

impl Scale {
    fn each(self, units: Range<u64>, step: fn(Id) -> Step) -> Script {
        (units.start * self.unit..units.end * self.unit).map(step).collect()
    }

    /// Deals the writes out to `connections`, in transactions of mixed sizes that end with `ending`.
    fn spread(self, writes: Script, connections: usize, ending: [Step; 4]) -> Vec<Script> {
        let mut scripts = vec![Script::new(); connections];
        let mut rest = &writes[..];
        for (turn, size) in [1, 2, 1, 1, self.unit as usize / 4 + 1].into_iter().cycle().enumerate() {
            let Some(transaction) = rest.split_off(..size.min(rest.len())).filter(|it| !it.is_empty()) else { break };
            scripts[turn % connections].extend(transaction.iter().chain(&ending));
        }
        scripts
    }

    fn commit(self, units: Range<u64>, step: fn(Id) -> Step, connections: usize) -> Vec<Script> {
        self.spread(self.each(units, step), connections, COMMIT)
    }

    fn tables(self) -> Vec<Table> {
        (0..self.trials).map(|trial| Table::new(self.capacity, None, trial as u64)).collect()
    }
}

fn connect(table: &Table, trial: usize, phase: usize, number: usize) -> Connection<'_> {
    Connection::new(table, phase + number, (trial << 16 | phase << 8 | number) as u64)
}

fn run_on_threads(tables: &[Table], workload: &Workload) {
    for (phase, scripts) in workload.iter().enumerate() {
        let barrier = &Barrier::new(scripts.len());
        std::thread::scope(|scope| {
            for (number, script) in scripts.iter().enumerate() {
                scope.spawn(move || {
                    for (trial, table) in tables.iter().enumerate() {
                        // Left alone, the threads would drift apart and each have a table to itself.
                        if trial % (tables.len() / LARGE.trials) == 0 {
                            barrier.wait();
                        }
                        connect(table, trial, phase, number).run(script, std::thread::yield_now);
                    }
                });
            }
        });
    }
}

fn run_interleaved(tables: &[Table], workload: &Workload) {
    let mut rng = random::seeded(3);
    for (trial, table) in tables.iter().enumerate() {
        for (phase, scripts) in workload.iter().enumerate() {
            let start = |number| (connect(table, trial, phase, number), &scripts[number][..]);
            let mut running: Vec<_> = (0..scripts.len()).map(start).collect();
            while !running.is_empty() {
                let turn = rng.random_range(0..running.len());
                // Short scripts take their time, so that a redraw overlaps many commits.
                let longest = running.iter().map(|(_, script)| script.len()).max().unwrap();
                let (connection, script) = &mut running[turn];
                if script.is_empty() {
                    running.swap_remove(turn);
                } else if rng.random_range(0..longest) < script.len() && connection.step(script[0]) {
                    *script = &script[1..];
                }
            }
        }
    }
}

/// Returns the samples of the large table.
#[track_caller]
fn assert_uniform_by(workload: fn(Scale) -> Workload, read: impl Fn(Scale, usize, &Table) -> Vec<u64>) -> Samples {
    let samples = |scale: Scale, run: fn(&[Table], &Workload)| -> Samples {
        let tables = scale.tables();
        run(&tables, &workload(scale));
        tables.iter().enumerate().map(|(trial, table)| read(scale, trial, table)).collect()
    };
    let large = [run_interleaved, run_on_threads].map(|run| {
        assert_subsets_equally_likely(&samples(TINY, run), 6 * TINY.unit);
        let large = samples(LARGE, run);
        assert_evenly_spread(&large, 6 * LARGE.unit);
        large
    });
    large.concat()
}

#[track_caller]
fn assert_uniform(workload: fn(Scale) -> Workload) -> Samples {
    assert_uniform_by(workload, |scale, _, table| {
        assert_eq!(table.ids().len() as u64, 6 * scale.unit);
        ranks(&table.audit().unwrap(), &table.ids())
    })
}

/// As one transaction sees the table after its `writes`.
#[track_caller]
fn assert_own_view_uniform(workload: fn(Scale) -> Workload, writes: fn(Scale) -> Script) -> Samples {
    assert_uniform_by(workload, |scale, trial, table| {
        let mut connection = connect(table, trial, 9, 0);
        connection.run(&writes(scale), || unreachable!());
        assert_eq!(connection.ids().len() as u64, 6 * scale.unit);
        ranks(&connection.audit().unwrap(), &connection.ids())
    })
}

fn smallest(samples: &Samples) -> usize {
    samples.iter().map(Vec::len).min().unwrap()
}

#[test]
fn inserts_only() {
    let samples = assert_uniform(|scale| vec![scale.commit(0..6, Insert, 3)]);
    assert_eq!(smallest(&samples), LARGE.capacity);
}

#[test]
fn half_deleted() {
    assert_uniform(|scale| vec![scale.commit(0..12, Insert, 3), scale.commit(3..9, Delete, 3)]);
}

#[test]
fn half_deleted_and_reinserted() {
    let samples = assert_uniform(|scale| {
        vec![scale.commit(0..6, Insert, 3), scale.commit(0..3, Delete, 3), scale.commit(6..9, Insert, 3)]
    });
    assert_eq!(smallest(&samples), LARGE.capacity);
}

#[test]
fn half_deleted_and_reinserted_in_one_transaction() {
    let samples = assert_uniform(|scale| {
        let transaction = [scale.each(0..3, Delete), scale.each(6..9, Insert), COMMIT.into()].concat();
        vec![scale.commit(0..5, Insert, 3), [vec![transaction], scale.commit(5..6, Insert, 1)].concat()]
    });
    assert_eq!(smallest(&samples), LARGE.capacity);
}

#[test]
fn more_deleted_than_inserted_in_one_transaction() {
    assert_uniform(|scale| {
        let transaction = [scale.each(0..5, Delete), scale.each(8..11, Insert), COMMIT.into()].concat();
        vec![scale.commit(0..8, Insert, 3), vec![transaction]]
    });
}

#[test]
fn a_sliding_window_with_one_connection_only_deleting() {
    assert_uniform(|scale| {
        vec![scale.commit(0..6, Insert, 2), [scale.commit(0..9, Delete, 1), scale.commit(6..15, Insert, 2)].concat()]
    });
}

#[test]
fn updates_beside_inserts() {
    let samples = assert_uniform(|scale| vec![[scale.commit(0..6, Insert, 2), scale.commit(0..3, Update, 1)].concat()]);
    assert_eq!(smallest(&samples), LARGE.capacity);
}

#[test]
fn after_a_refill() {
    let samples = assert_uniform(|scale| {
        let shrink = [scale.commit(0..12, Insert, 2), scale.commit(0..8, Delete, 2)];
        shrink.into_iter().chain([vec![REDRAW.into()], scale.commit(12..14, Insert, 2)]).collect()
    });
    assert_eq!(smallest(&samples), LARGE.capacity);
}

#[test]
fn after_a_redraw_beside_writers() {
    assert_uniform(|scale| {
        let writers = [scale.commit(0..3, Delete, 1), scale.commit(6..8, Insert, 1), scale.commit(3..7, Update, 1)];
        let redraw = [writers.concat(), vec![REDRAW.into()]].concat();
        vec![scale.commit(0..6, Insert, 2), redraw, scale.commit(8..9, Insert, 1)]
    });
}

#[test]
fn after_a_redraw_within_a_commit_that_deletes_and_inserts() {
    assert_uniform(|scale| {
        let writes = [scale.each(0..3, Delete), scale.each(6..9, Insert)].concat();
        // One connection plays both parts, so that the order is certain.
        let commit = [Step::CatchUp, Step::Stage, Step::Cut, Step::Install, Step::Commit, Step::Finish];
        vec![scale.commit(0..6, Insert, 2), vec![[&writes, &commit[..], &REDRAW[2..]].concat()]]
    });
}

#[test]
fn beside_transactions_that_fail_after_staging() {
    assert_uniform(|scale| {
        let failing = [scale.each(20..23, Insert), scale.each(0..2, Delete), scale.each(2..3, Update)].concat();
        vec![scale.commit(0..3, Insert, 2), [scale.spread(failing, 2, FAIL), scale.commit(3..6, Insert, 2)].concat()]
    });
}

#[test]
fn beside_prepared_transactions() {
    assert_uniform(|scale| {
        let prepared = |writes, outcome| scale.spread(writes, 1, [Step::CatchUp, Step::Stage, outcome, Step::Resolve]);
        let committed = prepared([scale.each(4..7, Insert), scale.each(0..2, Delete)].concat(), Step::Commit);
        let aborted = prepared([scale.each(2..3, Delete), scale.each(20..22, Insert)].concat(), Step::Abort);
        vec![scale.commit(0..4, Insert, 2), [committed, aborted, scale.commit(7..8, Insert, 1)].concat()]
    });
}

/// Enough inserts that the transaction's own reservoir is pruned, inside and outside savepoints.
fn with_savepoints(scale: Scale) -> Script {
    let undone = [scale.each(20..30, Insert), scale.each(1..3, Delete), scale.each(3..4, Update)].concat();
    let kept = [scale.each(5..8, Insert), scale.each(3..4, Delete), scale.each(0..2, Update)].concat();
    let savepoint = |writes: Script, end| [vec![Step::Savepoint], writes, vec![end]].concat();
    let undone = savepoint(undone, Step::Rollback);
    let kept = savepoint(kept, Step::Release);
    [scale.each(2..5, Insert), undone, kept, scale.each(0..1, Delete)].concat()
}

#[test]
fn after_savepoints() {
    assert_uniform(|scale| vec![scale.commit(0..2, Insert, 2), vec![[with_savepoints(scale), COMMIT.into()].concat()]]);
}

#[test]
fn a_transactions_own_view_after_savepoints() {
    assert_own_view_uniform(|scale| vec![scale.commit(0..2, Insert, 2)], with_savepoints);
}

#[test]
fn a_transactions_own_view_stays_full_when_it_replaces_most_rows() {
    let samples = assert_own_view_uniform(
        |scale| vec![scale.commit(0..5, Insert, 2)],
        |scale| [scale.each(0..4, Delete), scale.each(5..10, Insert)].concat(),
    );
    assert_eq!(smallest(&samples), LARGE.capacity);
}

#[test]
fn a_transactions_own_view_of_a_shrunken_sample() {
    assert_own_view_uniform(
        |scale| vec![scale.commit(0..8, Insert, 2), scale.commit(0..2, Delete, 2)],
        |scale| [scale.each(2..5, Delete), scale.each(8..11, Insert), scale.each(5..9, Update)].concat(),
    );
}
