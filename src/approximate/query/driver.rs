//! Choosing the table to sample.
//!
//! The rows of FROM and WHERE must be *linear* in it: each comes from one row of the table, whatever other rows that has.
//! That holds through filters, inner joins, the preserved side of an outer join, and subqueries that do no more. All else
//! is read in full, including other uses of the same table and the subqueries of IN and EXISTS.

use crate::error::{self, Result};
use crate::pg::tree::{Feature, Query, Source, TableReference};
use crate::pg::{Lock, Relation, entry};
use crate::read::family;
use crate::registration;

pub struct Driver {
    pub table: TableReference,
    /// The numbers of the FROM items that lead to it, through subqueries.
    pub path: Vec<u32>,
    /// If it may not be, each of its rows may stand for any number of others, and a sample could miss the one that matters.
    pub is_largest: bool,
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
    pages: u64,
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

pub fn choose(query: Query) -> Choice {
    let mut candidates = Vec::new();
    collect(query, &[], None, &mut candidates);
    let meets_shards = candidates.iter().any(|candidate| candidate.has_shards);
    candidates.sort_by_key(|candidate| std::cmp::Reverse(candidate.pages));
    let Some(largest) = candidates.first() else {
        return Choice::Refuse(match query.from().items.first().map(|item| item.source) {
            None => "a query without FROM",
            Some(Source::Subquery(_)) => "a subquery that reads no table",
            Some(_) => "VALUES or a function in FROM",
        });
    };
    match (candidates.iter().find(|candidate| candidate.obstacle.is_none()), largest.obstacle) {
        (_, Some(Obstacle::Aggregation)) | (None, None) => Choice::LookBelow,
        (None, Some(Obstacle::Other(construct))) => Choice::Refuse(construct),
        (Some(linear), _) => Choice::Sample(Driver {
            table: linear.table,
            path: linear.path.clone(),
            is_largest: linear.pages == largest.pages && !candidates.iter().any(|it| it.is_supplied),
            meets_shards,
        }),
    }
}

fn collect(query: Query, path: &[u32], obstacle: Option<Obstacle>, candidates: &mut Vec<Candidate>) {
    entry::check_stack_depth();
    for item in query.from().items {
        let path = [path, &[item.number]].concat();
        let nullable = item.is_nullable.then_some(Obstacle::Other("a table on the nullable side of an outer join"));
        match item.source {
            Source::Table(table) => {
                // One that cannot be sampled is only an error if it is chosen.
                let members = members(table).unwrap_or_default();
                let local = members.iter().filter(|member| member.kind().has_rows());
                let pages = local.map(|member| u64::from(member.blocks())).sum();
                let root = Relation::open(table.oid, Lock::Held).filter(|_| !members.is_empty());
                let is_supplied = root.is_some_and(|root| family::has_supplied_rows(&root, members.iter()));
                let has_shards = members.iter().any(registration::is_shard);
                candidates.push(Candidate {
                    table,
                    path,
                    pages,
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
                collect(subquery, &path, obstacle, candidates);
                for (number, branch) in subquery.set_operands() {
                    collect(branch, &[&path[..], &[number]].concat(), obstacle, candidates);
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
