//! Changing where a query level's rows come from.

use super::{Query, Source, Target};
use crate::data_type::Type;
use crate::expr::{Expr, Var};
use crate::list::{self, downcast};
use crate::{Oid, memory, sample_scan, text, version};
use pgrx::pg_sys::{self, NodeTag, RTEKind};
use std::ptr::null_mut;

impl<'a> Query<'a> {
    /// Puts a subquery in the place of each reference to WITH, on all levels. None may be recursive or volatile.
    pub fn inline_ctes(self) {
        while let Some(level) = self.levels().into_iter().find(|level| !level.fields().cteList.is_null()) {
            // SAFETY: the list is of these nodes. Each may refer to those before it, which are inlined by then.
            unsafe {
                list::pointers(level.fields().cteList).for_each(|cte| level.inline(&*cte));
                (*level.raw).cteList = null_mut();
            }
        }
    }

    /// As the planner's `inline_cte`, which is private.
    fn inline(self, cte: &pg_sys::CommonTableExpr) {
        // SAFETY: nodes are cast by their tags, and an entry's old fields are cleared as it changes its kind.
        self.visit(|node, depth| unsafe {
            let Some(entry) = downcast::<pg_sys::RangeTblEntry, _>(node, NodeTag::T_RangeTblEntry) else { return };
            let name = std::ffi::CStr::from_ptr;
            if entry.rtekind != RTEKind::RTE_CTE
                || entry.ctelevelsup != depth
                || name(entry.ctename) != name(cte.ctename)
            {
                return;
            }
            let subquery = pg_sys::copyObjectImpl(cte.ctequery.cast());
            pg_sys::IncrementVarSublevelsUp(subquery.cast(), depth as i32, 1);
            *entry = pg_sys::RangeTblEntry {
                type_: NodeTag::T_RangeTblEntry,
                rtekind: RTEKind::RTE_SUBQUERY,
                subquery: subquery.cast(),
                // One that would be materialized keeps out conditions that could fail on the rows that it drops.
                security_barrier: cte.ctematerialized == pg_sys::CTEMaterialize::CTEMaterializeAlways
                    || cte.cterefcount > 1,
                alias: entry.alias,
                eref: entry.eref,
                inFromCl: entry.inFromCl,
                ..Default::default()
            };
        });
    }

    /// A query for these expressions on each row of its FROM and WHERE.
    pub fn ungrouped(self, outputs: &[Expr<'a>]) -> Query<'a> {
        let copy = self.deep_copy();
        copy.set_targets(outputs.iter().copied().map(Target::output).collect());
        copy.drop_grouping();
        // SAFETY: the select list has nothing left that these clauses refer to.
        let query = unsafe { &mut *copy.raw };
        query.hasWindowFuncs = false;
        query.windowClause = null_mut();
        query.distinctClause = null_mut();
        query.sortClause = null_mut();
        query.limitCount = null_mut();
        query.limitOffset = null_mut();
        query.limitOption = pg_sys::LimitOption::LIMIT_OPTION_COUNT;
        copy
    }

    fn drop_grouping(self) {
        // SAFETY: the callers have put in a select list without aggregates or columns of groups.
        let query = unsafe { &mut *self.raw };
        query.hasAggs = false;
        query.groupClause = null_mut();
        query.groupingSets = null_mut();
        query.havingQual = null_mut();
        version::drop_group_entry(query);
    }

    /// Makes it select `targets` from the [`Store`](crate::store::Store) of this name, which is relation 1, in the
    /// place of its groups. Its windows, ORDER BY and LIMIT stay.
    pub fn select_from_store(self, name: &str, columns: &[Type], targets: Vec<Target<'a>>, filter: Option<Expr<'a>>) {
        /// What the planner is told to expect.
        const ROWS: f64 = 100.0;
        self.set_targets(targets);
        self.drop_grouping();
        // SAFETY: the entry is filled in as the parser's `addRangeTableEntryForENR` does.
        unsafe {
            let name = text::to_server(name);
            let mut entry = pg_sys::RangeTblEntry {
                type_: NodeTag::T_RangeTblEntry,
                rtekind: RTEKind::RTE_NAMEDTUPLESTORE,
                enrname: name,
                enrtuples: ROWS,
                eref: pg_sys::makeAlias(name, list::of(columns.iter().map(|_| pg_sys::makeString(name)))),
                inFromCl: true,
                ..Default::default()
            };
            for column in columns {
                entry.coltypes = pg_sys::lappend_oid(entry.coltypes, column.oid);
                entry.coltypmods = pg_sys::lappend_int(entry.coltypmods, column.modifier);
                entry.colcollations = pg_sys::lappend_oid(entry.colcollations, column.collation);
            }
            let reference = memory::palloc(pg_sys::RangeTblRef { type_: NodeTag::T_RangeTblRef, rtindex: 1 });
            let query = &mut *self.raw;
            query.rtable = list::of([memory::palloc(entry)]);
            query.jointree = pg_sys::makeFromExpr(list::of([reference]), filter.map_or(null_mut(), |filter| filter.0));
            version::drop_permissions(query);
        }
    }

    /// Has the subquery with this number give one more column, and returns that. Its whole row must not be in use.
    pub fn add_subquery_column(self, number: u32, expr: Expr<'a>) -> Expr<'a> {
        let Source::Subquery(subquery) = self.source(number) else { panic!("entry {number} is not a subquery") };
        let column = subquery.add_output(expr);
        // SAFETY: an entry has a name for each column. A view's may lack those that were added to it since.
        unsafe {
            let names = &mut (*(*self.entry(number)).eref).colnames;
            while list::pointers::<pg_sys::Node>(*names).len() < column as usize {
                *names = pg_sys::lappend(*names, pg_sys::makeString(text::to_server("?column?")).cast());
            }
        }
        Expr::var(self.memory, Var { relation: number, column }, expr.kind())
    }

    /// The `tableoid` and `ctid` of the table with this number.
    pub fn row_address(self, number: u32) -> [Expr<'a>; 2] {
        let column = |column: i32, oid| {
            Expr::var(self.memory, Var { relation: number, column: column as i16 }, Type::by_oid(oid))
        };
        [
            column(pg_sys::TableOidAttributeNumber, pg_sys::OIDOID),
            column(pg_sys::SelfItemPointerAttributeNumber, pg_sys::TIDOID),
        ]
    }

    /// Gives the table with this number `TABLESAMPLE SYSTEM`, for this fraction of its pages.
    pub fn set_table_sample(self, number: u32, fraction: f64) {
        assert!(matches!(self.source(number), Source::Table(_)), "entry {number} is not a table");
        let percent = (100.0 * fraction.min(1.0)) as f32;
        // SAFETY: the method takes one `float4`.
        unsafe {
            let percent =
                pg_sys::makeConst(pg_sys::FLOAT4OID, -1, Oid::INVALID, 4, percent.to_bits().into(), false, true);
            (*percent).location = sample_scan::MARK;
            (*self.entry(number)).tablesample = memory::palloc(pg_sys::TableSampleClause {
                type_: NodeTag::T_TableSampleClause,
                tsmhandler: pg_sys::F_SYSTEM.into(),
                args: list::of([percent]),
                repeatable: null_mut(),
            });
        }
    }
}
