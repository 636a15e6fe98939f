//! Opening the table that a function is given, for those who may.
//!
//! Privileges are checked before the lock is asked for, so that no one can hold up a table that is not theirs.

use crate::error::{self, Result};
use crate::pg::call::Call;
use crate::pg::permit::{self, Refusal};
use crate::pg::relation::{Attno, Attribute};
use crate::pg::{Lock, Oid, Permit, Readable, Relation, acl, catalog, parallel};
use crate::registration::{self, Registration};
use crate::shared;

fn open(oid: Oid, lock: Lock, check: impl Fn(&str) -> Result<()>) -> Result<Relation> {
    shared::require()?;
    check(&catalog::relation_name(oid).ok_or_else(|| error::no_such_relation(oid))?)?;
    let relation = Relation::open(oid, lock).ok_or_else(|| error::no_such_relation(oid))?;
    // Again, as the wait for the lock may have been a wait for someone who changed them.
    check(&relation.name())?;
    Ok(relation)
}

pub fn as_owner(oid: Oid, lock: Lock) -> Result<Relation> {
    open(oid, lock, |name| if acl::owns(oid) { Ok(()) } else { Err(error::not_owner(name)) })
}

/// For reading the columns that `columns` finds in it: 0 is all of them, and with none any one will do.
pub fn as_reader(oid: Oid, columns: impl FnOnce(&Relation) -> Result<Vec<Attno>>) -> Result<Readable> {
    let refuse = |name: &str, refusal| match refusal {
        Refusal::Privilege => error::may_not_select(name),
        Refusal::RowSecurity => error::hidden_rows(name),
    };
    let relation = open(oid, Lock::AccessShare, |name| permit::foresee(oid, &[]).map_err(|it| refuse(name, it)))?;
    let permit = Permit::check(&relation, &columns(&relation)?).map_err(|it| refuse(&relation.name(), it))?;
    permit.admit(relation).ok_or_else(|| error::no_such_relation(oid))
}

/// For reading all of its columns.
pub fn as_reader_of_all(oid: Oid) -> Result<Readable> {
    as_reader(oid, |_| Ok(vec![0]))
}

/// For a query of ours by the caller on these columns, which applies any policies.
pub fn check_query(oid: Oid, name: &str, columns: &[Attno]) -> Result<()> {
    match permit::foresee(oid, columns) {
        Err(Refusal::Privilege) => Err(error::may_not_select(name)),
        Ok(()) | Err(Refusal::RowSecurity) => Ok(()),
    }
}

/// For such a query on this column, which is returned.
pub fn as_querier(oid: Oid, column: &str) -> Result<(Relation, Attribute)> {
    let relation = open(oid, Lock::AccessShare, |name| check_query(oid, name, &[]))?;
    let attribute = relation.column_named(column).and_then(|number| relation.attribute(number));
    let attribute = attribute.ok_or_else(|| error::no_such_column(&relation, column))?;
    check_query(oid, &relation.name(), &[attribute.number])?;
    Ok((relation, attribute))
}

/// The table whose row type the first argument has, if the caller may read all of it.
pub fn table_of_row_type(call: &Call) -> Result<Readable> {
    shared::require()?;
    as_reader_of_all(catalog::relation_of_type(call.argument_type(0)).ok_or_else(error::not_a_row_type)?)
}

pub fn registration(relation: &Relation) -> Result<Registration> {
    parallel::require_own_writes()?;
    registration::check_supported_or_shard(relation)?;
    Registration::of(relation).ok_or_else(|| error::not_sampled(relation))
}
