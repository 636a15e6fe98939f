//! The planner's clauses, and the selectivities that it keeps for them.

use super::fields::{Fields, set};
use super::{Rel, Root};
use crate::Local;
use crate::data_type::is_builtin;
use crate::expr::Expr;
use crate::list;
use pgrx::pg_sys::{self, JoinType::JOIN_INNER};
use std::marker::PhantomData;
use std::ptr::null_mut;

/// The server's `RestrictInfo`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Clause<'p>(pub(super) *mut pg_sys::RestrictInfo, PhantomData<&'p pg_sys::RestrictInfo>);

impl<'p> Clause<'p> {
    pub(super) fn new(clause: *mut pg_sys::RestrictInfo) -> Self {
        Clause(clause, PhantomData)
    }

    /// Those of a list that depend on a row.
    ///
    /// # Safety
    /// The list is one of clauses.
    pub(super) unsafe fn all(clauses: *mut pg_sys::List) -> impl Iterator<Item = Self> {
        // SAFETY: as the caller promises.
        unsafe { list::pointers(clauses) }.map(Clause::new).filter(|clause| !clause.data().pseudoconstant)
    }

    #[inline(always)]
    pub(super) fn data(self) -> Fields<pg_sys::RestrictInfo> {
        // SAFETY: it lasts for `'p`.
        unsafe { Fields::of(self.0) }
    }

    pub fn expr(self) -> Expr<'p> {
        Expr::new(self.data().clause.cast())
    }

    /// Whether it equates two things, or one with any of a list.
    pub fn is_equality(self) -> bool {
        let expr = self.expr();
        // SAFETY: the node is cast by its tag.
        unsafe {
            let any = list::downcast::<pg_sys::ScalarArrayOpExpr, _>(expr.0, pg_sys::NodeTag::T_ScalarArrayOpExpr);
            let operator =
                expr.as_binary().map(|call| call.operator).or(any.filter(|any| any.useOr).map(|any| any.opno));
            !self.data().mergeopfamilies.is_null() || operator.is_some_and(crate::expr::is_equality)
        }
    }

    /// Whether an outer join tests it on its result, as opposed to deciding by it what matches.
    pub fn is_pushed_down(self) -> bool {
        self.data().is_pushed_down
    }

    /// What the planner has worked out for it in an inner join, if it has.
    pub fn known_selectivity(self) -> Option<f64> {
        Some(self.data().norm_selec).filter(|&selectivity| selectivity >= 0.0).map(|selectivity| selectivity.min(1.0))
    }

    /// What it costs for each row, in calls of a simple operator, if the planner has worked that out.
    pub fn calls(self) -> f64 {
        calls(self.data().eval_cost.per_tuple).max(0.0)
    }

    /// Has the planner work its selectivity out anew, unless that would call a user's function again.
    pub fn forget_selectivity(self) {
        // 15 marks a redundant clause by a selectivity above 1. That of an OR has been offset against the clauses that the
        // planner drew from it, and its arms keep their own.
        if self.data().norm_selec <= 1.0 && self.data().orclause.is_null() && !self.expr().calls_user_function() {
            set!(self, norm_selec = -1.0);
        }
    }

    /// What it bounds and whether from above, if the planner would pair it with a bound from the other side.
    fn as_bound(self) -> Option<(Expr<'p>, bool)> {
        let call = self.expr().as_binary()?;
        let less = is_less(call.operator)?;
        match (self.data().left_relids.is_null(), self.data().right_relids.is_null()) {
            (false, true) => Some((call.left, less)),
            (true, false) => Some((call.right, !less)),
            _ => None,
        }
    }

    /// Splits clauses into the groups whose selectivities the planner multiplies: all bounds on one expression together,
    /// and any other clause alone.
    pub fn factors(clauses: &[Self]) -> Vec<Vec<Self>> {
        let mut factors: Vec<(Option<Expr>, Vec<Self>)> = Vec::new();
        for &clause in clauses {
            let bounded = clause.as_bound().map(|(bounded, _)| bounded);
            let is_same = |other: &Option<Expr>| bounded.zip(*other).is_some_and(|(one, other)| one.is_same(other));
            match factors.iter_mut().find(|(other, _)| is_same(other)) {
                Some((_, factor)) => factor.push(clause),
                None => factors.push((bounded, vec![clause])),
            }
        }
        factors.into_iter().map(|(_, factor)| factor).collect()
    }
}

/// Selectivities that have been put in clauses' caches, with what they replaced.
#[derive(Default)]
pub struct Seeded<'p> {
    clauses: Vec<(Clause<'p>, f64)>,
    hidden: Vec<(Rel<'p>, *mut pg_sys::List)>,
}

impl<'p> Seeded<'p> {
    /// Extended statistics would take precedence over the caches.
    pub fn hide_extended_statistics(&mut self, rel: Rel<'p>) {
        self.hidden.push((rel, rel.data().statlist));
        set!(rel, statlist = null_mut());
    }

    /// Makes the planner arrive at `selectivity` for one of the [factors](Clause::factors). Of bounds it takes the tightest
    /// from each side, and adds those up with the NULLs, less 1.
    pub fn seed(&mut self, root: Root<'p>, factor: &[Clause<'p>], selectivity: f64) {
        let first = factor.first().filter(|_| factor.len() > 1).and_then(|first| first.as_bound());
        for (at, &clause) in factor.iter().enumerate() {
            let mut value = if at == 0 { selectivity.clamp(1e-10, 1.0) } else { 1.0 };
            if let Some((bounded, first_upper)) = first
                && clause.as_bound().is_some_and(|(_, upper)| upper != first_upper)
            {
                // SAFETY: the expression is of this level.
                value -= unsafe {
                    pg_sys::nulltestsel(root.0, pg_sys::NullTestType::IS_NULL, bounded.0, 0, JOIN_INNER, null_mut())
                };
            }
            // The planner takes exactly a third for its own guess, and disregards it.
            let value = if value == 1.0 / 3.0 { value.next_up() } else { value };
            self.clauses.push((clause, clause.data().norm_selec));
            set!(clause, norm_selec = value);
        }
    }

    /// Leaves the selectivities, and brings back the extended statistics, which also serve groups.
    pub fn keep(mut self) {
        self.clauses.clear();
    }
}

/// Puts everything back as it was, after an error too.
impl Drop for Seeded<'_> {
    fn drop(&mut self) {
        for &(clause, before) in self.clauses.iter().rev() {
            set!(clause, norm_selec = before);
        }
        for &(rel, statistics) in &self.hidden {
            set!(rel, statlist = statistics);
        }
    }
}

/// A cost in calls of a simple operator.
pub(super) fn calls(cost: f64) -> f64 {
    // SAFETY: reads a setting.
    cost / unsafe { pg_sys::cpu_operator_cost }.max(1e-9)
}

impl Expr<'_> {
    /// What it is declared to cost for each row, in calls of a simple operator.
    pub fn declared_calls(self) -> f64 {
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: the server may be given no level. With one it would look up the columns, which may have been renumbered.
        unsafe { pg_sys::cost_qual_eval_node(&mut cost, self.0, null_mut()) };
        calls(cost.per_tuple)
    }
}

impl<'p> Root<'p> {
    /// The planner's selectivity for these clauses on one relation, from their caches where those are filled.
    pub fn selectivity(self, clauses: impl IntoIterator<Item = Clause<'p>>) -> f64 {
        let clauses = list::of(clauses.into_iter().map(|clause| clause.0));
        // SAFETY: the clauses are of this level.
        unsafe { pg_sys::clauselist_selectivity(self.0, clauses, 0, JOIN_INNER, null_mut()) }
    }

    /// The same for a condition that is not one of its clauses.
    pub fn selectivity_of(self, condition: Expr<'p>) -> f64 {
        // SAFETY: the condition is a boolean expression of this level.
        unsafe { pg_sys::clause_selectivity(self.0, condition.0, 0, JOIN_INNER, null_mut()) }
    }
}

/// Whether an inequality has the smaller value on its left. `None` for any other operator.
pub(super) fn is_less(operator: pg_sys::Oid) -> Option<bool> {
    match restriction(operator) {
        pg_sys::F_SCALARLTSEL | pg_sys::F_SCALARLESEL => Some(true),
        pg_sys::F_SCALARGTSEL | pg_sys::F_SCALARGESEL => Some(false),
        _ => None,
    }
}

/// The function that estimates an operator's selectivity, which tells its kind.
pub(super) fn restriction(operator: pg_sys::Oid) -> u32 {
    /// Of the last three built-in ones. Most applications' keys are all of one type.
    static KNOWN: Local<[(pg_sys::Oid, u32); 3]> = Local::new([(pg_sys::Oid::INVALID, 0); 3]);
    let known = KNOWN.get();
    known.into_iter().find(|it| it.0 == operator).map_or_else(
        || {
            // SAFETY: a catalog look-up by value.
            let function = unsafe { pg_sys::get_oprrest(operator) }.into();
            if is_builtin(operator) {
                KNOWN.set([(operator, function), known[0], known[1]]);
            }
            function
        },
        |it| it.1,
    )
}
