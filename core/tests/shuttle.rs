//! The concurrent parts under a model checker, which may switch threads at every access to a shared word or lock.
#![cfg(feature = "shuttle")]

#[expect(dead_code, reason = "the model has more steps than these races need")]
mod model;

use Step::{Delete, Insert, Update};
use livesample_core::Tid;
use livesample_core::sample::Contents;
use livesample_core::{random, threads::Owned};
use model::{COMMIT, Connection, FAIL, Fault, REDRAW, Step, Table};
use shuttle::rand::{Rng, thread_rng};
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{Config, FailurePersistence, Runner, thread};
use std::sync::Arc;

const SCHEDULES: usize = 400;

/// Random schedules switch often. Those of probabilistic concurrency testing stall one thread for long.
fn explore(test: impl Fn() + Clone + Send + Sync + 'static) {
    let mut config = Config::new();
    config.failure_persistence = FailurePersistence::None;
    config.silence_warnings = true;
    config.stack_size = 1 << 18;
    Runner::new(RandomScheduler::new_from_seed(1, SCHEDULES), config.clone()).run(test.clone());
    Runner::new(PctScheduler::new_from_seed(1, 3, SCHEDULES), config).run(test);
}

fn committed(writes: &[Step]) -> Vec<Step> {
    [writes, &COMMIT].concat()
}

fn loaded(capacity: usize, rows: u64, fault: Option<Fault>) -> Arc<Table> {
    let table = Table::new(capacity, fault, thread_rng().r#gen());
    let load = committed(&(0..rows).map(Insert).collect::<Vec<_>>());
    Connection::new(&table, 0, thread_rng().r#gen()).run(&load, thread::yield_now);
    Arc::new(table)
}

/// Runs each script on a thread, and `beside` on this one. Returns the number of rows that are sampled in the end.
fn race(table: &Arc<Table>, scripts: Vec<Vec<Step>>, beside: impl FnOnce()) -> usize {
    let spawn = |(stripe, script): (usize, Vec<Step>)| {
        let table = Arc::clone(table);
        thread::spawn(move || Connection::new(&table, stripe, thread_rng().r#gen()).run(&script, thread::yield_now))
    };
    let threads: Vec<_> = scripts.into_iter().enumerate().map(spawn).collect();
    beside();
    threads.into_iter().for_each(|thread| thread.join().unwrap());
    table.audit().unwrap().len()
}

/// A row that nobody touches is probed while its slot is moved by `script`.
fn probe_beside(rows: u64, script: Vec<Step>) {
    explore(move || {
        let table = loaded(16, rows, None);
        let last = table.sample().view().unwrap().rows.last().unwrap().tid;
        let untouched = |step: &Step| !matches!(step, Update(id) | Delete(id) if Some(*id) == table.id(last));
        let script = script.iter().copied().filter(untouched).collect::<Vec<_>>();
        race(&table, vec![committed(&script)], || {
            for _ in 0..40 {
                assert!(table.sample().contains(last), "a probe missed");
            }
        });
    });
}

#[test]
fn a_probe_hits_while_other_slots_are_removed() {
    probe_beside(3, vec![Delete(0), Delete(1), Delete(2)]);
}

#[test]
fn a_probe_hits_while_its_neighbours_are_promoted() {
    probe_beside(2, vec![Update(0), Update(1)]);
}

#[test]
fn a_probe_hits_while_the_slots_move_and_their_memory_is_reused() {
    explore(|| {
        let tid = Tid::new(7, 7).unwrap();
        let mut rng = random::seeded(0);
        let owned = Arc::new(Owned::new(4, &mut rng));
        owned.sample().replace(&Contents { tids: vec![tid], population: 1, rows: 1, ..Contents::empty(4) }, &mut rng);
        let mover = Arc::clone(&owned);
        // The second move zeroes the memory that the first has freed.
        let mover = thread::spawn(move || assert!((2..5).all(|room| mover.sample().reserve(room))));
        for _ in 0..60 {
            assert!(owned.sample().contains(tid), "a probe missed");
        }
        mover.join().unwrap();
    });
}

fn commit_race(fault: Option<Fault>) {
    explore(move || {
        let table = loaded(4, 0, fault);
        let scripts = vec![committed(&[Insert(0), Insert(1)]), committed(&[Delete(0)]), committed(&[Update(1)])];
        assert_eq!(race(&table, scripts, || {}), 1, "a ghost, or a row lost");
    });
}

#[test]
fn a_row_may_be_changed_as_soon_as_its_commit_is_visible() {
    commit_race(None);
}

#[test]
#[should_panic(expected = "ghost")]
fn staging_after_the_commit_leaves_ghosts() {
    commit_race(Some(Fault::StagesLate));
}

#[test]
fn updates_of_one_row_follow_each_other_though_one_fails() {
    explore(|| {
        let table = loaded(2, 2, None);
        let failing = [&[Update(0), Insert(2)], &FAIL[..]].concat();
        race(&table, vec![committed(&[Update(0), Update(1)]), failing, committed(&[Update(0)])], || {});
    });
}

#[test]
fn evictions_meet_staged_changes() {
    explore(|| {
        let table = loaded(2, 2, None);
        let scripts = [&[Insert(2), Insert(3)][..], &[Update(0), Delete(1), Insert(4)], &[Insert(5), Delete(5)]];
        race(&table, scripts.map(committed).into(), || {});
    });
}

fn redraw_race(fault: Option<Fault>) {
    explore(move || {
        let table = loaded(8, 3, fault);
        let first = [committed(&[Insert(3), Update(0)]), committed(&[Delete(1), Insert(4)])].concat();
        let second = [committed(&[Update(3)]), committed(&[Update(4), Delete(2)])].concat();
        assert_eq!(race(&table, vec![first, second, REDRAW.into()], || {}), 3, "a row was lost");
    });
}

#[test]
fn a_redraw_loses_no_commit() {
    redraw_race(None);
}

#[test]
#[should_panic(expected = "ghost")]
fn a_redraw_that_is_never_settled_leaves_ghosts() {
    redraw_race(Some(Fault::NeverSettles));
}
