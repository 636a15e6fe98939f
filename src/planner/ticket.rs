//! What travels with a plan into the executor, for its runs to be judged by.

use super::candidate::{Ground, Stock};
use super::check::Checked;
use super::trial::Draw;
use crate::pg::planner::Plan;
use bitflags::bitflags;
use bytemuck::{Pod, Zeroable};
use livesample_core::history::{Baseline, Identifier};
use livesample_core::plan::Promise;
use livesample_core::policy::record::Experience;
use std::time::Duration;

/// A part that does not apply is zero.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Ticket {
    pub query: u64,
    /// The shapes of PostgreSQL's plan and of another, and the [`Promise`] of each. A cure has its mark as the first.
    pub plans: [u64; 2],
    pub promises: [f32; 2],
    /// The two figures of a [`Baseline::Model`], or the one of a [`Baseline::Run`].
    baseline: [f32; 2],
    /// The key and the version of its lesson, its constants, and the work that its runs are held against.
    pub lesson: u32,
    pub version: u32,
    pub constants: u32,
    pub forecast: f32,
    /// The work of one pass of the planner.
    pub pass: f32,
    /// The seconds that it took to make a changed plan from remembered corrections, as each such plan will.
    pub replanning: f32,
    /// In a trial, the seconds that planning took.
    planning: f32,
    /// The leader of a parallel plan stands for its workers, whose time it does not see.
    workers: u8,
    /// The way in which a cure was planned.
    pub way: u8,
    flags: Flags,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct Flags(u16);

bitflags! {
    impl Flags: u16 {
        const IS_QUERY_ID = 1;
        /// The plan is not PostgreSQL's, but one from the samples or a cure.
        const IS_CHANGED = 1 << 1;
        const IS_CURE = 1 << 2;
        const HAS_UNKNOWNS = 1 << 3;
        const IS_GENERIC = 1 << 4;
        const IS_ON_TRIAL = 1 << 5;
    }
}

impl Ticket {
    /// For the plan that a check has led to, or with `is_stock` for PostgreSQL's in its place.
    pub fn new(
        query: Identifier,
        stock: &Stock,
        checked: &Checked,
        experience: &Experience,
        is_stock: bool,
        draw: Option<Draw>,
    ) -> Ticket {
        let recipe = checked.other.as_ref().map(|(_, recipe)| recipe);
        let (mut flags, promises, forecast) = match recipe.map(|recipe| recipe.ground) {
            Some(Ground::Samples(Promise { stock, changed })) if is_stock => {
                // A run that the trial has drawn says nothing of the plan that the statement usually gets.
                (Flags::empty(), [stock, changed], checked.forecast.filter(|_| draw.is_none()))
            }
            Some(Ground::Samples(Promise { stock, changed })) => {
                (Flags::IS_CHANGED, [stock, changed], Some(changed as f32))
            }
            Some(Ground::SlowRun { .. }) if is_stock => (Flags::empty(), [0.0; 2], None),
            Some(Ground::SlowRun { work, .. }) => (Flags::IS_CURE, [work, 0.0], checked.forecast),
            Some(Ground::Jit) | None => (Flags::empty(), [0.0; 2], checked.forecast),
        };
        flags.set(Flags::IS_QUERY_ID, matches!(query, Identifier::QueryId(_)));
        flags.set(Flags::HAS_UNKNOWNS, experience.has_unknowns());
        flags.set(Flags::IS_GENERIC, experience.is_generic);
        flags.set(Flags::IS_ON_TRIAL, draw.is_some());
        Ticket {
            query: match query {
                Identifier::QueryId(id) => id as u64,
                Identifier::Fingerprint(form) => form,
            },
            plans: [stock.described.plan.shape(), recipe.map_or(0, |recipe| recipe.shape)],
            promises: promises.map(|work| work as f32),
            baseline: match recipe.and_then(|recipe| recipe.baseline) {
                Some(Baseline::Model { stock, changed }) => [stock as f32, changed as f32],
                Some(Baseline::Run(slow)) => [slow as f32, 0.0],
                None => [0.0; 2],
            },
            lesson: experience.key,
            version: experience.version(),
            constants: experience.constants,
            forecast: forecast.unwrap_or(0.0),
            pass: stock.timed_planning() as f32,
            replanning: if is_stock { 0.0 } else { checked.replanning.as_secs_f32() },
            planning: draw.map_or(0.0, |draw| draw.planning.as_secs_f32()),
            workers: recipe.filter(|_| !is_stock).map_or(stock.described.workers, |recipe| recipe.workers),
            way: recipe.map_or(0, |recipe| recipe.method.switches.bits()),
            flags,
        }
    }

    pub fn attach(self, plan: &mut Plan) {
        plan.time_runs(self.query as u32, bytemuck::cast(self));
    }

    pub fn has(&self, flag: Flags) -> bool {
        self.flags.contains(flag)
    }

    pub fn is_stock(&self) -> bool {
        !self.flags.intersects(Flags::IS_CHANGED | Flags::IS_CURE)
    }

    pub fn identifier(&self) -> Identifier {
        if self.has(Flags::IS_QUERY_ID) {
            Identifier::QueryId(self.query as i64)
        } else {
            Identifier::Fingerprint(self.query)
        }
    }

    pub fn processes(&self) -> f64 {
        f64::from(self.workers) + 1.0
    }

    pub fn baseline(&self) -> Option<Baseline> {
        match self.baseline.map(f64::from) {
            [0.0, _] => None,
            [slow, 0.0] => Some(Baseline::Run(slow)),
            [stock, changed] => Some(Baseline::Model { stock, changed }),
        }
    }

    pub fn draw(&self) -> Option<Draw> {
        let draw = || Draw { has_samples: !self.is_stock(), planning: Duration::from_secs_f32(self.planning) };
        self.has(Flags::IS_ON_TRIAL).then(draw)
    }
}
