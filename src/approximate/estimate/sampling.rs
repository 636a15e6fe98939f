//! Choosing among the live sample, [random pages](super::pages) and [random walks](super::wander).
//!
//! Pages come before walks, as the executor reads a page's rows for less than a walk takes to find one. Walks are for where
//! even a few pages cost much, or yield few rows.

use super::Job;
use super::answer::Answer;
use super::blocks::Blocks;
use super::pages::PageSampling;
use super::wander::Context;
use crate::error::Result;
use crate::pg::{server, subtransaction};
use livesample_core::random;
use livesample_core::tuning::estimate::{MAX_FIRST_ROUND_SHARE, MAX_REMAINING_SHARE, MIN_SPARSE_WORK};
use rand::Rng;
use std::rc::Rc;

pub struct Sampling<'q> {
    job: &'q Job<'q>,
    pages: PageSampling<'q>,
    /// `None` where walks do not apply, or have failed.
    walks: Option<(Context<'q>, Vec<Rc<Blocks>>)>,
    /// The best answer of the live sample and the walks.
    by_rows: Option<Answer>,
}

impl<'q> Sampling<'q> {
    /// `None` if a driving table has no page.
    pub fn new(job: &'q Job<'q>) -> Result<Option<Self>> {
        let mut rng = random::seeded(server::session_seed());
        let Some(pages) = PageSampling::new(job, &mut rng)? else { return Ok(None) };
        let context = Context::new(job, random::seeded(rng.random()));
        let mut walks = context.and_then(|context| context.open_tables().map(|tables| (context, tables)));
        let by_rows = walks.as_mut().and_then(|(context, tables)| context.answer_by_live_sample(tables));
        Ok(Some(Sampling { job, pages, walks, by_rows }))
    }

    /// Draws until the goal is met, time or memory is used up, or the exact answer is nearer.
    pub fn run(&mut self) {
        let Sampling { job, pages, walks, by_rows } = self;
        let may_stop = |answer: &Option<Answer>| answer.as_ref().is_some_and(|answer| job.may_stop_at(answer));
        if may_stop(by_rows) {
            return;
        }
        let exact_work = job.exact_work.get();
        let first = (!pages.has_begun()).then(|| pages.first_round());
        if let Some(first) = first.as_ref().filter(|first| first.work <= MAX_FIRST_ROUND_SHARE * exact_work) {
            pages.run(first, walks.is_some().then(|| job.after_share(0.5)));
        }
        let mut has_walked = false;
        if let Some((context, tables)) = walks
            && !pages.may_stop()
            && (!pages.has_begun() || pages.work_per_row() > MIN_SPARSE_WORK * tables.len() as f64)
        {
            context.rival_work = if pages.has_begun() { exact_work.min(pages.remaining_work()) } else { exact_work };
            // The query's own plan may never try a condition on the rows that it fails on.
            match subtransaction::unless_it_fails(|| context.refine(tables)) {
                Some(walked) => {
                    has_walked = walked.is_some();
                    *by_rows = job.better(by_rows.take(), walked);
                }
                None => *walks = None,
            }
            if may_stop(by_rows) {
                return;
            }
        }
        let is_only_hope = !has_walked && !job.has_time_for_exact() && !pages.has_begun();
        if let Some(first) = first.filter(|first| is_only_hope && first.work <= MAX_REMAINING_SHARE * exact_work) {
            pages.run(&first, None);
        }
        pages.refine();
    }

    pub fn answer(&self) -> Option<&Answer> {
        self.job.better(self.by_rows.as_ref(), self.pages.answer.as_ref())
    }

    pub fn into_answer(self) -> Option<Answer> {
        self.job.better(self.by_rows, self.pages.answer)
    }
}
