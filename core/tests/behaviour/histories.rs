//! Random histories of several connections, audited against the model whenever nobody is committing.

use crate::model::{COMMIT, Connection, FAIL, Fault, Id, REDRAW, Step, Table};
use livesample_core::random::{self, Random};
use rand::Rng;
use rand::seq::IndexedRandom;
use std::collections::VecDeque;

const WRITERS: usize = 4;
const ROUNDS: usize = 12;
const STEPS_A_ROUND: usize = 120;

#[derive(Clone, Copy)]
struct Mix {
    capacity: usize,
    redraws: bool,
    fault: Option<Fault>,
}

struct History<'a> {
    mix: Mix,
    rng: Random,
    /// Each with the steps that it is bound to take next. The last one only redraws.
    connections: Vec<(Connection<'a>, VecDeque<Step>)>,
    next_id: Id,
}

impl History<'_> {
    fn choose(&mut self, number: usize) -> Vec<Step> {
        let connection = &self.connections[number].0;
        let rng = &mut self.rng;
        if number == WRITERS {
            return if self.mix.redraws && rng.random_ratio(1, 4) { REDRAW.into() } else { Vec::new() };
        }
        let ids = connection.ids();
        let nested = connection.depth() > 1;
        let target = ids.choose(rng).copied();
        let mut ending = match (rng.random_range(0..20), target) {
            (0..5, Some(id)) => return vec![Step::Update(id)],
            (5..9, Some(id)) if ids.len() > 6 => return vec![Step::Delete(id)],
            (9..11, _) => return vec![Step::Savepoint],
            (11..16, _) if nested => return vec![*[Step::Release, Step::Rollback].choose(rng).unwrap()],
            (11..15, _) => COMMIT,
            (15, _) => FAIL,
            _ => {
                self.next_id += 1;
                return vec![Step::Insert(self.next_id)];
            }
        };
        if rng.random_ratio(1, 4) {
            ending[3] = Step::Resolve;
        }
        ending.into()
    }

    fn advance(&mut self, number: usize) {
        let (connection, steps) = &mut self.connections[number];
        let Some(&step) = steps.front() else { return };
        // A write to a locked row is given up, as waiting could deadlock.
        if connection.step(step) || number < WRITERS {
            steps.pop_front();
        }
    }

    fn round(&mut self) {
        // One connection is slow, so that much happens within its commit.
        let slow = self.rng.random_range(0..=WRITERS);
        for _ in 0..STEPS_A_ROUND {
            let number = self.rng.random_range(0..=WRITERS);
            if self.connections[number].1.is_empty() {
                self.connections[number].1 = self.choose(number).into();
            } else if number == slow && self.rng.random_ratio(7, 8) {
                continue;
            }
            self.advance(number);
        }
        while self.connections.iter().any(|(_, steps)| !steps.is_empty()) {
            let number = self.rng.random_range(0..=WRITERS);
            self.advance(number);
        }
    }
}

/// Returns how many rows the last sample lacks of the table.
fn check(mix: Mix, seed: u64) -> Result<usize, String> {
    let table = Table::new(mix.capacity, mix.fault, seed);
    let connect = |number| (Connection::new(&table, number, seed << 8 | number as u64), VecDeque::new());
    let mut history =
        History { mix, rng: random::seeded(seed << 32), connections: (0..=WRITERS).map(connect).collect(), next_id: 0 };
    for _ in 0..ROUNDS {
        history.round();
        table.audit()?;
        for (connection, _) in &mut history.connections {
            connection.audit()?;
        }
    }
    let missing = table.ids().len() - table.audit()?.len();
    table.sample().close();
    match table.owned.arena().used_bytes() {
        0 => Ok(missing),
        bytes => Err(format!("{bytes} bytes leaked")),
    }
}

fn check_all(redraws: bool, fault: Option<Fault>) -> Result<(), String> {
    for seed in 0..1200 {
        let capacity = [1, 2, 5, 9, 20][seed as usize % 5];
        check(Mix { capacity, redraws, fault }, seed).map_err(|error| format!("seed {seed}: {error}"))?;
    }
    Ok(())
}

#[test]
fn savepoints_failures_and_reused_tids_leave_only_live_rows() {
    check_all(false, None).unwrap();
}

#[test]
fn so_do_redraws_among_them() {
    check_all(true, None).unwrap();
}

#[test]
fn a_table_below_the_capacity_is_sampled_whole() {
    for seed in 0..600 {
        assert_eq!(check(Mix { capacity: 1000, redraws: seed % 2 == 0, fault: None }, seed), Ok(0), "seed {seed}");
    }
}

#[test]
fn every_breach_of_the_protocol_is_noticed() {
    for fault in [Fault::StagesLate, Fault::NeverSettles, Fault::KeepsRolledBack] {
        assert!(check_all(fault == Fault::NeverSettles, Some(fault)).is_err(), "{fault:?}");
    }
}
