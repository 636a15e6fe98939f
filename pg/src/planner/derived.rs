//! FROM items that are not tables, and sub-selects in expressions: where their rows come from.

use super::{Rel, Root, SortKey};
use crate::data_type::Type;
use crate::expr::Expr;
use crate::list::{self, downcast};
use crate::relation::Attno;
use crate::value::OwnedValue;
use crate::{Value, entry, memory};
use pgrx::pg_sys::{self, NodeTag, RTEKind};
use std::ptr::null_mut;

pub enum Origin<'p> {
    /// A subquery, a view or a CTE, which is planned as a level of its own.
    Query(Root<'p>),
    /// What the last round of this recursive union returned.
    WorkTable(Root<'p>),
    Values(Vec<Vec<Expr<'p>>>),
    /// Calls that each give one column, and whether a column of row numbers follows them.
    Functions(Vec<Expr<'p>>, bool),
}

/// A level that is nothing but a UNION of others.
pub struct Union<'p> {
    /// Those that have been planned so far. A recursive union has two, the second of which reads the work table.
    pub arms: Vec<Root<'p>>,
    pub is_distinct: bool,
    pub is_recursive: bool,
}

impl<'p> Rel<'p> {
    /// The columns that its filter or anything above it needs.
    pub fn used_columns(self) -> Vec<Attno> {
        // SAFETY: a relation's target is a list of expressions.
        let targets = unsafe { list::pointers((*self.data().reltarget).exprs) }.map(Expr::new);
        let vars = targets.chain(self.filter().map(|clause| clause.expr())).flat_map(Expr::vars);
        let mut columns: Vec<Attno> = vars.filter(|var| var.relation == self.number()).map(|var| var.column).collect();
        columns.sort_unstable();
        columns.dedup();
        columns
    }
}

impl<'p> Root<'p> {
    pub fn origin(self, rel: Rel<'p>) -> Option<Origin<'p>> {
        let entry = self.entry(rel.number());
        // SAFETY: each field is read for its own kind of entry, and holds a list of what its name says.
        unsafe {
            match entry.rtekind {
                RTEKind::RTE_SUBQUERY => Root::of_select(rel.data().subroot).map(Origin::Query),
                RTEKind::RTE_CTE if entry.self_reference => {
                    self.ancestry().nth(entry.ctelevelsup.checked_sub(1)? as usize).map(Origin::WorkTable)
                }
                RTEKind::RTE_CTE => self.of_subplan(self.cte_plan(rel)? as i32).map(Origin::Query),
                RTEKind::RTE_VALUES => {
                    let row = |row| list::pointers(row).map(Expr::new).collect();
                    Some(Origin::Values(list::pointers(entry.values_lists).map(|it| row(it)).collect()))
                }
                RTEKind::RTE_FUNCTION => {
                    let call = |function: *mut pg_sys::RangeTblFunction| {
                        let expr = Expr::new((*function).funcexpr);
                        (!pg_sys::type_is_rowtype(expr.kind().oid)).then_some(expr)
                    };
                    let calls = list::pointers(entry.functions).map(call).collect::<Option<_>>()?;
                    Some(Origin::Functions(calls, entry.funcordinality))
                }
                _ => None,
            }
        }
    }

    /// The number of the sub-plan that fills a CTE, for a relation that reads one.
    pub(super) fn cte_plan(self, rel: Rel) -> Option<usize> {
        let entry = Some(self.entry(rel.number())).filter(|entry| entry.rtekind == RTEKind::RTE_CTE)?;
        let owner = self.ancestry().nth(entry.ctelevelsup as usize)?;
        // SAFETY: these are lists of CTEs, which have names, and of as many integers.
        unsafe {
            let name = |name| std::ffi::CStr::from_ptr(name);
            let mut ctes = list::pointers::<pg_sys::CommonTableExpr>(owner.query().cteList);
            let at = ctes.position(|cte| name((*cte).ctename) == name(entry.ctename))?;
            let plans = owner.data().cte_plan_ids.as_ref().filter(|plans| at < plans.length as usize)?;
            usize::try_from((*plans.elements.add(at)).int_value).ok()
        }
    }

    pub(super) fn of_select(root: *mut pg_sys::PlannerInfo) -> Option<Self> {
        Some(Root::new(root)).filter(|it| !root.is_null() && it.query().commandType == pg_sys::CmdType::CMD_SELECT)
    }

    /// A subplan's number is its place in the run's list of levels, from 1.
    pub(super) fn of_subplan(self, number: i32) -> Option<Self> {
        // SAFETY: this is a list of levels.
        Root::of_select(unsafe { list::pointers((*self.data().glob).subroots) }.nth(usize::try_from(number - 1).ok()?)?)
    }

    /// What its column with this number holds.
    pub fn target(self, column: Attno) -> Option<Expr<'p>> {
        // SAFETY: this is a list of targets.
        let mut targets = unsafe { list::pointers::<pg_sys::TargetEntry>(self.query().targetList).map(|it| &*it) };
        targets.find(|target| target.resno == column && !target.resjunk).map(|target| Expr::new(target.expr.cast()))
    }

    pub fn columns(self) -> impl Iterator<Item = Attno> {
        (1..).take_while(move |&column| self.target(column).is_some())
    }

    pub fn is_set_operation(self) -> bool {
        !self.query().setOperations.is_null()
    }

    /// `None` if it has INTERSECT or EXCEPT, or both kinds of UNION.
    pub fn union(self) -> Option<Union<'p>> {
        // SAFETY: the nodes of the tree are cast by their tags.
        unsafe {
            let top: &pg_sys::SetOperationStmt = downcast(self.query().setOperations, NodeTag::T_SetOperationStmt)?;
            let is_recursive = self.data().hasRecursion;
            let mut arms = Vec::new();
            let mut pending = vec![top.rarg, top.larg];
            while let Some(node) = pending.pop() {
                if let Some(leaf) = downcast::<pg_sys::RangeTblRef, _>(node, NodeTag::T_RangeTblRef) {
                    arms.extend(self.rel(leaf.rtindex as u32).and_then(|rel| Root::of_select(rel.data().subroot)));
                    continue;
                }
                let inner: &pg_sys::SetOperationStmt = downcast(node, NodeTag::T_SetOperationStmt)?;
                if inner.op != top.op || top.all && !inner.all || is_recursive {
                    return None;
                }
                pending.extend([inner.rarg, inner.larg]);
            }
            (top.op == pg_sys::SetOperation::SETOP_UNION).then_some(Union { arms, is_distinct: !top.all, is_recursive })
        }
    }

    /// Whether it returns only some of the rows that its clauses and groups give.
    pub fn is_limited(self) -> bool {
        !self.query().limitCount.is_null() || self.has_offset()
    }

    /// For a level that ends in `ORDER BY key LIMIT 1`, its first key and its OFFSET.
    pub fn one_in_order(self) -> Option<(Expr<'p>, SortKey, f64)> {
        let query = self.query();
        let number = |node: *mut pg_sys::Node| match node.is_null() {
            true => Some(0),
            false => Expr::new(node).as_constant()?.word(),
        };
        (number(query.limitCount)? == 1 && !self.is_set_operation()).then_some(())?;
        let flags = (pg_sys::TYPECACHE_LT_OPR | pg_sys::TYPECACHE_GT_OPR) as i32;
        // SAFETY: this is a list of sort clauses that refer to this target list, and entries of the type cache are never freed.
        let (clause, key, kind) = unsafe {
            let clause = list::pointers::<pg_sys::SortGroupClause>(query.sortClause).next()?;
            let key = Expr::new(pg_sys::get_sortgroupclause_expr(clause, query.targetList));
            (&*clause, key, &*pg_sys::lookup_type_cache(key.kind().oid, flags))
        };
        let order = key.kind().order().filter(|_| [kind.lt_opr, kind.gt_opr].contains(&clause.sortop))?;
        let sort = SortKey { order, descending: clause.sortop == kind.gt_opr, nulls_first: clause.nulls_first };
        Some((key, sort, number(query.limitOffset)? as i64 as f64))
    }

    /// Whether it returns several rows for one of those.
    pub fn multiplies_rows(self) -> bool {
        self.query().hasTargetSRFs || !self.query().groupingSets.is_null()
    }

    /// OFFSET 0 is written only to have a subquery planned by itself.
    fn has_offset(self) -> bool {
        let offset = self.query().limitOffset;
        !offset.is_null() && Expr::new(offset).as_constant().is_none_or(|it| it.word().is_some_and(|rows| rows != 0))
    }

    /// Whether it has a clause that depends on no row. Such a one is in no relation's filter.
    pub fn has_constant_clauses(self) -> bool {
        self.data().hasPseudoConstantQuals
    }

    /// The rows that the planner expects of it.
    pub fn final_rows(self) -> Option<f64> {
        self.final_rel()?.path_rows()
    }

    pub(super) fn final_rel(self) -> Option<Rel<'p>> {
        let finals = self.data().upper_rels[pg_sys::UpperRelationKind::UPPERREL_FINAL as usize];
        // SAFETY: this is a list of relations.
        unsafe { list::pointers(finals) }.next().map(Rel::new)
    }

    /// The expression with the results of its uncorrelated sub-selects in their places, as far as `rows` knows all values of
    /// their only column. `x IN (SELECT ...)`, and an EXISTS that the planner could hash, become `x = ANY (ARRAY[...])`.
    pub fn with_subselects(self, expr: Expr<'p>, rows: &dyn Fn(Root<'p>) -> Option<Vec<OwnedValue>>) -> Expr<'p> {
        use NodeTag::{T_AlternativeSubPlan, T_Param, T_SubPlan};
        if !expr.any(|node| matches!(node.tag(), T_Param | T_SubPlan)) {
            return expr;
        }
        // SAFETY: nodes are cast by their tags, and hold lists of subplans.
        expr.map(|node| unsafe {
            let membership = |plan: *mut pg_sys::SubPlan| self.membership_test(&*plan, rows);
            match node.tag() {
                T_Param => self.scalar(&*node.0.cast(), rows),
                // A subplan that stays is left as it is, as nothing in it can be evaluated.
                T_SubPlan => membership(node.0.cast()).or(Some(node)),
                T_AlternativeSubPlan => {
                    let plans = (*node.0.cast::<pg_sys::AlternativeSubPlan>()).subplans;
                    list::pointers(plans).find_map(membership).map(Expr::is_true).or(Some(node))
                }
                _ => None,
            }
        })
    }

    fn scalar(self, parameter: &pg_sys::Param, rows: &dyn Fn(Root<'p>) -> Option<Vec<OwnedValue>>) -> Option<Expr<'p>> {
        if self.constant_subquery(parameter).is_some() {
            return None;
        }
        let level = self.of_subplan(self.init_plan(parameter)?.plan_id)?;
        let values = rows(level).filter(|values| values.len() <= 1)?;
        Some(Expr::constant(level.target(1)?.kind(), values.first().map_or(Value::NULL, OwnedValue::get)))
    }

    fn membership_test(
        self,
        plan: &pg_sys::SubPlan,
        rows: &dyn Fn(Root<'p>) -> Option<Vec<OwnedValue>>,
    ) -> Option<Expr<'p>> {
        if plan.subLinkType != pg_sys::SubLinkType::ANY_SUBLINK || !plan.parParam.is_null() {
            return None;
        }
        let test = Expr::new(plan.testexpr)
            .as_binary()
            .filter(|test| test.right.without_relabeling().tag() == NodeTag::T_Param)?;
        let level = self.of_subplan(plan.plan_id)?;
        let kind = test.right.kind();
        // SAFETY: the values are of the parameter's type, which has the operand's bytes. The nodes are complete.
        unsafe {
            let array_type = Some(pg_sys::get_array_type(kind.oid)).filter(|&oid| oid != pg_sys::Oid::INVALID)?;
            let array = memory::palloc(pg_sys::ArrayExpr {
                xpr: pg_sys::Expr { type_: NodeTag::T_ArrayExpr },
                array_typeid: array_type,
                array_collid: kind.collation,
                element_typeid: kind.oid,
                elements: list::of(rows(level)?.iter().map(|value| Expr::constant(kind, value.get()).0)),
                ..Default::default()
            });
            let any = memory::palloc(pg_sys::ScalarArrayOpExpr {
                xpr: pg_sys::Expr { type_: NodeTag::T_ScalarArrayOpExpr },
                opno: test.operator,
                useOr: true,
                inputcollid: test.collation,
                args: list::of([test.left.0, array.cast()]),
                ..Default::default()
            });
            Some(Expr::new(any.cast()))
        }
    }
}

impl<'p> Expr<'p> {
    /// The numbers of its sub-selects that are run for each row, in each of their alternative forms.
    pub fn correlated_sub_plans(self) -> Vec<usize> {
        let mut found = Vec::new();
        self.any(|node| {
            // SAFETY: the node is cast by its tag.
            let plan = unsafe { downcast::<pg_sys::SubPlan, _>(node.0, NodeTag::T_SubPlan) };
            found.extend(plan.filter(|plan| !plan.useHashTable).map(|plan| plan.plan_id as usize));
            false
        });
        found
    }

    /// With a copy of a value of this type.
    fn constant(kind: Type, value: Value) -> Self {
        let datum = value.copy_as(kind.oid);
        // SAFETY: the datum is of this type.
        unsafe {
            let Type { oid, modifier, collation, length, by_value } = kind;
            Expr::new(
                pg_sys::makeConst(oid, modifier, collation, length.into(), datum, value.is_null(), by_value).cast(),
            )
        }
    }

    /// EXISTS is never NULL.
    fn is_true(self) -> Self {
        let xpr = pg_sys::Expr { type_: NodeTag::T_BooleanTest };
        let test =
            pg_sys::BooleanTest { xpr, arg: self.0.cast(), booltesttype: pg_sys::BoolTestType::IS_TRUE, location: -1 };
        Expr::new(memory::palloc(test).cast())
    }

    /// A call of an immutable built-in function that returns a set, with arguments that `prepare` has made ready to run.
    /// `None` for any other.
    pub fn as_set_call(self, prepare: &dyn Fn(Self) -> Option<Self>) -> Option<SetCall<'p>> {
        // SAFETY: the node is cast by its tag, and has a list of expressions as its arguments.
        unsafe {
            let call: &pg_sys::FuncExpr = downcast(self.0, NodeTag::T_FuncExpr)?;
            let is_pure = crate::data_type::is_builtin(call.funcid) && pg_sys::func_volatile(call.funcid) as u8 == b'i';
            if !is_pure || !call.funcretset {
                return None;
            }
            let arguments =
                list::pointers(call.args).map(|it| prepare(Expr::new(it)).filter(|it| it.vars().is_empty()));
            let arguments: Vec<Expr> = arguments.collect::<Option<_>>()?;
            let call = memory::palloc(pg_sys::FuncExpr { args: list::of(arguments.iter().map(|it| it.0)), ..*call });
            Some(SetCall(Expr::new(call.cast())))
        }
    }
}

pub struct SetCall<'p>(Expr<'p>);

impl SetCall<'_> {
    /// `None` if there are more than `most`. May raise an error.
    pub fn rows(&self, most: usize) -> Option<Vec<OwnedValue>> {
        let call = self.0.0;
        // SAFETY: the call is run as a ProjectSet node runs it. Freeing the context ends it.
        unsafe {
            pg_sys::fix_opfuncids(call);
            let context = pg_sys::CreateStandaloneExprContext();
            let state = pg_sys::ExecInitFunctionResultSet(call.cast(), context, null_mut());
            let kind = self.0.kind();
            let mut values = Vec::new();
            while values.len() <= most {
                entry::check_for_interrupts();
                let mut null = true;
                let mut done = pg_sys::ExprDoneCond::ExprEndResult;
                let datum = pg_sys::ExecMakeFunctionResultSet(
                    state,
                    context,
                    pg_sys::CurrentMemoryContext,
                    &mut null,
                    &mut done,
                );
                if done != pg_sys::ExprDoneCond::ExprEndResult {
                    values.push(Value::new(kind.layout(), datum, null).copy());
                }
                if done != pg_sys::ExprDoneCond::ExprMultipleResult {
                    break;
                }
            }
            pg_sys::FreeExprContext(context, true);
            (values.len() <= most).then_some(values)
        }
    }
}
