//! Which of a table's rows and columns the user may see.

use super::{Rel, Root};
use crate::expr::{Expr, Var};
use crate::relation::Attno;
use crate::{list, memory, version};
use pgrx::pg_sys;
use std::ptr::null_mut;

#[derive(Clone, Copy, PartialEq)]
pub enum Visibility {
    All,
    /// Those that pass its [policy](Root::policy).
    Policy,
    /// It may be inside a security-barrier view, whose owner's privileges are not the user's.
    Unknown,
}

impl<'p> Root<'p> {
    pub fn is_behind_barrier(self) -> bool {
        // SAFETY: a range table is a list of entries.
        let has_barrier = |root: Root| unsafe {
            list::pointers::<pg_sys::RangeTblEntry>(root.query().rtable).any(|entry| (*entry).security_barrier)
        };
        self.ancestry().skip(1).any(has_barrier)
    }

    pub fn visibility(self, rel: Rel) -> Visibility {
        if self.is_behind_barrier() {
            Visibility::Unknown
        } else if self.lineage(rel.number()).any(|number| !self.entry(number).securityQuals.is_null()) {
            Visibility::Policy
        } else {
            Visibility::All
        }
    }

    /// The conditions that row-level security puts on it or on a parent, in their order and on its own columns.
    ///
    /// They are taken from the range table. Its filter may lack them: from `tenant = current_tenant() AND tenant = 7` the
    /// planner keeps only the second there, and tests the two constants against each other elsewhere.
    pub fn policy(self, rel: Rel<'p>) -> Vec<Expr<'p>> {
        let mut policy = Vec::new();
        for holder in self.lineage(rel.number()).filter_map(|number| self.rel(number)) {
            let columns = self.columns_of(rel, holder);
            let own = |var: Var| match (&columns, usize::try_from(var.column - 1)) {
                (Some(columns), Ok(at)) => Var { relation: rel.number(), column: columns[at] },
                _ => Var { relation: rel.number(), ..var },
            };
            // SAFETY: by now the planner has made each condition a list of expressions.
            let conditions = unsafe {
                list::pointers(self.entry(holder.number()).securityQuals)
                    .flat_map(|conjuncts| list::pointers(conjuncts))
            };
            policy.extend(
                conditions.map(Expr::new).map(|expr| if columns.is_some() { expr.map_vars(own) } else { expr }),
            );
        }
        policy
    }

    /// Whether the user could SELECT these columns of the rows that its policy shows, by the rule that the server has for
    /// its own statistics.
    pub fn may_select(self, rel: Rel, columns: impl IntoIterator<Item = Attno>) -> bool {
        if !self.is_table(rel) || self.visibility(rel) == Visibility::Unknown {
            return false;
        }
        // SAFETY: the server refuses any table with a policy, so it is shown copies of the level and of the entries
        // without. The relation is a table of this level, and the set is offset as the server expects.
        unsafe {
            let mut root = self.0;
            if self.visibility(rel) == Visibility::Policy {
                let entries = self.data().simple_rte_array;
                let size = self.data().simple_rel_array_size as usize * size_of_val(&*entries);
                let copies = pg_sys::palloc(size).cast::<*mut pg_sys::RangeTblEntry>();
                copies.cast::<u8>().copy_from(entries.cast(), size);
                for number in self.lineage(rel.number()) {
                    let entry = pg_sys::RangeTblEntry { securityQuals: null_mut(), ..*self.entry(number) };
                    *copies.add(number as usize) = memory::palloc(entry);
                }
                root = memory::palloc(pg_sys::PlannerInfo { simple_rte_array: copies, ..*self.data() });
            }
            let offset = |column: Attno| i32::from(column) - pg_sys::FirstLowInvalidHeapAttributeNumber;
            let columns =
                columns.into_iter().fold(null_mut(), |set, column| pg_sys::bms_add_member(set, offset(column)));
            version::all_rows_selectable(root, rel.number(), columns)
        }
    }
}
