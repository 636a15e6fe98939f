//! Walking a query that is run for each outer row: a sub-plan of EXISTS or IN, or a LATERAL subquery.
//!
//! Its parameters become the columns of a relation that the walks start from, with a row for each outer row. A clause with a
//! parameter is then a join clause like any other.

use super::super::evidence::Declined;
use super::super::level::{Binding, QueryLevel};
use super::graph::{Edge, JoinGraph};
use crate::pg::expr::Expr;
use crate::pg::planner::{Correlated, JoinKind};
use crate::pg::program::Program;
use crate::pg::value::OwnedValue;
use crate::walk::{JoinSample, Member, Row, Walk, relations};
use livesample_core::cardinality::Cardinality;
use livesample_core::tuning::planner::{CORRELATED_MATCHES, MAX_WALKS};
use std::rc::Rc;

pub struct Inner<'p> {
    pub level: QueryLevel<'p>,
    /// On the outer level's columns, and ready to be evaluated.
    arguments: Vec<Expr<'p>>,
}

/// What the inner query's FROM clause gives for each outer row.
pub struct Matched {
    /// Each with the number of rows that it stands for.
    pub walks: Vec<Vec<Walk>>,
    /// Whether those are all of them.
    pub is_whole: bool,
    /// Whether one of the outer row's arguments is NULL.
    pub has_null: Vec<bool>,
}

impl<'p> Inner<'p> {
    /// `prepare` makes an expression on the outer rows ready to be evaluated.
    pub fn new(
        outer: &QueryLevel<'p>,
        query: &Correlated<'p>,
        prepare: &dyn Fn(Expr<'p>) -> Result<Expr<'p>, Declined>,
    ) -> Result<Self, Declined> {
        let root = query.root;
        let is_summarized = root.aggregates() || root.has_windows() || root.is_grouped();
        if root.is_set_operation() || is_summarized || root.has_constant_clauses() {
            return Err(Declined::NotEvaluable);
        }
        let mut level = outer.other_anew(root);
        level.binding = Binding { parameters: query.parameters.clone(), test: query.test };
        let arguments = query.arguments.iter().map(|&argument| prepare(argument)).collect::<Result<_, _>>()?;
        Ok(Inner { level, arguments })
    }

    /// With `last` as [`JoinKind::Semi`] it only looks for one match of each row.
    pub fn matches<'w>(
        &self,
        outer: &QueryLevel<'p>,
        rows: impl Iterator<Item = &'w Walk>,
        last: JoinKind,
    ) -> Result<Matched, Declined> {
        let member = Rc::new(Member::computed(relations::PARAMETERS));
        let mut has_null = Vec::new();
        let starts: Vec<Option<Row>> = outer.sandbox(|| {
            let mut programs: Vec<_> = self.arguments.iter().map(|&it| Program::new(it)).collect();
            let start = |(place, walk): (usize, &Walk)| {
                let values: Vec<OwnedValue> =
                    programs.iter_mut().map(|program| program.run(|var| walk.value(var)).copy()).collect();
                has_null.push(values.iter().any(|value| value.get().is_null()));
                Some(member.computed_row(place, values))
            };
            rows.enumerate().map(start).collect()
        })?;
        let count = starts.len();
        let starts = JoinSample::of_rows(starts, Cardinality::exact(count as f64));
        let joined = outer.spending_on(&self.level, |level| level.walk_from_parameters(starts, last))?;
        let mut walks = vec![Vec::new(); count];
        for walk in joined.walks() {
            if let Some(place) = walk.row(relations::PARAMETERS).and_then(Row::place) {
                walks[place].push(walk.clone());
            }
        }
        Ok(Matched { walks, is_whole: joined.is_whole(), has_null })
    }
}

impl<'p> QueryLevel<'p> {
    fn walk_from_parameters(&self, mut sample: JoinSample, last: JoinKind) -> Result<JoinSample, Declined> {
        let graph = self.graph()?;
        let start = self.first_after_parameters(graph)?;
        let mut route = graph.route(start, graph.all())?.0;
        route.insert(0, Edge { to: start, kind: JoinKind::Inner });
        if let Some(edge) = route.last_mut().filter(|edge| edge.kind == JoinKind::Inner) {
            edge.kind = last;
        }
        let rows = sample.walks().len();
        let size = (rows * CORRELATED_MATCHES).min(MAX_WALKS.max(2 * rows));
        let mut visited = 0;
        for edge in route {
            sample = self.step(graph, &sample, visited, edge, size)?;
            visited |= 1 << edge.to;
        }
        Ok(sample)
    }

    /// The FROM item that an IN compares with, or else the first with a clause on a parameter.
    fn first_after_parameters(&self, graph: &JoinGraph<'p>) -> Result<usize, Declined> {
        let is_first = |&at: &usize| match self.binding.test {
            Some(_) => self.binding.test_of(graph.rels[at]).is_some(),
            None => self.base_rel(graph.rels[at]).is_ok_and(|base| !base.scans[0].correlated.is_empty()),
        };
        graph.starts(graph.all())?.into_iter().find(is_first).ok_or(Declined::JoinShape)
    }
}
