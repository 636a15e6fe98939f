//! One order in which to walk through a query's tables, and trials along it.

use super::blocks::Blocks;
use super::ripple::{FIRST_PAGES, Ripple};
use super::start::{Start, Started};
use super::tally::Tally;
use super::wander::Context;
use crate::pg::expr::Expr;
use crate::pg::program::Program;
use crate::pg::{entry, server};
use crate::walk::{Access, Member, Step, Walk};
use livesample_core::estimate::{Draws, Occupancy};
use livesample_core::tuning::estimate::MAX_BYTES;
use std::rc::Rc;

/// A trial that has branched into so many walks takes each of them on singly.
const WIDEST: usize = 128;

pub struct Route<'s> {
    start: Start<'s>,
    filter: Program<'s>,
    legs: Vec<(Step<'s>, Option<Ripple<'s>>)>,
    start_work: f64,
    occupancy: Occupancy,
    /// The sum of the weights that walks have started with, and how many have.
    started: (f64, f64),
    /// The work when the ripples last grew.
    grown_at: f64,
    /// The trials that have found a row.
    pub hits: u64,
}

/// The clauses that can be checked once `table` follows the visited ones, and not before.
pub fn clauses_for<'s>(clauses: &[Expr<'s>], table: u32, visited: &[u32]) -> Vec<Expr<'s>> {
    let is_due = |clause: &Expr| {
        let tables: Vec<u32> = clause.vars().iter().map(|var| var.relation).collect();
        (visited.is_empty() || tables.contains(&table)) && tables.iter().all(|it| *it == table || visited.contains(it))
    };
    clauses.iter().copied().filter(is_due).collect()
}

/// A way into each member by what the walk has found so far.
fn by_index<'s>(table: &Blocks, clauses: &[Expr<'s>]) -> Option<Vec<Access<'s>>> {
    let keyed = |member: &Rc<Member>| Access::by_index(member, clauses).into_iter().find(Access::is_keyed);
    table.members.iter().map(keyed).collect()
}

impl<'s> Route<'s> {
    /// From `tables[first]` on, the next is always one that is joined to those before: one that is small or has an index
    /// for that if possible. Among those, one with a single match comes first, as a walk that has branched would look it
    /// up in each branch; and then one whose filter may end the walk early.
    pub fn new(context: &mut Context<'s>, tables: &[Rc<Blocks>], first: usize, start: Start<'s>) -> Self {
        let all = &context.clauses;
        let (mut rest, mut legs) = (tables.to_vec(), Vec::new());
        let mut visited = vec![rest.remove(first).number];
        let filter = Program::qual(&clauses_for(all, visited[0], &[]));
        loop {
            let options = rest.iter().enumerate().map(|(at, table)| {
                let (on, own) = (clauses_for(all, table.number, &visited), clauses_for(all, table.number, &[]));
                let is_joined = on.iter().any(|clause| clause.vars().iter().any(|var| var.relation != table.number));
                let indexed = (is_joined && table.count() > 1).then(|| by_index(table, &on)).flatten();
                let is_quick = indexed.is_some() || table.count() <= FIRST_PAGES;
                let fans_out = indexed.iter().flatten().any(Access::fans_out);
                ((!is_joined, !is_quick, fans_out, own.is_empty(), table.count()), at, on, own, indexed)
            });
            let Some((_, at, on, own, indexed)) = options.min_by_key(|option| option.0) else { break };
            let table = rest.remove(at);
            let mut ripple = indexed.is_none().then(|| Ripple::new(&table, &own));
            let hashed = || table.members.iter().map(|member| Access::hashed(member, &on)).collect();
            let mut step = Step::inner(indexed.unwrap_or_else(hashed), &on);
            if let Some(ripple) = &mut ripple {
                ripple.grow(step.accesses(), &context.snapshot, &mut context.rng, || false);
            }
            legs.push((step, ripple));
            visited.push(table.number);
        }
        Route {
            start,
            filter,
            legs,
            start_work: 0.0,
            occupancy: Occupancy::default(),
            started: (0.0, 0.0),
            grown_at: 0.0,
            hits: 0,
        }
    }

    fn ripples(&self) -> impl Iterator<Item = &Ripple<'s>> {
        self.legs.iter().filter_map(|(_, ripple)| ripple.as_ref().filter(|ripple| ripple.is_partial()))
    }

    /// Whether some table is only seen in part.
    pub fn is_ripple(&self) -> bool {
        self.ripples().next().is_some()
    }

    /// How the tally's trials were drawn, and then those tables' pages.
    pub fn draws(&self, tally: &Tally) -> Vec<Draws> {
        let trials = Draws { occupancy: self.occupancy.mean(), ..Draws::independent(tally.trials) };
        std::iter::once(trials).chain(self.ripples().map(Ripple::draws)).collect()
    }

    /// That of the trials.
    fn walking(&self) -> f64 {
        self.start_work + self.legs.iter().map(|(step, _)| step.work).sum::<f64>()
    }

    pub fn work(&self) -> f64 {
        self.walking() + self.legs.iter().flat_map(|(_, ripple)| ripple).map(|ripple| ripple.work).sum::<f64>()
    }

    /// Adds one trial to the tally, and returns the rows of the join that it found.
    pub fn trial(&mut self, context: &mut Context, tally: &mut Tally) -> Vec<Walk> {
        entry::check_for_interrupts();
        let Started { mut walks, work, occupancy } =
            self.start.draw(&mut self.filter, &context.snapshot, &mut context.rng);
        self.occupancy.note(occupancy);
        self.start_work += work;
        walks.iter().for_each(|walk| self.started = (self.started.0 + walk.weight, self.started.1 + 1.0));
        for (step, _) in &mut self.legs {
            let wide = walks.len() < WIDEST;
            for walk in std::mem::take(&mut walks) {
                step.branch(&walk, wide, &context.snapshot, &mut context.rng, &mut walks);
            }
        }
        for walk in &walks {
            context.add(tally, walk, self.ripples().map(|ripple| ripple.unit(walk)));
        }
        tally.trials += 1;
        self.hits += u64::from(!walks.is_empty());
        walks
    }

    /// Runs trials until its work has come to so much, or time or memory is used up. There is always one.
    pub fn run(&mut self, context: &mut Context, tally: &mut Tally, work: f64) {
        let before = self.walking();
        // A ripple that has just grown may have used up what was meant for the walks.
        let least = if tally.trials == 0 { self.ripples().map(|ripple| ripple.work).sum() } else { 0.0 };
        loop {
            self.trial(context, tally);
            let is_done = self.work() >= work && self.walking() - before >= least;
            if is_done || tally.bytes() > MAX_BYTES || context.is_late() {
                break;
            }
        }
    }

    /// Doubles the ripples if it is their turn. The trials so far are then of no more use.
    pub fn grow(&mut self, context: &mut Context) -> bool {
        let built: f64 = self.ripples().map(|ripple| ripple.work).sum();
        if !self.ripples().any(Ripple::can_grow) || self.walking() - self.grown_at < built {
            return false;
        }
        let is_late = || server::now() >= context.job.goal.deadline;
        for (step, ripple) in &mut self.legs {
            if let Some(ripple) = ripple.as_mut().filter(|ripple| ripple.can_grow()) {
                ripple.grow(step.accesses(), &context.snapshot, &mut context.rng, is_late);
            }
        }
        self.grown_at = self.walking();
        true
    }

    /// About the weight that a row of the join would have had, had this route found it.
    pub fn weight_of(&mut self, walk: &Walk, context: &mut Context) -> f64 {
        let start = self.started.0 / self.started.1.max(1.0);
        self.legs.iter_mut().fold(start, |weight, (step, _)| weight * step.spread(walk, &mut context.rng))
    }
}
