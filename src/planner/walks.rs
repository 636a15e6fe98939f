//! The walks for one set of relations from one start, which those of larger sets go on from.

use super::subject::{Starts, Subject};
use crate::pg::Snapshot;
use crate::walk::{Step, Walk};
use livesample_core::random::{self, Random};
use std::cell::RefCell;
use std::rc::Rc;

enum Origin {
    Table(Starts),
    Step { from: Rc<Walks>, step: RefCell<Step> },
}

pub struct Walks {
    /// The relation that they start from.
    pub start: u32,
    origin: Origin,
    /// The rows that pass the start's filter, times the share that clauses which cannot be evaluated let through.
    rows: f64,
    /// One for each walk begun so far: `None` if it has ended.
    walks: RefCell<Vec<Option<Walk>>>,
    rng: RefCell<Random>,
}

/// What some walks say of their join.
#[derive(Clone, Copy)]
pub struct Outcome {
    pub rows: f64,
    /// The relative standard error.
    pub error: f64,
    pub survivors: usize,
    pub begun: usize,
    /// The rows that one more survivor would have added.
    pub resolution: f64,
}

impl Walks {
    pub fn from_table(subject: &Subject) -> Walks {
        Walks::new(subject.rel.number(), Origin::Table(subject.starts()), subject.rows())
    }

    /// `factor` is for what the step does not see.
    pub fn extend(self: &Rc<Self>, step: Step, factor: f64) -> Walks {
        Walks::new(self.start, Origin::Step { from: self.clone(), step: step.into() }, self.rows * factor)
    }

    fn new(start: u32, origin: Origin, rows: f64) -> Walks {
        Walks { start, origin, rows, walks: RefCell::default(), rng: random::seeded(rows.to_bits()).into() }
    }

    fn starts(&self) -> &Starts {
        match &self.origin {
            Origin::Table(starts) => starts,
            Origin::Step { from, .. } => from.starts(),
        }
    }

    fn steps(&self) -> Vec<std::cell::Ref<'_, Step>> {
        match &self.origin {
            Origin::Table(_) => Vec::new(),
            Origin::Step { from, step } => from.steps().into_iter().chain([step.borrow()]).collect(),
        }
    }

    /// The pages and rows that they have read.
    pub fn work(&self) -> usize {
        self.steps().iter().map(|step| step.work).sum::<f64>() as usize + self.first().walks.borrow().len()
    }

    fn first(&self) -> &Walks {
        if let Origin::Step { from, .. } = &self.origin { from.first() } else { self }
    }

    /// About `wanted` walks, such that each start is used equally often. May raise an error.
    pub fn run(&self, wanted: usize) {
        let starts = self.starts().rows.len();
        if starts > 0 {
            self.run_to(if wanted <= starts {
                wanted
            } else if self.walks.borrow().len() < starts {
                starts
            } else {
                wanted.next_multiple_of(starts)
            });
        }
    }

    fn run_to(&self, count: usize) {
        let (mut walks, snapshot) = (self.walks.borrow_mut(), Snapshot::newest());
        match &self.origin {
            Origin::Table(Starts { rows, .. }) => {
                for number in walks.len()..count {
                    let (member, tid) = &rows[number % rows.len()];
                    let again = walks.get(number % rows.len()).cloned();
                    walks.push(again.unwrap_or_else(|| member.fetch(*tid, &snapshot).map(|row| Walk::start(row, 1.0))));
                }
            }
            Origin::Step { from, step } => {
                from.run_to(count);
                let (before, mut step, mut rng) = (from.walks.borrow(), step.borrow_mut(), self.rng.borrow_mut());
                let done = walks.len().min(count);
                walks.extend(before[done..count].iter().map(|walk| step.take(walk.as_ref()?, &snapshot, &mut rng)));
            }
        }
    }

    pub fn for_each(&self, visit: impl FnMut(&Walk)) {
        self.walks.borrow().iter().flatten().for_each(visit);
    }

    /// Whether no two set out from the same row.
    pub fn are_independent(&self) -> bool {
        self.walks.borrow().len() <= self.starts().rows.len()
    }

    /// Whether more walks would only repeat these.
    pub fn are_exhausted(&self) -> bool {
        self.walks.borrow().len() >= self.starts().rows.len() && self.steps().iter().all(|step| !step.guessed)
    }

    pub fn outcome(&self) -> Outcome {
        let (walks, starts) = (self.walks.borrow(), self.starts());
        let (begun, distinct) = (walks.len(), walks.len().min(starts.rows.len()));
        let weights = || walks.iter().flatten().map(|walk| walk.weight);
        let (sum, squares, survivors) =
            (weights().sum::<f64>(), weights().map(|weight| weight * weight).sum::<f64>(), weights().count());
        let all_starts = starts.complete && distinct == starts.rows.len();
        let error = if all_starts && self.are_exhausted() {
            0.0
        } else if survivors == 0 {
            f64::INFINITY
        } else {
            // Walks from the same row differ only by their guesses. To the variance seen comes that of what is too rare to
            // have been seen.
            let independent = if all_starts { begun } else { distinct } as f64;
            let spread = squares * begun as f64 / (sum * sum) - 1.0;
            ((spread.max(0.0) + 0.25 * begun as f64 / survivors as f64) / independent).sqrt()
        };
        let reached = match &self.origin {
            Origin::Table(_) => 1.0,
            Origin::Step { from, step } => {
                let before: Vec<f64> = from.walks.borrow().iter().flatten().map(|walk| walk.weight).collect();
                step.borrow().least_weight()
                    * if before.is_empty() { 1.0 } else { before.iter().sum::<f64>() / before.len() as f64 }
            }
        };
        let per_walk = self.rows / begun.max(1) as f64;
        Outcome {
            rows: per_walk * sum,
            error,
            survivors,
            begun,
            resolution: self.rows / distinct.max(1) as f64 * reached,
        }
    }
}
