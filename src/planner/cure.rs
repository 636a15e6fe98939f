//! Looking for a plan that does without a kind of step which a slow one has.

use super::candidate::{Candidate, Method, Stock};
use super::describe::Description;
use super::estimate::Estimator;
use super::replan::Corrections;
use crate::pg::planner::Node;
use crate::pg::planner::switches::Switches;
use livesample_core::plan::{self, Operation};
use livesample_core::policy::lesson::Mark;
use std::rc::Rc;

/// The likeliest first. With none off, the corrected estimates alone may give a plan that was not thought better before.
const WAYS: [Switches; 7] = [
    Switches::empty(),
    Switches::NESTED_LOOP,
    Switches::INDEX_SCAN,
    Switches::SEQ_SCAN,
    Switches::SORT,
    Switches::OTHER_JOINS,
    Switches::NESTED_LOOP.union(Switches::INDEX_SCAN),
];

/// For EXPLAIN's note.
const NAMES: [(Switches, &str); 6] = [
    (Switches::NESTED_LOOP, "without nested loops"),
    (Switches::OTHER_JOINS, "without hash and merge joins"),
    (Switches::SEQ_SCAN, "without sequential scans"),
    (Switches::INDEX_SCAN, "without index scans"),
    (Switches::SORT, "without sorts"),
    (Switches::SEEKS, "for pages in memory"),
];

pub fn names(switches: Switches) -> Vec<&'static str> {
    NAMES.into_iter().filter(|&(switch, _)| switches.contains(switch)).map(|(_, name)| name).collect()
}

/// The ways of planning that could change a slow plan. One that has kept its promise only refutes the price of a seek, which
/// matters where there is an index.
pub fn ways(stock: &Stock, slow: &Description, mark: Mark) -> impl Iterator<Item = Switches> + use<> {
    let steps = (0..slow.plan.steps.len()).filter(|_| mark.is_overrun);
    let suspects: Switches = steps.filter_map(|at| switch_of(slow, at)).collect();
    let has_index = stock.planned.levels.iter().any(|level| level.root.rels().any(|rel| rel.index_count() > 0));
    let seeks = if mark.is_in_memory && has_index { Switches::SEEKS } else { Switches::empty() };
    let ways = WAYS.into_iter().filter(move |&way| suspects.contains(way)).map(move |way| way | seeks);
    ways.filter(move |way| mark.is_overrun || !way.is_empty())
}

/// A plan for each of these ways. The budget is shared out among them.
pub fn candidates<'p>(
    stock: &Stock<'p>,
    estimator: &Rc<Estimator<'p>>,
    corrections: &Rc<Corrections>,
    ways: &[Switches],
) -> Vec<Candidate<'p>> {
    let candidate = |(done, &switches): (usize, &Switches)| {
        let method = Method { corrections: corrections.clone(), switches };
        stock.tables.budget.with_share(2.0 / (ways.len() - done + 1) as f64, || stock.candidate(method, estimator))
    };
    ways.iter().enumerate().map_while(candidate).collect()
}

fn switch_of(described: &Description, at: usize) -> Option<Switches> {
    match described.plan.steps[at].operation {
        Operation::Join(join) if join.method == plan::Method::NestedLoop => Some(Switches::NESTED_LOOP),
        Operation::Join(_) => Some(Switches::OTHER_JOINS),
        Operation::Sort => Some(Switches::SORT),
        _ => match described.places[at].as_ref().map(|place| place.path.node(place.root))? {
            Node::SeqScan => Some(Switches::SEQ_SCAN),
            Node::IndexScan(_) => Some(Switches::INDEX_SCAN),
            _ => None,
        },
    }
}
