//! Choosing the table to sample.
//!
//! The rows of FROM and WHERE must be *linear* in it: each comes from one row of the table, whatever other rows that has.
//! That holds through filters, inner joins, the preserved side of an outer join, and subqueries that do no more. All else
//! is read in full, including other uses of the same table and the subqueries of IN and EXISTS.

use super::fan_out::{self, Column, FanOut, Joined};
use crate::error::{self, Result};
use crate::pg::expr::Var;
use crate::pg::relation::Attno;
use crate::pg::tree::{Feature, Query, Source, TableReference};
use crate::pg::{Lock, Relation, entry};
use crate::read::family;
use crate::registration;

pub struct Driver {
    pub table: TableReference,
    /// The numbers of the FROM items that lead to it, through subqueries.
    pub path: Vec<u32>,
    pub fan_out: FanOut,
    /// Whether some table in FROM has shards.
    pub meets_shards: bool,
}

pub enum Choice {
    Sample(Driver),
    /// The largest table is aggregated by a subquery, so that is where to sample.
    LookBelow,
    Refuse(&'static str),
}

/// Why the rows are not linear in a table.
#[derive(Clone, Copy)]
enum Obstacle {
    Aggregation,
    Other(&'static str),
}

struct Candidate {
    table: TableReference,
    path: Vec<u32>,
    joined: Joined,
    has_shards: bool,
    /// Whether another extension supplies rows of it, whose number its pages do not tell.
    is_supplied: bool,
    obstacle: Option<Obstacle>,
}

/// The tables that hold its rows.
fn members(table: TableReference) -> Result<Vec<Relation>> {
    let root = Relation::open(table.oid, Lock::Held).ok_or_else(|| error::no_such_relation(table.oid))?;
    let mut members = family::members(&root)?;
    members.retain(|member| table.inherits || member.oid() == root.oid());
    Ok(members)
}

/// What a level's FROM has, with that of its subqueries.
#[derive(Default)]
struct Join {
    candidates: Vec<Candidate>,
    /// The columns that it equates, each with the path to its table.
    equalities: Vec<[(Vec<u32>, Attno); 2]>,
}

/// Of the tables whose rows stand for the fewest others, the largest is sampled.
pub fn choose(query: Query) -> Choice {
    let mut join = Join::default();
    collect(query, &[], None, &mut join);
    let Join { mut candidates, equalities } = join;
    candidates.sort_by_key(|candidate| std::cmp::Reverse(candidate.joined.pages));
    let Some(largest) = candidates.first() else {
        return Choice::Refuse(match query.from().items.first().map(|item| item.source) {
            None => "a query without FROM",
            Some(Source::Subquery(_)) => "a subquery that reads no table",
            Some(_) => "VALUES or a function in FROM",
        });
    };
    let column =
        |(path, column): &(Vec<u32>, Attno)| Some((candidates.iter().position(|it| it.path == *path)?, *column));
    let equalities: Vec<[Column; 2]> =
        equalities.iter().filter_map(|[left, right]| Some([column(left)?, column(right)?])).collect();
    let tables: Vec<&Joined> = candidates.iter().map(|candidate| &candidate.joined).collect();
    let linear = (0..candidates.len()).filter(|&at| candidates[at].obstacle.is_none());
    match (linear.map(|at| (fan_out::of(at, &tables, &equalities), at)).min(), largest.obstacle) {
        (_, Some(Obstacle::Aggregation)) | (None, None) => Choice::LookBelow,
        (None, Some(Obstacle::Other(construct))) => Choice::Refuse(construct),
        (Some((fan_out, at)), _) => Choice::Sample(Driver {
            table: candidates[at].table,
            path: candidates[at].path.clone(),
            fan_out: if candidates.iter().any(|it| it.is_supplied) { FanOut::Unbounded } else { fan_out },
            meets_shards: candidates.iter().any(|candidate| candidate.has_shards),
        }),
    }
}

/// The table's column that a level's is, through subqueries that only hand rows on.
fn origin(mut query: Query, path: &[u32], mut var: Var) -> Option<(Vec<u32>, Attno)> {
    let mut path = path.to_vec();
    loop {
        path.push(var.relation);
        let Source::Subquery(subquery) = query.source(var.relation) else { return Some((path, var.column)) };
        obstacle_in(subquery).is_none().then_some(())?;
        (query, var) = (subquery, subquery.outputs().get(usize::try_from(var.column - 1).ok()?)?.expr.as_var()?);
    }
}

fn collect(query: Query, path: &[u32], obstacle: Option<Obstacle>, join: &mut Join) {
    entry::check_stack_depth();
    let from = query.from();
    let pairs = from.conditions.iter().flat_map(|condition| condition.equated_columns());
    join.equalities
        .extend(pairs.filter_map(|[left, right]| Some([origin(query, path, left)?, origin(query, path, right)?])));
    for item in from.items {
        let path = [path, &[item.number]].concat();
        let nullable = item.is_nullable.then_some(Obstacle::Other("a table on the nullable side of an outer join"));
        match item.source {
            Source::Table(table) => {
                // One that cannot be sampled is only an error if it is chosen.
                let mut members = members(table).unwrap_or_default();
                let root = Relation::open(table.oid, Lock::Held).filter(|_| !members.is_empty());
                let is_supplied = root.as_ref().is_some_and(|root| family::has_supplied_rows(root, members.iter()));
                let has_shards = members.iter().any(registration::is_shard);
                members.retain(|member| member.kind().has_rows());
                let pages = members.iter().map(|member| u64::from(member.blocks())).sum();
                join.candidates.push(Candidate {
                    table,
                    path,
                    joined: Joined { root, members, pages },
                    has_shards,
                    is_supplied,
                    obstacle: obstacle.or(nullable),
                });
            }
            Source::Subquery(subquery) => {
                let whole_row =
                    query.uses_whole_row(item.number).then_some(Obstacle::Other("the whole row of a view or subquery"));
                let own = obstacle_in(subquery);
                let is_aggregated = matches!(own, Some(Obstacle::Aggregation));
                let obstacle = if is_aggregated { own } else { obstacle.or(own).or(nullable).or(whole_row) };
                collect(subquery, &path, obstacle, join);
                for (number, branch) in subquery.set_operands() {
                    collect(branch, &[&path[..], &[number]].concat(), obstacle, join);
                }
            }
            Source::Other => {}
        }
    }
}

fn obstacle_in(subquery: Query) -> Option<Obstacle> {
    let obstacles = [
        (Feature::Aggregation, Obstacle::Aggregation),
        (Feature::SetOperation, Obstacle::Other("UNION, INTERSECT or EXCEPT")),
        (Feature::Distinct, Obstacle::Other("DISTINCT below the aggregates")),
        (Feature::Limit, Obstacle::Other("LIMIT or OFFSET below the aggregates")),
        (Feature::Window, Obstacle::Other("a window function below the aggregates")),
    ];
    obstacles.into_iter().find(|(feature, _)| subquery.has(*feature)).map(|(_, obstacle)| obstacle)
}
