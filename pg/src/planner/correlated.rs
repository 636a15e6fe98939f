//! Queries that are run for each row of the level around them: sub-plans of EXISTS and IN, and LATERAL subqueries.

use super::{Rel, Root, SortKey};
use crate::data_type::Type;
use crate::expr::{Expr, Var};
use crate::list::{self, downcast};
use pgrx::pg_sys::{self, NodeTag, SubLinkType};

pub struct Correlated<'p> {
    pub root: Root<'p>,
    /// The parameters that it gets from each outer row, and for each what that is worked out from.
    pub parameters: Parameters,
    pub arguments: Vec<Expr<'p>>,
    /// For IN, the comparison of its own columns with parameters.
    pub test: Option<Expr<'p>>,
}

/// The numbers of some of the executor's parameters.
#[derive(Clone, Default)]
pub struct Parameters(Vec<i32>);

impl Parameters {
    /// With each of them replaced by the column of `relation` that has its position, from 1.
    pub fn as_columns<'p>(&self, relation: u32, expr: Expr<'p>) -> Expr<'p> {
        if self.0.is_empty() {
            return expr;
        }
        expr.map(|node| {
            Some(Expr::var(node.memory(), Var { relation, column: self.position(node)? as i16 + 1 }, node.kind()))
        })
    }

    fn position(&self, node: Expr) -> Option<usize> {
        // SAFETY: the node is cast by its tag.
        let parameter = unsafe { downcast::<pg_sys::Param, _>(node.0, NodeTag::T_Param) }?;
        self.0.iter().position(|&id| parameter.paramkind == pg_sys::ParamKind::PARAM_EXEC && parameter.paramid == id)
    }

    /// # Safety
    /// The list is one of integers.
    unsafe fn of(numbers: *mut pg_sys::List) -> Parameters {
        // SAFETY: as the caller promises.
        let number = |list: &pg_sys::List, at: usize| unsafe { (*list.elements.add(at)).int_value };
        // SAFETY: as above.
        let all =
            unsafe { numbers.as_ref() }.map(|list| (0..list.length as usize).map(|at| number(list, at)).collect());
        Parameters(all.unwrap_or_default())
    }
}

impl<'p> Root<'p> {
    /// With each EXISTS and IN added to `found`, and replaced by the boolean column of `relation` that has its number there,
    /// from 1.
    pub fn with_sub_plans(self, expr: Expr<'p>, relation: u32, found: &mut Vec<Correlated<'p>>) -> Expr<'p> {
        // SAFETY: nodes are cast by their tags, and the alternatives are a list of subplans that all give the same answer.
        expr.map(|node| unsafe {
            let plan = match node.tag() {
                NodeTag::T_SubPlan => node.0.cast(),
                NodeTag::T_AlternativeSubPlan => {
                    list::pointers((*node.0.cast::<pg_sys::AlternativeSubPlan>()).subplans).next()?
                }
                _ => return None,
            };
            let Some(correlated) = self.sub_plan(&*plan) else { return Some(node) };
            found.push(correlated);
            Some(Expr::var(node.memory(), Var { relation, column: found.len() as i16 }, Type::by_oid(pg_sys::BOOLOID)))
        })
    }

    fn sub_plan(self, plan: &pg_sys::SubPlan) -> Option<Correlated<'p>> {
        let root = self.of_subplan(plan.plan_id)?;
        // SAFETY: these are lists of integers and of expressions.
        let mut correlated = unsafe {
            let arguments = list::pointers(plan.args).map(Expr::new).collect();
            Correlated { root, parameters: Parameters::of(plan.parParam), arguments, test: None }
        };
        if plan.subLinkType == SubLinkType::ANY_SUBLINK {
            // SAFETY: as above.
            let outputs = unsafe { Parameters::of(plan.paramIds) };
            correlated.test = Some(Expr::new(plan.testexpr).map(|node| match outputs.position(node) {
                Some(at) => root.target(at as i16 + 1),
                None if matches!(node.tag(), NodeTag::T_List | NodeTag::T_CaseWhen) => None,
                None if node.any(|part| outputs.position(part).is_some() || part.tag() == NodeTag::T_CaseTestExpr) => {
                    None
                }
                None => Some(correlated.add_parameter(node)),
            }));
        }
        matches!(plan.subLinkType, SubLinkType::ANY_SUBLINK | SubLinkType::EXISTS_SUBLINK).then_some(correlated)
    }

    /// For a FROM item that is a LATERAL subquery.
    pub fn lateral(self, rel: Rel<'p>) -> Option<Correlated<'p>> {
        let root = Root::of_select(rel.data().subroot).filter(|_| self.is_subquery(rel))?;
        // SAFETY: this is a list of such items, each with an expression.
        let items = || unsafe { list::pointers::<pg_sys::PlannerParamItem>(rel.data().subplan_params).map(|it| &*it) };
        let parameters = Parameters(items().map(|item| item.paramId).collect());
        Some(Correlated { root, parameters, arguments: items().map(|item| Expr::new(item.item)).collect(), test: None })
    }

    /// The FROM items that one must be read after, as it refers to them.
    pub fn lateral_references(self, rel: Rel<'p>) -> Vec<u32> {
        self.members_of(rel.data().lateral_relids).collect()
    }

    /// The most rows that it returns. `None` if that is not a constant, or if anything else picks its rows.
    pub fn limit(self) -> Option<f64> {
        let query = self.query();
        if self.has_offset() || query.hasTargetSRFs || query.limitOption == pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES
        {
            return None;
        } else if query.limitCount.is_null() {
            return Some(f64::INFINITY);
        }
        let count = Expr::new(query.limitCount).as_constant()?;
        Some(count.word().map_or(f64::INFINITY, |count| (count as i64).max(0) as f64))
    }

    /// For a level that ends in `ORDER BY key LIMIT 1`, its first key and its OFFSET.
    pub fn one_in_order(self) -> Option<(Expr<'p>, SortKey, f64)> {
        let query = self.query();
        let number = |node: *mut pg_sys::Node| match node.is_null() {
            true => Some(0),
            false => Expr::new(node).as_constant()?.word(),
        };
        (number(query.limitCount)? == 1 && !self.is_set_operation()).then_some(())?;
        let key = *self.sort_keys().first()?;
        let flags = (pg_sys::TYPECACHE_LT_OPR | pg_sys::TYPECACHE_GT_OPR) as i32;
        // SAFETY: this is a list of sort clauses, and entries of the type cache are never freed.
        let (clause, kind) = unsafe {
            let clause = &*list::pointers::<pg_sys::SortGroupClause>(query.sortClause).next()?;
            (clause, &*pg_sys::lookup_type_cache(key.kind().oid, flags))
        };
        let order = key.kind().order().filter(|_| [kind.lt_opr, kind.gt_opr].contains(&clause.sortop))?;
        let sort = SortKey { order, descending: clause.sortop == kind.gt_opr, nulls_first: clause.nulls_first };
        Some((key, sort, number(query.limitOffset)? as i64 as f64))
    }

    /// What ORDER BY sorts by.
    pub fn sort_keys(self) -> Vec<Expr<'p>> {
        let query = self.query();
        // SAFETY: the clause refers to this target list, and the result is a list of expressions.
        unsafe { list::pointers(pg_sys::get_sortgrouplist_exprs(query.sortClause, query.targetList)) }
            .map(Expr::new)
            .collect()
    }
}

impl<'p> Correlated<'p> {
    /// Returns a new parameter that stands for an expression on the outer row. The server's own have no negative numbers.
    fn add_parameter(&mut self, argument: Expr<'p>) -> Expr<'p> {
        let Type { oid, modifier, collation, .. } = argument.kind();
        let paramid = -1 - self.arguments.len() as i32;
        self.parameters.0.push(paramid);
        self.arguments.push(argument);
        let parameter = pg_sys::Param {
            xpr: pg_sys::Expr { type_: NodeTag::T_Param },
            paramkind: pg_sys::ParamKind::PARAM_EXEC,
            paramid,
            paramtype: oid,
            paramtypmod: modifier,
            paramcollid: collation,
            location: -1,
        };
        Expr::new(crate::memory::palloc(parameter).cast())
    }
}

impl Expr<'_> {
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
}
