//! A SELECT's query tree after analysis and rewriting: reading it, and changing it before it is planned.
//!
//! Views are subqueries by then, and the policies of row-level security have been attached to their tables.

mod aggregate;
mod calls;
mod edit;
mod from;
mod targets;

use super::entry::enter;
use super::expr::Expr;
use super::list::{self, downcast};
use super::query::Plan;
use super::{Memory, Oid, Permit, acl, parameters, parse, text, version};
pub use aggregate::AggregateCall;
pub use calls::{Call, WindowCall};
pub use from::{FromClause, FromItem, Source, TableReference};
use pgrx::pg_sys::{self, Node, NodeTag};
use std::ffi::{c_char, c_void};
pub use targets::{GroupKey, Target};

/// One level of a query, in a memory context that lasts for `'a`. A copy of the handle is the same tree.
#[derive(Clone, Copy)]
pub struct Query<'a> {
    raw: *mut pg_sys::Query,
    source: *const c_char,
    pub memory: Memory<'a>,
}

/// Why a text is not a query that only reads.
pub enum NotASelect {
    NotOneStatement,
    OtherStatement,
    SelectInto,
    WritingCte,
    /// It may be one, but does not have as many as there are values.
    Parameters(crate::error::Error),
}

/// What one level of a query may have.
#[derive(Clone, Copy)]
pub enum Feature {
    /// An aggregate, GROUP BY or HAVING.
    Aggregation,
    Distinct,
    GroupingSets,
    Limit,
    Recursion,
    RowLocks,
    /// A table that policies apply to, or a view that is a security barrier.
    RowSecurity,
    SetOperation,
    SetReturningTarget,
    /// A [`Store`](crate::store::Store) in FROM.
    Store,
    SubLink,
    TableSample,
    Window,
}

impl<'a> Query<'a> {
    /// Locks its relations. Privileges are checked only when a plan of it is started.
    pub fn parse(memory: Memory<'a>, sql: &str) -> Result<Query<'a>, NotASelect> {
        Query::parse_with(memory, sql, &[])
    }

    /// The same with the texts of its parameters' values.
    pub fn parse_with(memory: Memory<'a>, sql: &str, values: &[Option<String>]) -> Result<Query<'a>, NotASelect> {
        let source = text::to_server(sql);
        // SAFETY: the parser returns a list of statements, whose nodes are cast by their tags.
        parse::pointing_into(source, || unsafe {
            let statements = pg_sys::raw_parser(source, pg_sys::RawParseMode::RAW_PARSE_DEFAULT);
            let [statement] = list::pointers::<pg_sys::RawStmt>(statements).collect::<Vec<_>>()[..] else {
                return Err(NotASelect::NotOneStatement);
            };
            if downcast::<pg_sys::SelectStmt, _>((*statement).stmt, NodeTag::T_SelectStmt).is_none() {
                return Err(NotASelect::OtherStatement);
            }
            let analyzed = parameters::analyze(statement, source, values).map_err(NotASelect::Parameters)?;
            if (*analyzed).commandType != pg_sys::CmdType::CMD_SELECT {
                return Err(NotASelect::SelectInto);
            } else if (*analyzed).hasModifyingCTE {
                return Err(NotASelect::WritingCte);
            }
            let raw = list::pointers(pg_sys::QueryRewrite(analyzed)).next().ok_or(NotASelect::OtherStatement)?;
            Ok(Query { raw, source, memory })
        })
    }

    /// A SELECT of ours from this one child, by a caller who has been found to have the privileges on its parent. As in
    /// a query on the parent, the child's own privileges and policies do not apply. `None` if its name led elsewhere.
    pub fn parse_on_child(memory: Memory<'a>, sql: &str, child: Oid) -> Option<Query<'a>> {
        let query = acl::as_superuser(|| Query::parse(memory, sql)).ok()?;
        if !matches!(query.source(1), Source::Table(table) if table.oid == child) {
            return None;
        }
        // SAFETY: the handle is of a query.
        version::check_as_user(unsafe { &mut *query.raw }, pg_sys::BOOTSTRAP_SUPERUSERID.into());
        Some(query)
    }

    /// Another level of the same statement.
    fn level(self, raw: *mut pg_sys::Query) -> Query<'a> {
        Query { raw, ..self }
    }

    /// Its fields as they are now.
    fn fields(self) -> pg_sys::Query {
        // SAFETY: the handle is of a query.
        unsafe { *self.raw }
    }

    pub fn deep_copy(self) -> Query<'a> {
        // SAFETY: copies a tree.
        self.level(unsafe { pg_sys::copyObjectImpl(self.raw.cast()) }.cast())
    }

    pub fn equals(self, other: Query) -> bool {
        // SAFETY: compares two trees.
        unsafe { pg_sys::equal(self.raw.cast(), other.raw.cast()) }
    }

    pub fn has(self, feature: Feature) -> bool {
        let query = self.fields();
        match feature {
            Feature::Aggregation => {
                query.hasAggs
                    || !query.groupClause.is_null()
                    || !query.havingQual.is_null()
                    || self.has(Feature::GroupingSets)
            }
            Feature::Distinct => !query.distinctClause.is_null(),
            Feature::GroupingSets => !query.groupingSets.is_null(),
            Feature::Limit => !query.limitCount.is_null() || !query.limitOffset.is_null(),
            Feature::Recursion => query.hasRecursive,
            Feature::RowLocks => !query.rowMarks.is_null(),
            Feature::RowSecurity => {
                self.entries().any(|entry| entry.security_barrier || !entry.securityQuals.is_null())
            }
            Feature::SetOperation => !query.setOperations.is_null(),
            Feature::SetReturningTarget => query.hasTargetSRFs,
            Feature::Store => self.entries().any(|entry| entry.rtekind == pg_sys::RTEKind::RTE_NAMEDTUPLESTORE),
            Feature::SubLink => query.hasSubLinks,
            Feature::TableSample => self.entries().any(|entry| !entry.tablesample.is_null()),
            Feature::Window => query.hasWindowFuncs,
        }
    }

    /// Whether any level calls a volatile function.
    pub fn is_volatile(self) -> bool {
        // SAFETY: only walks the query.
        unsafe { pg_sys::contain_volatile_functions(self.raw.cast()) }
    }

    /// This level and all within it, the outer ones first.
    pub fn levels(self) -> Vec<Query<'a>> {
        let mut levels = vec![self];
        self.visit(|node, _| {
            if Expr::new(node).tag() == NodeTag::T_Query {
                levels.push(self.level(node.cast()));
            }
        });
        levels
    }

    /// The subqueries in this level's select list and conditions. Changing one changes the query.
    pub fn own_sublinks(self) -> Vec<Query<'a>> {
        let pg_sys::Query { targetList, jointree, havingQual, .. } = self.fields();
        let parts = [targetList.cast(), jointree.cast(), havingQual].into_iter().filter(|part| !part.is_null());
        parts.flat_map(|part| self.sublinks(Expr::new(part))).collect()
    }

    /// The subqueries in one of its expressions.
    pub fn sublinks(self, expr: Expr<'a>) -> Vec<Query<'a>> {
        let mut found = Vec::new();
        expr.any(|node| {
            if node.tag() == NodeTag::T_Query {
                found.push(self.level(node.0.cast()));
            }
            false
        });
        found
    }

    /// Whether it uses a column of a level around it.
    pub fn is_correlated(self) -> bool {
        self.has_var(|var, depth| var.varlevelsup > depth)
    }

    /// Whether it uses the whole row of its FROM item with this number.
    pub fn uses_whole_row(self, number: u32) -> bool {
        self.has_var(|var, depth| var.varlevelsup == depth && var.varno as u32 == number && var.varattno == 0)
    }

    fn has_var(self, is_wanted: impl Fn(&pg_sys::Var, u32) -> bool) -> bool {
        let mut found = false;
        self.visit(|node, depth| {
            // SAFETY: the node is cast by its tag.
            found |=
                unsafe { downcast::<pg_sys::Var, _>(node, NodeTag::T_Var) }.is_some_and(|var| is_wanted(var, depth));
        });
        found
    }

    /// Shows `visit` every node within, with the number of levels that it lies below this one. An entry of a range
    /// table comes after what it holds.
    fn visit(self, mut visit: impl FnMut(*mut Node, u32)) {
        struct Visitor<'v> {
            visit: &'v mut dyn FnMut(*mut Node, u32),
            depth: u32,
        }
        const FLAGS: i32 = pg_sys::QTW_EXAMINE_RTES_AFTER as i32;
        unsafe extern "C-unwind" fn step(node: *mut Node, context: *mut c_void) -> bool {
            if node.is_null() {
                return false;
            }
            let visitor = context.cast::<Visitor>();
            // SAFETY: the context is the visitor below, and the server walks a valid tree.
            enter(|| unsafe {
                pg_sys::check_for_interrupts!();
                ((*visitor).visit)(node, (*visitor).depth);
                match (*node).type_ {
                    NodeTag::T_RangeTblEntry => {}
                    NodeTag::T_Query => {
                        (*visitor).depth += 1;
                        pg_sys::query_tree_walker(node.cast(), Some(step), context, FLAGS);
                        (*visitor).depth -= 1;
                    }
                    _ => _ = pg_sys::expression_tree_walker(node, Some(step), context),
                }
                Ok(false)
            })
        }
        let mut visitor = Visitor { visit: &mut visit, depth: 0 };
        // SAFETY: as above.
        unsafe { pg_sys::query_tree_walker(self.raw, Some(step), (&raw mut visitor).cast(), FLAGS) };
    }

    /// Plans a copy of it, as the server would plan the statement.
    pub fn plan(self) -> Plan {
        self.plan_with(pg_sys::CURSOR_OPT_PARALLEL_OK)
    }

    /// The same as [`Query::plan`], and raises the error that running it would if the caller lacks a privilege. The permits are for all of its
    /// tables, or for none if a policy or a security barrier hides any row.
    pub fn permits(self) -> (Plan, Vec<Permit>) {
        let plan = self.plan();
        plan.check_privileges();
        let levels = self.levels();
        if levels.iter().any(|level| level.has(Feature::RowSecurity)) {
            return (plan, Vec::new());
        }
        let entries = levels.into_iter().flat_map(Query::entries);
        (plan, entries.filter(|it| it.rtekind == pg_sys::RTEKind::RTE_RELATION).map(|it| Permit(it.relid)).collect())
    }

    /// Plans it without parallel workers.
    pub fn plan_serially(self) -> Plan {
        self.plan_with(0)
    }

    fn plan_with(self, options: u32) -> Plan {
        // SAFETY: the copy is of a rewritten SELECT, and nothing else points into it.
        unsafe { Plan::of_rewritten(self.deep_copy().raw, self.source, options) }
    }
}
