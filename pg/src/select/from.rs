//! A query's tables, and the conditions that join them.

use super::Table;
use crate::error::{Error, Result};
use crate::expr::Expr;
use crate::list::{self, downcast};
use crate::{Lock, Relation, version};
use pgrx::pg_sys::{self, NodeTag, RTEKind};

/// # Safety
/// The query has been analyzed.
pub unsafe fn read(query: &pg_sys::Query) -> Result<(Vec<Table>, Vec<Expr<'_>>)> {
    // SAFETY: the nodes of a join tree are cast by their tags, and a reference is to an entry of the range table.
    unsafe {
        let entries: Vec<*mut pg_sys::RangeTblEntry> = list::pointers(query.rtable).collect();
        let mut items: Vec<*mut pg_sys::Node> = list::pointers((*query.jointree).fromlist).collect();
        let (mut tables, mut conditions) = (Vec::new(), vec![(*query.jointree).quals]);
        while let Some(item) = items.pop() {
            if let Some(join) = downcast::<pg_sys::JoinExpr, _>(item, NodeTag::T_JoinExpr) {
                if join.jointype != pg_sys::JoinType::JOIN_INNER {
                    return Err(Error::cannot_estimate("an outer join"));
                }
                items.extend([join.larg, join.rarg]);
                conditions.push(join.quals);
            } else if let Some(reference) = downcast::<pg_sys::RangeTblRef, _>(item, NodeTag::T_RangeTblRef) {
                tables.push(table(reference.rtindex as u32, &*entries[reference.rtindex as usize - 1])?);
            }
        }
        if tables.is_empty() {
            return Err(Error::cannot_estimate("a query without FROM"));
        }
        tables.reverse();
        Ok((tables, conditions.into_iter().rev().filter(|node| !node.is_null()).map(Expr::new).collect()))
    }
}

fn table(number: u32, entry: &pg_sys::RangeTblEntry) -> Result<Table> {
    Err(Error::cannot_estimate(match entry.rtekind {
        RTEKind::RTE_RELATION if entry.relkind as u8 == pg_sys::RELKIND_VIEW => "a view",
        RTEKind::RTE_RELATION if !entry.tablesample.is_null() => "TABLESAMPLE",
        RTEKind::RTE_RELATION => return Ok(Table { number, oid: entry.relid, inherits: entry.inh }),
        RTEKind::RTE_SUBQUERY => "a subquery",
        RTEKind::RTE_VALUES => "VALUES",
        _ => "a function in FROM",
    }))
}

/// The expression in terms of the tables' stored columns.
///
/// # Safety
/// The expression and the tables are the query's.
pub unsafe fn resolve<'q>(query: *mut pg_sys::Query, tables: &[Table], expr: Expr<'q>) -> Expr<'q> {
    // SAFETY: as the caller promises. Analysis has locked the tables.
    unsafe {
        let expand = |node, table: &Table| match Relation::open(table.oid, Lock::Held) {
            Some(relation) => version::expand_virtual_columns(node, relation.raw, table.number),
            None => node,
        };
        Expr::new(tables.iter().fold(version::flatten_aliases(query, expr.0), expand))
    }
}
