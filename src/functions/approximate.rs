//! `sample_draw`.

use super::access;
use crate::approximate;
use crate::error::{self, Result};
use crate::pg::call::Call;
use crate::pg::parse::Predicate;
use crate::pg::{Lock, Relation, catalog};

pub fn draw(call: &mut Call) -> Result<()> {
    let table = catalog::relation_of_type(call.argument_type(0)).ok_or_else(error::not_a_row_type)?;
    let size = call.count(1, "n")?;
    let predicate = Predicate::parse(&call.argument(2).unwrap_or_else(|| "true".to_string()))?;
    let name = catalog::relation_name(table).ok_or_else(|| error::no_such_relation(table))?;
    if catalog::is_composite_type(table) {
        return Err(error::not_a_row_type());
    }
    access::check_query(table, &name, &[0])?;
    let root = Relation::open(table, Lock::AccessShare).ok_or_else(|| error::no_such_relation(table))?;
    let mut result = call.rows_of_table(&name)?;
    approximate::draw(&root, size, &predicate, |row| result.push(row.iter().copied()));
    Ok(())
}
