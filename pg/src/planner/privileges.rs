//! Which of a query's tables the planner may read for the role that it plans for.
//!
//! The executor checks privileges only later, and what planning has found by then may be in a note, a counter or the plan
//! itself. So its check is made here first.

use super::{Rel, Root, RootId};
use crate::expr::{Expr, Var};
use crate::relation::Attno;
use crate::{Lock, Permit, Relation, acl, list, version};
use pgrx::pg_sys::{self, Oid};
use std::cell::Cell;

/// What a role may read of one of a query's tables: at least the columns that the query uses.
#[derive(Clone, Copy)]
pub struct Privileges {
    pub permit: Permit,
    /// Whether it may see only the rows that pass a [policy](Root::policy).
    pub has_policy: bool,
    /// Whose privileges and user mapping count: the owner's of the view that names the table, or else the current user's.
    pub role: Oid,
    /// The table that the query names, which may be a parent.
    named: Oid,
}

impl Privileges {
    /// For columns of the table that the query may not use.
    pub fn cover(&self, columns: &[Attno]) -> bool {
        // SAFETY: catalog look-ups by value. A child's column has its parent's name.
        let in_named = |&column: &Attno| unsafe {
            let name = pg_sys::get_attname(self.permit.table(), column, true);
            Some(name)
                .filter(|name| !name.is_null())
                .map(|name| pg_sys::get_attnum(self.named, name))
                .filter(|&it| it != 0)
        };
        let columns = || columns.iter().map(in_named).collect::<Option<Vec<Attno>>>();
        acl::may_select(self.named, self.role)
            || columns().is_some_and(|columns| acl::may_select_columns(self.named, self.role, &columns))
    }
}

/// Which of a level's tables may be read.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    None,
    /// Those that the role has privileges on itself, as opposed to through the owner of a view or a rule.
    Own,
    All,
}

/// Gives out the privileges for one run of the planner. It remembers the last level and its parent, as either may have
/// thousands of tables or subqueries.
#[derive(Default)]
pub struct Screen {
    level: Cell<Option<(RootId, Reach)>>,
    /// With the length of its range table, which grows as subqueries are pulled up.
    parent: Cell<Option<((RootId, usize), Reach)>>,
}

impl Screen {
    /// `None` if the relation is no table, or the role may not learn anything of its rows.
    pub fn privileges(&self, root: Root, rel: Rel) -> Option<Privileges> {
        let tables = root.lineage(rel.number());
        let named = tables.take_while(|&number| root.entry(number).rtekind == pg_sys::RTEKind::RTE_RELATION).last()?;
        let known = self.level.get().filter(|(level, _)| *level == root.id());
        let reach = known.map_or_else(|| self.reach(root), |(_, reach)| reach);
        self.level.set(Some((root.id(), reach)));

        // SAFETY: the entry is a table that the query names.
        let (needed, owner) = unsafe { version::needs(&root.query(), root.entry_pointer(named)) };
        let role = if owner == Oid::INVALID { acl::user() } else { owner };
        let is_borrowed = owner != Oid::INVALID && owner != acl::user();
        let has_policy = root.has_policy(rel);
        let named = root.entry(named).relid;
        // Through a view, the conditions that look like a policy may be those of a security barrier.
        let is_lent = reach == Reach::All && !has_policy;
        let is_reached = if is_borrowed { is_lent } else { reach != Reach::None };
        if owner == acl::user() && !is_lent {
            root.depend_on_role();
        }
        // An UPDATE or DELETE that uses no column needs no SELECT.
        let may_select =
            || needed & pg_sys::ACL_SELECT as pg_sys::AclMode != 0 || acl::may_select_columns(named, role, &[]);
        let permit = Permit(root.entry(rel.number()).relid);
        (is_reached && may_select()).then_some(Privileges { permit, has_policy, role, named })
    }

    /// Whether the level may be inside a security-barrier view.
    pub fn is_behind_barrier(&self, root: Root) -> bool {
        self.inherited(root) == Reach::None
    }

    fn reach(&self, root: Root) -> Reach {
        // SAFETY: the query is being planned.
        let has_privileges = unsafe { version::has_privileges(&root.query()) };
        if has_privileges { self.inherited(root).min(root.own_reach()) } else { Reach::None }
    }

    /// What the levels around this one allow.
    fn inherited(&self, root: Root) -> Reach {
        let Some(parent) = root.parent() else { return Reach::All };
        let key = (parent.id(), parent.entries().len());
        let of = |level: Root| if level.has_barrier() { Reach::None } else { level.own_reach() };
        let known = self.parent.get().filter(|(known, _)| *known == key);
        let reach = known.map_or_else(|| parent.ancestry().map(of).fold(Reach::All, Reach::min), |(_, reach)| reach);
        self.parent.set(Some((key, reach)));
        reach
    }
}

impl<'p> Root<'p> {
    fn own_reach(self) -> Reach {
        if self.writes_through_barrier() || self.has_others_policy() { Reach::Own } else { Reach::All }
    }

    fn entries(self) -> impl ExactSizeIterator<Item = *mut pg_sys::RangeTblEntry> {
        // SAFETY: a range table is a list of entries.
        unsafe { list::pointers(self.query().rtable) }
    }

    /// Whether it reads a security-barrier view.
    fn has_barrier(self) -> bool {
        // SAFETY: these are entries.
        self.entries().any(|entry| unsafe { (*entry).security_barrier })
    }

    /// Whether it writes to such a view or to a table with rules, or is the action of a rule. The rewriter has then put the
    /// view's or the rule's own tables and sub-selects among the statement's.
    fn writes_through_barrier(self) -> bool {
        let query = self.query();
        // SAFETY: these are entries, whose relations the parser or the rewriter has locked. A view's options are of this type.
        let is_barrier = |(number, entry): (i32, *mut pg_sys::RangeTblEntry)| unsafe {
            let open = || Relation::open((*entry).relid, Lock::Held);
            if (*entry).relkind as u8 != pg_sys::RELKIND_VIEW {
                return number == query.resultRelation && open().is_some_and(|table| !table.data().rd_rules.is_null());
            }
            open().is_some_and(|view| {
                view.data().rd_options.cast::<pg_sys::ViewOptions>().as_ref().is_some_and(|it| it.security_barrier)
            })
        };
        query.querySource != pg_sys::QuerySource::QSRC_ORIGINAL
            || query.commandType != pg_sys::CmdType::CMD_SELECT && (1..).zip(self.entries()).any(is_barrier)
    }

    /// Whether it may have the sub-selects of a policy that applies to a view's owner.
    fn has_others_policy(self) -> bool {
        let query = self.query();
        // SAFETY: these are entries, of which only the tables that the query names have such conditions.
        let is_policed = |entry: *mut pg_sys::RangeTblEntry| unsafe {
            !(*entry).securityQuals.is_null() && version::needs(&query, entry).1 != Oid::INVALID
        };
        query.hasRowSecurity && !query.withCheckOptions.is_null() || self.entries().any(is_policed)
    }

    /// Has a cached plan made again for another role.
    pub fn depend_on_role(self) {
        // SAFETY: every level has the run's state.
        unsafe { (*self.data().glob).dependsOnRole = true }
    }

    /// Whether row-level security, or a security barrier that is written to, puts conditions on it or on a parent.
    pub fn has_policy(self, rel: Rel) -> bool {
        self.lineage(rel.number()).any(|number| !self.entry(number).securityQuals.is_null())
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
}
