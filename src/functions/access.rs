//! Opening the table that a function is given, for those who may.
//!
//! Privileges are checked before the lock is asked for, so that no one can hold up a table that is not theirs.

use crate::error::{self, Result};
use crate::pg::call::Call;
use crate::pg::relation::{Attno, Attribute};
use crate::pg::{Lock, Oid, Relation, acl, catalog, parallel};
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

/// For reading these columns: 0 is all of them, and with none any one will do.
pub fn as_reader(oid: Oid, columns: &[Attno]) -> Result<Relation> {
    open(oid, Lock::AccessShare, |name| check_read(oid, name, columns))
}

/// For a query of ours by the caller, which applies any policies. The caller may read this column, which is returned.
pub fn as_querier(oid: Oid, column: &str) -> Result<(Relation, Attribute)> {
    let check = |name: &str, columns: &[Attno]| {
        let is_allowed = acl::may_use_schema_of(oid) && acl::may_select_columns(oid, columns);
        if is_allowed { Ok(()) } else { Err(error::may_not_select(name)) }
    };
    let relation = open(oid, Lock::AccessShare, |name| check(name, &[]))?;
    let attribute = relation.column_named(column).and_then(|number| relation.attribute(number));
    let attribute = attribute.ok_or_else(|| error::no_such_column(&relation, column))?;
    check(&relation.name(), &[attribute.number])?;
    Ok((relation, attribute))
}

/// The table whose row type the first argument has, if the caller may read all of it.
pub fn table_of_row_type(call: &Call) -> Result<Relation> {
    shared::require()?;
    as_reader(catalog::relation_of_type(call.argument_type(0)).ok_or_else(error::not_a_row_type)?, &[0])
}

pub fn check_read(oid: Oid, name: &str, columns: &[Attno]) -> Result<()> {
    if !acl::may_use_schema_of(oid) || !acl::may_select_columns(oid, columns) {
        Err(error::may_not_select(name))
    } else if acl::hides_rows(oid) {
        Err(error::hidden_rows(name))
    } else {
        Ok(())
    }
}

pub fn registration(relation: &Relation) -> Result<Registration> {
    parallel::require_own_writes()?;
    registration::check_supported_or_shard(relation)?;
    Registration::of(relation).ok_or_else(|| error::not_sampled(relation))
}
