//! Choosing the steps whose rows a run is to count, after an overrun.

use super::describe::{Description, Fetched, Subject};
use super::estimate::subject_key;
use crate::pg::planner::{Node, Plan};
use livesample_core::plan::{Assumptions, JoinKind, Method, Operation};
use livesample_core::policy::counts::Watch;
use livesample_core::policy::record::Experience;
use livesample_core::tuning::planner::MAX_WATCHED;

/// `described` is that of `plan`, whose nodes still have their paths' rows.
pub fn count_rows(plan: &mut Plan, described: &Description, experience: &Experience) {
    let (rows, may_stop) = (described.plan.rows(Assumptions::LIKELY), may_stop(described));
    let watch = |mut at: usize| {
        // A scan or join works out a projection itself.
        while let Some(Node::Projection(_)) = described.places[at].as_ref().map(|it| it.path.node(it.root)) {
            at = described.plan.steps[at].inputs[0];
        }
        let place = described.places[at].as_ref().filter(|place| !place.path.is_parameterized())?;
        let Subject::Relations(numbers) = described.subject(at)? else { return None };
        let step = &described.plan.steps[at];
        let visited = match step.operation {
            Operation::Scan(scan) => scan.counted.unwrap_or(scan.visited).max(1.0),
            Operation::Stream { .. } | Operation::Reread { .. } => rows[step.inputs[0]].max(1.0),
            Operation::Join(_) => 0.0,
            _ => return None,
        };
        let subject = subject_key(place.turn?, &numbers);
        let watch =
            Watch { subject, expected: rows[at] as f32, visited: visited as f32, may_stop: may_stop[at].into() };
        experience.lesson.counts().wants(experience.constants, subject).then_some(watch)
    };
    let mut step_of = described.step_finder();
    let nodes = plan.nodes().into_iter().filter_map(|node| Some((node, step_of(node.imprint)?)));
    let watched = nodes.filter(|(node, _)| !node.is_result).filter_map(|(node, at)| Some((node.id, watch(at)?)));
    watched.take(MAX_WATCHED).for_each(|(node, watch)| plan.count_rows(node, watch));
}

/// For each step, whether this process may get only some of its rows.
fn may_stop(described: &Description) -> Vec<bool> {
    let steps = &described.plan.steps;
    let mut may_stop = vec![described.workers > 0; steps.len()];
    for (at, step) in steps.iter().enumerate().rev() {
        may_stop[at] |= described.places[at].as_ref().is_some_and(|place| place.fetched < Fetched::All);
        let sides = match step.operation {
            Operation::Sort | Operation::Group { is_blocking: true, .. } => [false; 2],
            Operation::Join(join) => match join.method {
                Method::Merge { .. } => [true; 2],
                // An empty hash table ends the join.
                Method::Hash { .. } => [true, false],
                Method::NestedLoop => {
                    let wants_one = join.is_inner_unique || matches!(join.kind, JoinKind::Semi | JoinKind::Anti);
                    [may_stop[at], may_stop[at] || wants_one]
                }
            },
            _ => [may_stop[at]; 2],
        };
        step.inputs.iter().enumerate().for_each(|(side, &input)| may_stop[input] |= sides[side.min(1)]);
    }
    may_stop
}
