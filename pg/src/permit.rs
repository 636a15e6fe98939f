//! The right to read a table's sample, pages and indexes, which everything that reads those asks for by its types.
//!
//! There are three ways to get it, each by the executor's own check of privileges: [`Permit::check`] for a function that is
//! given a table, [`Query::permits`](crate::tree::Query::permits) for one that is given a query, and a
//! [`Screen`](crate::planner::Screen) for the planner.

use super::query::Plan;
use super::relation::Attno;
use super::{Oid, Relation, acl, catalog};

/// The role that is running may read this table, and so its partitions or children.
#[derive(Clone, Copy)]
pub struct Permit(pub(super) Oid);

pub enum Refusal {
    /// The role lacks USAGE on the schema, or SELECT on the columns.
    Privilege,
    /// Row-level security may hide rows from it.
    RowSecurity,
}

/// What [`Permit::check`] would say, from the catalogs alone. It takes no lock, and no other extension hears of it.
pub fn foresee(table: Oid, columns: &[Attno]) -> Result<(), Refusal> {
    if !acl::may_use_schema_of(table) || !acl::may_select_columns(table, acl::user(), columns) {
        Err(Refusal::Privilege)
    } else if acl::hides_rows(table) {
        Err(Refusal::RowSecurity)
    } else {
        Ok(())
    }
}

impl Permit {
    /// For these columns: 0 is all of them, and with none any one will do. The executor's hook sees it as a read, so pgaudit
    /// records it, and sepgsql may raise an error.
    pub fn check(table: &Relation, columns: &[Attno]) -> Result<Permit, Refusal> {
        foresee(table.oid(), columns)?;
        Plan::requiring(table, columns).check_privileges();
        Ok(Permit(table.oid()))
    }

    pub fn table(self) -> Oid {
        self.0
    }

    /// The table, which the caller has locked.
    pub fn open(self) -> Option<Readable> {
        Relation::hold(self.0).map(Readable)
    }

    /// `None` unless the relation is the table, or descends from it.
    pub fn admit(self, relation: Relation) -> Option<Readable> {
        let mut ancestors = vec![relation.oid()];
        while let Some(ancestor) = ancestors.pop() {
            if ancestor == self.0 {
                return Some(Readable(relation));
            }
            ancestors.extend(catalog::inheritance(Some(ancestor)).into_iter().map(|(_, parent)| parent));
        }
        None
    }
}

/// An open table whose rows may be read.
#[repr(transparent)]
pub struct Readable(Relation);

impl Readable {
    /// For keeping a sample, whatever the role. What is read must go into shared memory or the transaction's captured writes,
    /// and to no one else. A test holds which modules may ask for this.
    pub fn for_upkeep(relation: &Relation) -> &Readable {
        // SAFETY: the two have the same layout.
        unsafe { &*std::ptr::from_ref(relation).cast() }
    }

    pub fn permit(&self) -> Permit {
        Permit(self.oid())
    }
}

impl std::ops::Deref for Readable {
    type Target = Relation;

    fn deref(&self) -> &Relation {
        &self.0
    }
}
