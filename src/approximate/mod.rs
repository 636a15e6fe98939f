//! Answering users from random rows: fresh draws from a table, and estimates of aggregates.

pub mod column;
mod draw;
mod estimate;
pub mod frequent;
pub mod quantiles;
pub mod query;
mod spatial;

use crate::error::Result;
use crate::pg::Readable;
use crate::read::family;
use crate::registration;
use crate::walk::Member;
pub use draw::draw;
pub use estimate::{AnswerRow, Goal, estimate};
use std::rc::Rc;

/// The tables that hold the rows of the relation with this number in a query.
fn members(root: &Readable, number: u32, inherits: bool) -> Result<Vec<Rc<Member>>> {
    registration::check_supported(root)?;
    let mut tables = family::complete(root)?;
    tables.retain(|table| inherits || table.oid() == root.oid());
    tables.iter().try_for_each(|table| registration::check_supported(table))?;
    let member = |table: Readable| {
        let columns = (table.oid() != root.oid()).then(|| table.columns_of(root));
        Rc::new(Member::new(table, number, columns))
    };
    Ok(tables.into_iter().map(member).collect())
}
