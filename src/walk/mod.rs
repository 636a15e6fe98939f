//! Wander join (Li, Wu, Yi and Zhao): random walks from a row of one table to its matches in the next.
//!
//! A walk's weight is the number of rows of the join that it stands for. Summed over the walks from a uniform sample, the
//! weights are an unbiased estimate of the join's size, and the walks that survive are a weighted sample of its rows.

mod access;
mod join_sample;
pub mod relations;
mod step;

use crate::pg::expr::{Expr, Var};
use crate::pg::heap::{Heap, RowCopy};
use crate::pg::index::Index;
use crate::pg::program::Program;
use crate::pg::relation::Attno;
use crate::pg::{Readable, Snapshot, Value};
pub use access::Access;
pub use join_sample::{Extension, JoinSample, Target};
use livesample_core::packed::Packed;
use livesample_core::{Random, Tid};
use rand::Rng;
use std::rc::Rc;
pub use step::{NEARBY_WORK, Step};

/// Of more members than this, a step looks in so many at random.
const MAX_MEMBERS: usize = 8;

/// The members to look in, and how many each stands for.
fn some_members(members: usize, rng: &mut Random) -> (impl Iterator<Item = usize> + use<>, f64) {
    let chosen = members.min(MAX_MEMBERS);
    let first = if members > chosen { rng.random_range(0..members) } else { 0 };
    ((0..chosen).map(move |turn| (first + turn * members / chosen) % members), members as f64 / chosen as f64)
}

/// A table that holds rows of one of a query's relations: that itself, or a partition or child of it.
pub struct Member {
    /// `None` for a subquery or the like.
    pub relation: Option<Readable>,
    /// The number of the query's relation.
    pub number: u32,
    /// The number that the planner has given to the member itself.
    pub own_number: u32,
    /// This table's number for each column of that relation, if they differ.
    pub columns: Option<Vec<Attno>>,
    pub indexes: Vec<Rc<Index>>,
    /// For a shard or a subquery, the only rows that can be had.
    pub fetched: Option<Rc<Packed>>,
}

impl Member {
    /// With all of the table's B-trees.
    pub fn new(relation: Readable, number: u32, columns: Option<Vec<Attno>>) -> Member {
        let indexes = relation.btrees().into_iter().map(Rc::new).collect();
        Member { relation: Some(relation), number, own_number: number, columns, indexes, fetched: None }
    }

    /// The same table under another number, for joining it to itself.
    pub fn alias(&self, number: u32) -> Option<Member> {
        let relation = Some(self.relation.as_ref()?.permit().open()?);
        Some(Member {
            relation,
            number,
            own_number: number,
            columns: None,
            indexes: self.indexes.clone(),
            fetched: self.fetched.clone(),
        })
    }

    /// For one that was made [from a table](Member::new), or has an index.
    pub fn table(&self) -> &Readable {
        self.relation.as_ref().expect("a member with a heap")
    }

    pub fn with_fetched(self, fetched: Option<Rc<Packed>>) -> Member {
        Member { fetched, ..self }
    }

    /// The table's own number for a column, unless that is another relation's.
    pub fn column(&self, var: Var) -> Option<Attno> {
        if var.relation != self.number {
            return (var.relation == self.own_number).then_some(var.column);
        }
        match (&self.columns, usize::try_from(var.column - 1)) {
            (Some(columns), Ok(at)) => Some(columns[at]),
            _ => Some(var.column),
        }
    }

    /// An expression on this table alone, as one on relation 1 with the table's own columns.
    pub fn localize<'e>(&self, expr: Expr<'e>) -> Expr<'e> {
        expr.map_vars(|var| Var { relation: 1, column: self.column(var).unwrap_or(var.column) })
    }

    /// This very version of a row.
    pub fn fetch(self: &Rc<Self>, tid: Tid, snapshot: &Snapshot) -> Option<Row> {
        match &self.fetched {
            Some(rows) => Some(self.sampled_row(rows, tid.block() as usize, tid)),
            None => Heap::new(self.table()).fetch(tid, snapshot).map(|row| self.row(row.copy())),
        }
    }

    /// A row of its sample, from the columns. One that they lack reads as NULL.
    pub fn sampled_row(self: &Rc<Self>, packed: &Rc<Packed>, number: usize, tid: Tid) -> Row {
        Row { member: self.clone(), values: Values::Packed(packed.clone(), number, tid) }
    }

    pub fn row(self: &Rc<Self>, copy: RowCopy) -> Row {
        Row { member: self.clone(), values: Values::Heap(Rc::new(copy)) }
    }

    /// The version that an index entry leads to.
    pub fn fetch_indexed(self: &Rc<Self>, tid: Tid, snapshot: &Snapshot) -> Option<Row> {
        Heap::new(self.table()).fetch_indexed(tid, snapshot).map(|row| self.row(row.copy()))
    }
}

/// A row of one of a query's relations.
#[derive(Clone)]
pub struct Row {
    pub member: Rc<Member>,
    values: Values,
}

#[derive(Clone)]
enum Values {
    Heap(Rc<RowCopy>),
    /// With its number among these rows.
    Packed(Rc<Packed>, usize, Tid),
}

impl Row {
    /// `None` if the column is another relation's.
    pub fn value(&self, var: Var) -> Option<Value<'_>> {
        Some(self.own_value(self.member.column(var)?))
    }

    /// By the member's own number for the column.
    pub fn own_value(&self, column: Attno) -> Value<'_> {
        match &self.values {
            Values::Heap(copy) => copy.value(self.member.table(), column),
            Values::Packed(rows, number, _) => crate::rows::value_at(rows, *number, column),
        }
    }

    /// `None` unless it was read from the member's own pages.
    pub fn stored(&self) -> Option<&RowCopy> {
        if let Values::Heap(copy) = &self.values { Some(copy) } else { None }
    }

    pub fn tid(&self) -> Option<Tid> {
        match &self.values {
            Values::Heap(copy) => copy.tid(),
            Values::Packed(.., tid) => Some(*tid),
        }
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

    /// One step further, to a row that stands for so many matches.
    pub fn then(&self, row: Row, matches: f64) -> Walk {
        Walk { weight: self.weight * matches, last: Rc::new(Visit { row, previous: Some(self.last.clone()) }) }
    }

    fn rows(&self) -> impl Iterator<Item = &Row> {
        std::iter::successors(Some(&*self.last), |visit| visit.previous.as_deref()).map(|visit| &visit.row)
    }

    pub fn row(&self, relation: u32) -> Option<&Row> {
        self.rows().find(|row| row.member.number == relation)
    }

    pub fn value(&self, var: Var) -> Value<'_> {
        self.rows().find_map(|row| row.value(var)).unwrap_or(Value::NULL)
    }

    /// Whether a condition holds for this walk and a row of the next relation.
    fn matches(&self, row: &Row, on: &mut Program) -> bool {
        on.run(|var| row.value(var).unwrap_or_else(|| self.value(var))).is_true()
    }
}
