//! Checking the estimates that a plan rests on, and writing what is found into its description.

use super::describe::{Description, Fetched, Place, Subject};
use super::estimate::{Estimator, QueryLevel};
use crate::pg::planner::{Level, Node};
use livesample_core::cardinality::q_error;
use livesample_core::plan::{Assumptions, Costs, Figures, Operation, Risk};
use livesample_core::tuning::planner::{
    BUDGET_PER_ITEM, MAX_EXAMINED_LEVELS, MIN_BUDGET, MIN_GROWTH, MIN_SHRINKING, OVERRUN, TOLERANCE,
};
use std::rc::Rc;

/// The steps that one query level has in a plan.
pub struct Part<'p> {
    pub level: Rc<QueryLevel<'p>>,
    pub steps: Vec<usize>,
}

/// Those that read a sampled table and have the most work, each after the ones that it reads. `levels` are of the first pass.
pub fn parts<'p>(estimator: &Rc<Estimator<'p>>, levels: &[Level<'p>], described: &Description) -> Vec<Part<'p>> {
    let mut steps = vec![Vec::new(); levels.len()];
    for (at, place) in described.places() {
        place.turn.and_then(|turn| steps.get_mut(turn)).into_iter().for_each(|steps| steps.push(at));
    }
    let work = Costs::of(&described.plan, Assumptions::WORST_CASE).work;
    let work = |turn: &usize| steps[*turn].last().map_or(0.0, |&top| work[top]);
    let mut turns: Vec<usize> = (0..levels.len()).filter(|&turn| !steps[turn].is_empty()).collect();
    turns.sort_by(|left, right| work(right).total_cmp(&work(left)));
    let is_sampled = |turn: &usize| estimator.tables.are_read_by(levels[*turn].root);
    let mut turns: Vec<usize> = turns.into_iter().filter(is_sampled).take(MAX_EXAMINED_LEVELS).collect();
    turns.sort_unstable();
    let part =
        |turn: usize| Part { level: estimator.level(levels[turn].root), steps: std::mem::take(&mut steps[turn]) };
    turns.into_iter().map(part).collect()
}

/// For PostgreSQL's plan, of which a run may have taken `loss`. Returns whether another plan could be much better.
pub fn examine<'p>(parts: &[Part<'p>], described: &mut Description<'p>, risk: Risk, loss: f64) -> bool {
    let Some(budget) = parts.first().map(|part| &part.level.budget) else { return false };
    budget.promise(risk.promised);
    budget.earn(loss);
    let items: usize = parts.iter().map(|part| part.level.root.base_rels().count()).sum();
    budget.grant(MIN_BUDGET.max(BUDGET_PER_ITEM * items.min(MAX_EXAMINED_LEVELS) as f64));
    for (done, part) in parts.iter().enumerate() {
        budget.with_share(if done + 1 < parts.len() { 0.5 } else { 1.0 }, || part.examine(described));
    }
    let costs = Costs::of(&described.plan, Assumptions::LIKELY);
    let (likely, rows) = (costs.total(), costs.rows);
    // Fewer rows leave the work much as it is, but may open a way round most of it.
    let has_shrunk = |(at, place): (usize, &Place)| {
        let now = if place.path.is_parameterized() { place.revised.unwrap_or(place.planned.0) } else { rows[at] };
        let rel = place.path.rel();
        let has_choice = match described.plan.steps[at].operation {
            Operation::Group { is_blocking, .. } => !is_blocking,
            _ => place.root.has_join() || rel.number() != 0 && place.root.is_table(rel),
        };
        described.subject(at).is_some() && has_choice && now.max(1.0) * MIN_SHRINKING <= place.planned.0
    };
    let feared = Costs::of(&described.plan, Assumptions::pessimistic(Figures::Likely)).total().max(loss);
    likely.max(feared / OVERRUN) >= MIN_GROWTH * risk.promised || described.places().any(has_shrunk)
}

impl<'p> Part<'p> {
    /// Whenever the plan turns out to have more work, there is more to spend.
    fn examine(&self, described: &mut Description<'p>) {
        let level = &self.level;
        self.note_plan(described);
        self.earn(described);
        for rel in level.root.base_rels() {
            level.revise_scans(rel);
            if q_error(level.rows(rel), rel.rows()) >= TOLERANCE {
                self.earn(described);
            }
        }
        self.find_first_rows(described);

        // The join of all tables comes first, as its walks also tell of the others, and twice, as it may turn out to earn more.
        self.apply(described);
        let mut joins = self.joins(described);
        if let Some((numbers, prior)) = joins.pop_if(|(numbers, _)| numbers.len() == level.root.base_rels().count()) {
            for figures in [Figures::Likely, Figures::Low] {
                self.earn(described);
                // Under LIMIT it is fewer rows that make more work.
                level.budget.earn(Costs::of(&described.plan, Assumptions::optimistic(figures)).total());
                level.revise_join(numbers.clone(), prior, level.budget.left() / 2.0);
            }
        }
        self.earn(described);
        level.budget.with_share(0.5, || self.check_joins(joins));
        for &at in &self.steps {
            if let Some(Subject::Groups(grouping)) = described.subject(at) {
                level.revise_groups(grouping, described.plan.steps[at].expected);
            }
        }
        self.earn(described);
    }

    /// For a plan that the second pass has made, whose joins may have had only a small share of the budget.
    pub fn examine_changed(&self, described: &mut Description<'p>) {
        self.check_joins(self.joins(described));
        self.find_first_rows(described);
        self.apply(described);
    }

    /// Tells the estimators what the plan reads anyway, and what was found of the levels below.
    fn note_plan(&self, described: &Description<'p>) {
        let rows = described.plan.rows(Assumptions::LIKELY);
        let mut planned = self.level.planned.borrow_mut();
        for (at, place) in self.steps.iter().filter_map(|&at| Some((at, described.places[at].as_ref()?))) {
            let rel = place.path.rel();
            match (place.path.node(place.root), &described.plan.steps[at].inputs[..]) {
                (Node::SeqScan, _) if place.fetched == Fetched::All => {
                    _ = planned.tested.insert(rel.number(), rel.tuples())
                }
                (Node::IndexScan(scan), _) => planned.indexes.push(scan.oid()),
                (Node::BitmapScan(scans), _) => planned.indexes.extend(scans.iter().map(|scan| scan.oid())),
                (Node::SubqueryScan(..) | Node::CteScan(_), &[input]) => {
                    rel.set_tuples(rows[input]);
                    rel.set_rows(rel.rows() * rows[at] / described.plan.steps[at].expected.max(1.0));
                }
                _ => {}
            }
        }
    }

    fn earn(&self, described: &mut Description<'p>) {
        self.apply(described);
        self.level.budget.spend(described.plan.steps.len() as f64);
        self.level.budget.earn(Costs::of(&described.plan, Assumptions::LIKELY).total());
    }

    /// Writes what has been found so far into the steps.
    pub fn apply(&self, described: &mut Description<'p>) {
        for &at in &self.steps {
            let subject = described.subject(at);
            let revision = match &subject {
                Some(Subject::Relations(numbers)) => self.level.revision(numbers),
                Some(Subject::Groups(grouping)) => self.level.groups(*grouping).map(|groups| groups.revision.clone()),
                None => None,
            };
            let (Some(revision), Some(place)) = (revision, &mut described.places[at]) else { continue };
            let step = &mut described.plan.steps[at];
            // A parent or a subquery that was not sampled itself follows its inputs, whose limits then carry over.
            let follows_inputs = place.path.rel().number() != 0 && !step.inputs.is_empty() && revision.found.is_none();
            step.found = revision.figures().filter(|_| !place.path.is_parameterized() && !follows_inputs);
            if revision.rows.is_some() || place.evidence.is_none() {
                (place.revised, place.evidence) = (revision.rows, Some(revision.evidence));
            }
        }
    }

    /// For the scans that may stop early.
    fn find_first_rows(&self, described: &mut Description<'p>) {
        for &at in &self.steps {
            if let (Operation::Scan(scan), Some(place)) =
                (&mut described.plan.steps[at].operation, &described.places[at])
                && place.fetched < Fetched::All
                && scan.is_filtered
            {
                scan.first_row = self.level.first_row(place.root, place.path);
            }
        }
    }

    /// The joins of FROM items among the steps, the largest last. Each has PostgreSQL's estimate, given its inputs' rows.
    fn joins(&self, described: &Description<'p>) -> Vec<(Vec<u32>, f64)> {
        let (plan, rows) = (&described.plan, described.plan.rows(Assumptions::LIKELY));
        let join = |&at: &usize| {
            let (step, place) = (&plan.steps[at], described.places[at].as_ref()?);
            let rel = Some(place.path.rel()).filter(|rel| rel.is_join())?;
            Some((place.root.numbers(rel), (rel.rows() * plan.grown(step, &rows) / step.expected.max(1.0)).max(1.0)))
        };
        let mut joins: Vec<_> = self.steps.iter().filter_map(join).collect();
        joins.dedup_by(|later, first| later.0 == first.0);
        joins
    }

    fn check_joins(&self, joins: Vec<(Vec<u32>, f64)>) {
        let allowance = self.level.budget.left() / joins.len() as f64;
        joins.into_iter().for_each(|(numbers, prior)| self.level.revise_join(numbers, prior, allowance));
    }
}
