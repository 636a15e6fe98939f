//! Wander join (Li, Wu, Yi and Zhao): random walks from a row of one table to its matches in the next.
//!
//! A walk's weight is the number of rows of the join that it stands for. Summed over the walks from a uniform sample, the
//! weights are an unbiased estimate of the join's size, and the walks that survive are a weighted sample of its rows.

mod access;
mod branch;
mod step;

use crate::pg::expr::{Expr, Var};
use crate::pg::heap::{Heap, RowCopy};
use crate::pg::index::Index;
use crate::pg::relation::Attno;
use crate::pg::{Relation, Snapshot, Value};
use crate::read;
pub use access::Access;
pub use branch::NEARBY_WORK;
use livesample_core::Tid;
use livesample_core::packed::Packed;
use std::cell::OnceCell;
use std::rc::Rc;
pub use step::{Join, Step};

/// A table that holds rows of one of a query's relations: that itself, or a partition or child of it.
pub struct Member {
    pub relation: Relation,
    /// The number of the query's relation.
    pub number: u32,
    /// This table's number for each column of that relation, if they differ.
    columns: Option<Vec<Attno>>,
    indexes: OnceCell<Vec<Rc<Index>>>,
    /// For a shard, the only rows that can be had.
    pub fetched: Option<Rc<Packed>>,
}

impl Member {
    pub fn new(relation: Relation, number: u32, columns: Option<Vec<Attno>>) -> Member {
        Member { relation, number, columns, indexes: OnceCell::new(), fetched: None }
    }

    pub fn with_fetched(self, fetched: Option<Rc<Packed>>) -> Member {
        Member { fetched, ..self }
    }

    pub fn column(&self, column: Attno) -> Attno {
        self.columns.as_ref().zip(usize::try_from(column - 1).ok()).map_or(column, |(columns, at)| columns[at])
    }

    /// An expression on the query's relation alone, as one on this table as relation 1.
    pub fn localize(&self, expr: Expr) -> Expr {
        expr.map_vars(|var| Var { relation: 1, column: self.column(var.column) })
    }

    /// They stay open as long as the member does, so the first call must be in the subtransaction that opened that.
    pub fn indexes(&self) -> &[Rc<Index>] {
        self.indexes.get_or_init(|| self.relation.btrees().into_iter().map(Rc::new).collect())
    }

    /// This very version of a row.
    pub fn fetch(self: &Rc<Self>, tid: Tid, snapshot: &Snapshot) -> Option<Row> {
        read::fetch(&self.relation, self.fetched.as_deref(), tid, snapshot).map(|copy| self.row(copy))
    }

    pub fn row(self: &Rc<Self>, copy: RowCopy) -> Row {
        Row { member: self.clone(), copy: Rc::new(copy) }
    }

    /// The version that an index entry leads to.
    pub fn fetch_indexed(self: &Rc<Self>, tid: Tid, snapshot: &Snapshot) -> Option<Row> {
        Heap::new(&self.relation).fetch_indexed(tid, snapshot).map(|row| self.row(row.copy()))
    }
}

/// A row of one of a query's relations.
#[derive(Clone)]
pub struct Row {
    pub member: Rc<Member>,
    copy: Rc<RowCopy>,
}

impl Row {
    pub fn value(&self, column: Attno) -> Value<'_> {
        self.own_value(self.member.column(column))
    }

    /// By the member's own number for the column.
    fn own_value(&self, column: Attno) -> Value<'_> {
        self.copy.value(&self.member.relation, column)
    }

    pub fn tid(&self) -> Option<Tid> {
        self.copy.tid()
    }
}

/// A row of each relation visited. One that an outer join did not match has none, and reads as NULLs.
#[derive(Clone)]
pub struct Walk {
    pub weight: f64,
    last: Rc<Visit>,
}

struct Visit {
    row: Row,
    previous: Option<Rc<Visit>>,
}

impl Walk {
    pub fn start(row: Row, weight: f64) -> Walk {
        Walk { weight, last: Rc::new(Visit { row, previous: None }) }
    }

    fn then(&self, row: Row, matches: f64) -> Walk {
        Walk { weight: self.weight * matches, last: Rc::new(Visit { row, previous: Some(self.last.clone()) }) }
    }

    fn rows(&self) -> impl Iterator<Item = &Row> {
        std::iter::successors(Some(&*self.last), |visit| visit.previous.as_deref()).map(|visit| &visit.row)
    }

    pub fn row(&self, relation: u32) -> Option<&Row> {
        self.rows().find(|row| row.member.number == relation)
    }

    pub fn value(&self, var: Var) -> Value<'_> {
        self.row(var.relation).map_or(Value::NULL, |row| row.value(var.column))
    }
}
