//! One transaction's writes: savepoints and replacements against a stack of copies, and the memory that they take.

use crate::statistics::{assert_subsets_equally_likely, ranks};
use livesample_core::random::{self, Random};
use livesample_core::sample::{Contents, SampledRow};
use livesample_core::writes::Depth;
use livesample_core::{Tid, Writes};
use rand::Rng;

const COMMITTED: u32 = 6;

fn tid(row: u32) -> Tid {
    Tid::new(row, 1).unwrap()
}

/// A transaction on a table of [`COMMITTED`] rows.
struct Transaction {
    writes: Writes,
    sampled: Vec<Tid>,
    /// The table at each depth: each row's TID, and whether this transaction wrote it.
    tables: Vec<Vec<(Tid, bool)>>,
    next: u32,
}

impl Transaction {
    fn new(capacity: usize, rng: &mut Random) -> Transaction {
        let mut sampled: Vec<Tid> = (0..COMMITTED).map(tid).collect();
        let tables = vec![sampled.iter().map(|&tid| (tid, false)).collect()];
        random::thin(&mut sampled, capacity, rng);
        Transaction { writes: Writes::new(capacity), sampled, tables, next: COMMITTED }
    }

    fn rows(&self) -> Vec<Tid> {
        let mut rows: Vec<Tid> = self.tables.last().unwrap().iter().map(|row| row.0).collect();
        rows.sort();
        rows
    }

    /// The step is drawn from `script`, and all that the sampler draws from `rng`.
    fn step(&mut self, script: &mut Random, rng: &mut Random, rollback: fn(&mut Writes, Depth, &mut Random)) {
        let depth = self.tables.len() as Depth;
        let writes = &mut self.writes;
        let new = tid(self.next);
        let table = self.tables.last_mut().unwrap();
        let choice = script.random_range(0..40);
        let at = script.random_range(0..table.len().max(1));
        let sampled = |tid| self.sampled.contains(&tid);
        self.next += 1;
        if choice < 28 {
            writes.savepoint(depth);
        }
        match (choice, table.get(at).copied()) {
            (0..8, Some((old, own))) => {
                table[at] = (new, true);
                writes.update(old, new, own, sampled);
            }
            (8..14, Some((old, own))) => {
                table.remove(at);
                writes.delete(old, own, sampled);
            }
            (0..26, _) => {
                table.push((new, true));
                writes.insert(new, rng);
            }
            (26, _) => {
                table.clear();
                writes.replace(depth, &Contents::empty(writes.capacity()), rng);
            }
            (27, _) => {
                let mut tids: Vec<Tid> = table.iter().map(|row| row.0).collect();
                let rows = table.len() as u64;
                random::thin(&mut tids, writes.capacity(), rng);
                writes.replace(
                    depth,
                    &Contents { tids, population: rows, rows, ..Contents::empty(writes.capacity()) },
                    rng,
                );
            }
            (28..31, _) if depth > 1 => {
                self.tables.remove(depth as usize - 2);
                writes.release(depth);
            }
            (31..34, _) if depth > 1 => {
                self.tables.pop();
                rollback(writes, depth, rng);
            }
            _ => {
                let copy = table.clone();
                self.tables.push(copy);
            }
        }
    }

    fn view(&self, rng: &mut Random) -> Vec<Tid> {
        let sampled = self.sampled.iter().map(|&tid| SampledRow::private(tid, 0)).collect();
        let mut tids: Vec<Tid> =
            self.writes.apply(sampled, COMMITTED.into(), 0, rng).iter().map(|row| row.tid).collect();
        tids.sort();
        tids
    }
}

fn follows_the_model(seed: u64, rollback: fn(&mut Writes, Depth, &mut Random)) -> bool {
    let mut script = random::seeded(seed);
    let mut rng = random::seeded(!seed);
    let capacity = [1, 3, 500][seed as usize % 3];
    let mut transaction = Transaction::new(capacity, &mut rng);
    (0..150).all(|_| {
        transaction.step(&mut script, &mut rng, rollback);
        let rows = transaction.rows();
        let view = transaction.view(&mut rng);
        transaction.writes.rows(COMMITTED.into()) == rows.len() as u64
            && view.is_sorted_by(|left, right| left < right)
            && if capacity == 500 { view == rows } else { view.iter().all(|tid| rows.contains(tid)) }
    })
}

#[test]
fn random_savepoints_and_replacements_follow_the_model() {
    assert_eq!((0..1500).find(|&seed| !follows_the_model(seed, Writes::rollback)), None);
}

#[test]
fn a_rollback_that_releases_instead_is_noticed() {
    assert!(!(0..10).all(|seed| follows_the_model(seed, |writes, depth, _| writes.release(depth))));
}

#[test]
fn the_view_is_uniform_after_each_of_some_random_transactions() {
    let mut rng = random::seeded(1);
    let mut run = |seed| {
        let mut script = random::seeded(seed);
        let mut transaction = Transaction::new(3, &mut rng);
        (0..30).for_each(|_| transaction.step(&mut script, &mut rng, Writes::rollback));
        (transaction.view(&mut rng), transaction.rows())
    };
    let seeds: Vec<u64> = (0..).filter(|&seed| run(seed).1.len() == 6).take(8).collect();
    for seed in seeds {
        assert_subsets_equally_likely(
            &(0..10_000).map(|_| run(seed)).map(|(view, rows)| ranks(&view, &rows)).collect(),
            6,
        );
    }
}
