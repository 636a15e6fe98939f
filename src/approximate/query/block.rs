//! One query level's FROM, WHERE, GROUP BY and aggregates.

use super::aggregate::Aggregate;
use super::driver::Driver;
use super::split::NOT_ABOVE_AGGREGATES;
use super::{cannot_estimate, refuse};
use crate::error::Result;
use crate::pg::Memory;
use crate::pg::data_type::{Order, Type};
use crate::pg::expr::{Expr, Var};
use crate::pg::number::Scalar;
use crate::pg::tree::Query;

pub struct Block<'q> {
    /// The level as it was written.
    pub original: Query<'q>,
    pub driver: Driver,
    /// Those of GROUP BY, and then any columns that a primary key among them determines.
    pub keys: Vec<Key<'q>>,
    /// How to compare each key of GROUP BY. `None` if one cannot be sorted.
    pub orders: Option<Vec<Order>>,
    pub aggregates: Vec<Aggregate<'q>>,
    /// The name and columns of the store that the outer query reads its groups from.
    pub store: String,
    pub columns: Vec<StoreColumn>,
}

pub struct Key<'q> {
    pub expr: Expr<'q>,
    pub kind: Type,
}

#[derive(Clone, Copy, PartialEq)]
pub enum StoreColumn {
    GroupPosition,
    Key(usize),
    Aggregate(usize),
}

impl<'q> Block<'q> {
    /// Leaves the level reading from the store, unless it is refused.
    pub fn take(query: Query<'q>, driver: Driver, store: String) -> Result<Self> {
        refuse(query, &NOT_ABOVE_AGGREGATES)?;
        if query.is_correlated() {
            return Err(cannot_estimate("a correlated subquery with an aggregate"));
        }
        let group_keys = query.group_keys();
        let mut block = Block {
            original: query.deep_copy(),
            driver,
            keys: group_keys.iter().map(|key| Key { expr: key.expr, kind: key.expr.kind() }).collect(),
            orders: group_keys.into_iter().map(|key| key.order).collect(),
            aggregates: Vec::new(),
            store,
            columns: vec![StoreColumn::GroupPosition],
        };
        let mut targets = query.targets();
        for target in &mut targets {
            target.expr = block.on_store(target.expr)?;
        }
        let having = query.having().map(|having| block.on_store(having)).transpose()?;
        if block.aggregates.is_empty() {
            return Err(cannot_estimate("GROUP BY without an aggregate"));
        }
        query.select_from_store(&block.store, &block.column_types(), targets, having);
        Ok(block)
    }

    /// An expression on the groups, with the store's columns in the place of keys and aggregates.
    fn on_store(&mut self, expr: Expr<'q>) -> Result<Expr<'q>> {
        let mut refusal = None;
        let replaced = expr.with_replaced(|part| match self.column_for(part) {
            Ok(column) => column.map(|column| self.reference(column)),
            Err(error) => {
                refusal.get_or_insert(error);
                Some(part)
            }
        });
        if let Some(refusal) = refusal {
            Err(refusal)
        } else if replaced.has_grouping_function() {
            Err(cannot_estimate("GROUPING"))
        } else if self.original.sublinks(replaced).iter().any(|sublink| sublink.is_correlated()) {
            Err(cannot_estimate("a correlated subquery on the groups"))
        } else {
            Ok(replaced)
        }
    }

    fn column_for(&mut self, part: Expr<'q>) -> Result<Option<StoreColumn>> {
        if let Some(position) = self.keys.iter().position(|key| key.expr.equals(part)) {
            Ok(Some(StoreColumn::Key(position)))
        } else if let Some(position) = self.aggregates.iter().position(|aggregate| aggregate.expr.equals(part)) {
            Ok(Some(StoreColumn::Aggregate(position)))
        } else if let Some(call) = part.as_aggregate() {
            self.aggregates.push(Aggregate::new(part, &call)?);
            Ok(Some(StoreColumn::Aggregate(self.aggregates.len() - 1)))
        } else if part.is_column() {
            self.keys.push(Key { expr: part, kind: part.kind() });
            Ok(Some(StoreColumn::Key(self.keys.len() - 1)))
        } else {
            Ok(None)
        }
    }

    fn reference(&mut self, column: StoreColumn) -> Expr<'q> {
        let position = self.columns.iter().position(|&it| it == column).unwrap_or_else(|| {
            self.columns.push(column);
            self.columns.len() - 1
        });
        Expr::var(self.original.memory, Var { relation: 1, column: position as i16 + 1 }, self.column_type(column))
    }

    fn column_type(&self, column: StoreColumn) -> Type {
        match column {
            StoreColumn::GroupPosition => Scalar::Int8.kind(),
            StoreColumn::Key(position) => self.keys[position].kind,
            StoreColumn::Aggregate(position) => self.aggregates[position].result_type.kind(),
        }
    }

    pub fn column_types(&self) -> Vec<Type> {
        self.columns.iter().map(|&column| self.column_type(column)).collect()
    }

    /// The first column of any store.
    pub fn group_position(memory: Memory<'q>) -> Expr<'q> {
        Expr::var(memory, Var { relation: 1, column: 1 }, Scalar::Int8.kind())
    }

    /// The position of the aggregate that an expression on the store is.
    pub fn aggregate_at(&self, expr: Expr) -> Option<usize> {
        match self.columns.get(usize::try_from(expr.as_var()?.column - 1).ok()?)? {
            StoreColumn::Aggregate(position) => Some(*position),
            _ => None,
        }
    }

    /// What is needed of each row: the keys, and then each aggregate's input.
    pub fn row_values(&self) -> Vec<Expr<'q>> {
        self.keys.iter().map(|key| key.expr).chain(self.aggregates.iter().map(|aggregate| aggregate.input)).collect()
    }
}
