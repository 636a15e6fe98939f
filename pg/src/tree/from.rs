//! A query level's FROM and WHERE.

use super::Query;
use crate::expr::Expr;
use crate::list::{self, downcast};
use crate::{Lock, Oid, Relation, version};
use pgrx::pg_sys::{self, JoinType, NodeTag, RTEKind};

pub struct FromClause<'a> {
    /// In the order in which they are written.
    pub items: Vec<FromItem<'a>>,
    /// Those of its joins and of WHERE.
    pub conditions: Vec<Expr<'a>>,
}

#[derive(Clone, Copy)]
pub struct FromItem<'a> {
    /// Its position in the range table, from 1.
    pub number: u32,
    pub source: Source<'a>,
    /// Whether an outer join can put NULLs in its place.
    pub is_nullable: bool,
    /// Whether it may refer to the items before it.
    pub is_lateral: bool,
}

#[derive(Clone, Copy)]
pub enum Source<'a> {
    Table(TableReference),
    Subquery(Query<'a>),
    /// A function, VALUES, or a reference to WITH.
    Other,
}

#[derive(Clone, Copy)]
pub struct TableReference {
    pub oid: Oid,
    /// False after ONLY.
    pub inherits: bool,
}

impl<'a> Query<'a> {
    /// Copies of the entries of its range table.
    pub(super) fn entries(self) -> impl Iterator<Item = pg_sys::RangeTblEntry> {
        // SAFETY: a range table is a list of entries.
        unsafe { list::pointers::<pg_sys::RangeTblEntry>(self.fields().rtable).map(|entry| *entry) }
    }

    pub(super) fn entry(self, number: u32) -> *mut pg_sys::RangeTblEntry {
        // SAFETY: as above.
        let entry = unsafe { list::pointers(self.fields().rtable) }.nth(number as usize - 1);
        entry.expect("the number is of one of the query's entries")
    }

    pub fn source(self, number: u32) -> Source<'a> {
        // SAFETY: the entry is the query's.
        let entry = unsafe { &*self.entry(number) };
        match entry.rtekind {
            RTEKind::RTE_RELATION => Source::Table(TableReference { oid: entry.relid, inherits: entry.inh }),
            RTEKind::RTE_SUBQUERY => Source::Subquery(self.level(entry.subquery)),
            _ => Source::Other,
        }
    }

    /// The queries that its UNION, INTERSECT or EXCEPT combines, with their numbers.
    pub fn set_operands(self) -> Vec<(u32, Query<'a>)> {
        let is_operand = |entry: &pg_sys::RangeTblEntry| {
            entry.rtekind == RTEKind::RTE_SUBQUERY && self.has(super::Feature::SetOperation)
        };
        (1..)
            .zip(self.entries())
            .filter(|(_, entry)| is_operand(entry))
            .map(|(number, entry)| (number, self.level(entry.subquery)))
            .collect()
    }

    pub fn from(self) -> FromClause<'a> {
        let mut items = Vec::new();
        // SAFETY: the nodes of a join tree are cast by their tags.
        unsafe {
            let tree = &*self.fields().jointree;
            let mut conditions = vec![tree.quals];
            let mut waiting: Vec<(*mut pg_sys::Node, bool)> =
                list::pointers(tree.fromlist).map(|it| (it, false)).collect();
            while let Some((node, is_nullable)) = waiting.pop() {
                if let Some(join) = downcast::<pg_sys::JoinExpr, _>(node, NodeTag::T_JoinExpr) {
                    let keeps = |side| join.jointype == JoinType::JOIN_INNER || join.jointype == side;
                    waiting.push((join.larg, is_nullable || !keeps(JoinType::JOIN_LEFT)));
                    waiting.push((join.rarg, is_nullable || !keeps(JoinType::JOIN_RIGHT)));
                    conditions.push(join.quals);
                } else if let Some(reference) = downcast::<pg_sys::RangeTblRef, _>(node, NodeTag::T_RangeTblRef) {
                    let number = reference.rtindex as u32;
                    items.push(FromItem {
                        number,
                        source: self.source(number),
                        is_nullable,
                        is_lateral: (*self.entry(number)).lateral,
                    });
                }
            }
            items.reverse();
            let conditions = conditions.into_iter().rev().filter(|node| !node.is_null());
            FromClause { items, conditions: conditions.map(|node| self.without_aliases(node)).collect() }
        }
    }

    /// One of its expressions, in terms of the items of FROM and not of joins or groups.
    pub(super) fn without_aliases(self, node: *mut pg_sys::Node) -> Expr<'a> {
        // SAFETY: the callers pass an expression of this query.
        Expr::new(unsafe { version::flatten_aliases(self.raw, node) })
    }

    /// Makes an expression on its tables, without subqueries, fit for a [`Program`](crate::program::Program).
    pub fn planned(self, mut expr: Expr<'a>) -> Expr<'a> {
        for item in self.from().items {
            if let Source::Table(table) = item.source
                && let Some(relation) = Relation::open(table.oid, Lock::Held)
            {
                expr = expr.on_stored_columns(&relation, item.number);
            }
        }
        expr.folded()
    }
}
