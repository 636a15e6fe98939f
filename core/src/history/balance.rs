//! The time that changed plans have saved or lost against PostgreSQL's.
//!
//! A run has only one of the two plans. The other's time is *measured* if that plan has run for the same statement, and is
//! otherwise *inferred* from the cost model. One statement covers cheap and dear constants, so runs are compared in proportion
//! to what the model gives PostgreSQL's plan for each.

use crate::tuning::Micros;
use crate::tuning::planner::OVERRUN;
use serde::{Deserialize, Serialize};

/// What a run is held against.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Baseline {
    /// The slow run that it is a cure for.
    Run(f64),
    /// What the cost model gives the two plans.
    Model { stock: f64, changed: f64 },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Side {
    time: f64,
    /// What the model gives PostgreSQL's plan for the same runs.
    weight: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Balance {
    /// The runs that had two plans to choose from, by which they got.
    stock: Side,
    changed: Side,
    /// What PostgreSQL's plan is inferred to take for the runs of the other.
    inferred: f64,
    /// What cures have taken less than their slow runs.
    cured: f64,
}

impl Balance {
    pub fn note_run(&mut self, baseline: Baseline, is_changed: bool, time: f64) {
        match baseline {
            Baseline::Run(slow) => self.cured += if is_changed { slow - time } else { 0.0 },
            Baseline::Model { stock, changed } => {
                let side = if is_changed { &mut self.changed } else { &mut self.stock };
                (side.time, side.weight) = (side.time + time, side.weight + stock);
                self.inferred += if is_changed { inferred(stock, changed, time) } else { 0.0 };
            }
        }
    }

    pub fn savings(&self) -> Savings {
        let Balance { stock, changed, inferred, cured } = *self;
        let [measured, inferred] = match stock.weight > 0.0 {
            true => [cured + stock.time / stock.weight * changed.weight - changed.time, 0.0],
            false => [cured, inferred - changed.time],
        };
        let [saved, lost] = [1.0, -1.0]
            .map(|sign| [measured, inferred].map(|gain: f64| if sign * gain > 0.0 { gain.abs() } else { 0.0 }));
        Savings { saved, lost, ..Savings::default() }
    }
}

/// A run that was quicker than the model has it, as one that is stopped early is, would have been so under either plan. What a
/// slower one took beyond that is put down to steps that both plans have, until it has overrun.
fn inferred(stock: f64, changed: f64, time: f64) -> f64 {
    if time < changed { time * stock / changed } else { stock + time.min(OVERRUN * changed) - changed }
}

/// Of a statement or a database.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Savings {
    pub since: Micros,
    /// What is measured, and what is inferred.
    pub saved: [f64; 2],
    pub lost: [f64; 2],
    pub check_time: f64,
}

impl Savings {
    pub fn and(self, other: Savings) -> Savings {
        let sum = |left: [f64; 2], right: [f64; 2]| [left[0] + right[0], left[1] + right[1]];
        Savings {
            since: self.since.min(other.since),
            saved: sum(self.saved, other.saved),
            lost: sum(self.lost, other.lost),
            check_time: self.check_time + other.check_time,
        }
    }

    pub fn net(&self) -> f64 {
        self.saved.iter().sum::<f64>() - self.lost.iter().sum::<f64>() - self.check_time
    }
}
