//! Taking the walks through a level's FROM clause on through its groups, its window and its target list.

use super::super::level::QueryLevel;
use super::Rows;
use super::grouped::{Group, Grouped};
use crate::pg::Value;
use crate::pg::expr::{Expr, Var};
use crate::pg::planner::{Grouping, Summary};
use crate::pg::program::Program;
use crate::pg::relation::Attno;
use crate::pg::value::OwnedValue;
use crate::walk::relations::SUMMARIES;
use crate::walk::{JoinSample, Walk};
use livesample_core::cardinality::Cardinality;
use livesample_core::random::{self, Random};
use livesample_core::tuning::planner::{DERIVED_ROW, MAX_KNOWN_ROWS, MIN_DERIVED_ROWS, WALKED_STEP};
use rand::Rng;

/// What the rows of the result are.
#[derive(Clone, Copy, PartialEq)]
enum Shape {
    Rows,
    Groups,
    /// Rows, each with its place in a partition.
    Ranked,
}

impl<'p> QueryLevel<'p> {
    /// A sample of these columns of the level's result.
    pub fn select(&self, columns: &[Attno]) -> Option<Rows> {
        let last = columns.iter().copied().max().unwrap_or(0);
        self.select_exprs(
            (1..=last).map(|column| columns.contains(&column).then(|| self.root.target(column))?).collect(),
        )
    }

    /// The same with these expressions as its columns. A LIMIT is not applied.
    pub(super) fn select_exprs(&self, targets: Vec<Option<Expr<'p>>>) -> Option<Rows> {
        let root = self.root;
        let (shape, keys) = self.shape().filter(|_| !root.multiplies_rows())?;
        let keys: Vec<Expr> = keys.into_iter().map(|key| self.evaluable_in_join(key).ok()).collect::<Option<_>>()?;
        root.base_rels().for_each(|rel| self.revise_scans(rel));
        let size = self.budget.left() / (DERIVED_ROW + WALKED_STEP * root.base_rels().skip(1).count() as f64);
        let sample = self.sample_of_all((size as usize).clamp(MIN_DERIVED_ROWS, MAX_KNOWN_ROWS)).ok()?;
        let grouped = if shape == Shape::Rows { each_row(&sample) } else { self.grouped(&sample, &keys)? };

        let mut summaries = Vec::new();
        let mut prepare =
            |expr: Expr<'p>| self.prepare(expr, &mut summaries, grouped.is_measured || shape == Shape::Ranked);
        let columns = targets.iter().flatten().count();
        let targets: Vec<Option<Expr>> = targets.into_iter().map(|target| prepare(target?)).collect();
        let conditions = [root.having(), root.run_conditions()].concat();
        let conditions: Vec<Expr> = conditions.into_iter().map(prepare).collect::<Option<_>>()?;
        for argument in summaries.iter_mut().filter_map(Summary::argument) {
            *argument = argument.map_vars(|var| Var { relation: grouped.alias.unwrap_or(var.relation), ..var });
        }
        self.budget.spend(grouped.groups.len() as f64 * (1 + summaries.len() + columns) as f64);

        let all = if shape == Shape::Groups { grouped.cardinality } else { sample.cardinality() };
        let projection = Projection { targets: &targets, conditions: &conditions, shape };
        self.sandbox(|| projection.run(&grouped, summaries, all)).ok()
    }

    /// And the keys of its groups or partitions. `None` if it has more than one such stage.
    fn shape(&self) -> Option<(Shape, Vec<Expr<'p>>)> {
        let root = self.root;
        let is_grouped = root.has_grouping(Grouping::GroupBy);
        match (is_grouped || root.aggregates(), root.has_windows(), root.has_grouping(Grouping::Distinct)) {
            (false, false, false) => Some((Shape::Rows, Vec::new())),
            (true, false, false) if !is_grouped => Some((Shape::Groups, Vec::new())),
            (true, false, false) => Some((Shape::Groups, root.grouped_by(Grouping::GroupBy)?)),
            (false, true, false) => Some((Shape::Ranked, root.partitioned_by()?)),
            (false, false, true) => Some((Shape::Groups, root.grouped_by(Grouping::Distinct)?)),
            _ => None,
        }
    }

    /// The expression in the form for evaluating it, with columns in the place of its aggregates.
    fn prepare(&self, expr: Expr<'p>, summaries: &mut Vec<Summary<'p>>, may_summarize: bool) -> Option<Expr<'p>> {
        let known = summaries.len();
        let expr = if may_summarize { expr.with_summaries(SUMMARIES, summaries) } else { expr };
        let mut arguments = summaries[known..].iter_mut().filter_map(Summary::argument);
        let are_evaluable =
            arguments.all(|argument| self.evaluable_in_join(*argument).map(|it| *argument = it).is_ok());
        let is_readable = |expr: &Expr| {
            expr.vars().into_iter().all(|var| var.relation == SUMMARIES || self.check_column(var).is_ok())
        };
        let prepared = self.evaluable(expr).ok().filter(|expr| are_evaluable && is_readable(expr));
        if prepared.is_none() {
            summaries.truncate(known);
        }
        prepared
    }
}

fn each_row(sample: &JoinSample) -> Grouped {
    let group = |walk: &Walk| Group { weight: walk.weight, size: 1.0, members: vec![walk.clone()] };
    Grouped {
        groups: sample.walks().map(group).collect(),
        cardinality: sample.cardinality(),
        is_measured: true,
        alias: None,
    }
}

struct Projection<'a, 'p> {
    targets: &'a [Option<Expr<'p>>],
    /// HAVING, and the like for ranks.
    conditions: &'a [Expr<'p>],
    shape: Shape,
}

impl<'p> Projection<'_, 'p> {
    /// `all` is the cardinality before the conditions. May raise an error.
    fn run(&self, grouped: &Grouped, summaries: Vec<Summary<'p>>, all: Cardinality) -> Rows {
        let mut summaries: Vec<Summarizer> = summaries.into_iter().map(Summarizer::new).collect();
        let mut targets: Vec<_> = self.targets.iter().map(|target| target.map(Program::new)).collect();
        let mut conditions = Program::qual(self.conditions);
        let mut rows = Rows::new(self.targets.iter().map(|target| target.map(Expr::kind)).collect(), all);
        let rng = &mut random::seeded(0);
        let [mut total, mut passed, mut examined] = [0.0; 3];
        for group in &grouped.groups {
            // Of a partition that an index has given, only the sampled row is taken, as the others are not a random choice.
            let is_each_member = self.shape == Shape::Ranked && grouped.alias.is_none();
            let members = &group.members[..if is_each_member { group.members.len() } else { 1 }];
            for (at, member) in members.iter().enumerate() {
                let weight = match self.shape {
                    Shape::Ranked if is_each_member => member.weight,
                    Shape::Ranked => group.weight * group.size,
                    _ => group.weight,
                };
                let values: Vec<OwnedValue> = summaries.iter_mut().map(|it| it.value(group, at, rng)).collect();
                let value = |var: Var| match var.relation {
                    SUMMARIES => values[var.column as usize - 1].get(),
                    _ => member.value(var),
                };
                total += weight;
                examined += 1.0;
                if conditions.run(value).is_true() {
                    passed += weight;
                    let project = |target: &mut Option<Program>| {
                        target.as_mut().map_or(OwnedValue::NULL, |program| program.run(value).copy())
                    };
                    rows.push(weight, targets.iter_mut().map(project).collect());
                }
            }
        }
        if !self.conditions.is_empty() && total > 0.0 {
            let passing = Cardinality::of_sample(examined * passed / total, examined, all.rows.max(examined));
            rows.cardinality = passing.blurred(all.relative_error().min(1.0));
        }
        rows
    }
}

struct Summarizer<'p> {
    summary: Summary<'p>,
    argument: Option<Program<'p>>,
}

impl<'p> Summarizer<'p> {
    fn new(mut summary: Summary<'p>) -> Self {
        Summarizer { argument: summary.argument().map(|argument| Program::new(*argument)), summary }
    }

    /// For a group, or for its member at this position.
    fn value(&mut self, group: &Group, at: usize, rng: &mut Random) -> OwnedValue {
        let Some(argument) = &mut self.argument else {
            // Which row has which rank is not worked out, only that each rank is taken once.
            let is_whole = group.members.len() as f64 == group.size && group.weight == 1.0;
            let rank = if is_whole { at as f64 } else { (rng.random::<f64>() * group.size).floor() };
            return OwnedValue::float(if matches!(self.summary, Summary::Rank) {
                rank + 1.0
            } else {
                group.size.round()
            });
        };
        if let Summary::Extreme { order, is_greatest, .. } = &self.summary {
            let values = group.members.iter().map(|member| argument.run(|var| member.value(var)).copy());
            let is_beyond = |one: Value, other: Value| order.compare(one, other).is_gt() == *is_greatest;
            let further =
                |one: OwnedValue, other: OwnedValue| if is_beyond(one.get(), other.get()) { one } else { other };
            return values.filter(|value| !value.get().is_null()).reduce(further).unwrap_or(OwnedValue::NULL);
        }
        let [mut weight, mut present, mut sum] = [0.0; 3];
        for member in &group.members {
            weight += member.weight;
            if let Some(number) = argument.run(|var| member.value(var)).as_float() {
                present += member.weight;
                sum += member.weight * number;
            }
        }
        match self.summary {
            Summary::Count(_) => OwnedValue::float((group.size * present / weight).round()),
            _ if present == 0.0 => OwnedValue::NULL,
            Summary::Sum(_) => OwnedValue::float(group.size * sum / weight),
            _ => OwnedValue::float(sum / present),
        }
    }
}
