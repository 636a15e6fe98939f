//! Telling, before it is planned, that a statement only looks rows up by key. No sample could lead to a better plan for it.

use super::Statement;
use super::clause::is_less;
use super::conditions::{Condition, Conditions, MOST, Test, integer, is_few_rows};
use super::keys::{KeyValues, Keys};
use crate::expr::{Expr, Var};
use crate::list;
use crate::relation::Attno;
use pgrx::pg_sys::{self, CmdType, Node, Oid, RTEKind};
use std::rc::Rc;

pub enum ByKey {
    Unique,
    /// All keys are unique but this one. Its value is not in the MCV list, so PostgreSQL expects an average one.
    Repeating(RepeatingKey),
}

pub struct RepeatingKey {
    pub table: Oid,
    pub column: Attno,
    pub values: Rc<KeyValues>,
    /// The tables that each of its rows may be looked up in.
    pub joins: usize,
}

impl Statement<'_> {
    /// `None` unless its conditions give the whole of a key of each table, with values or with columns of the tables that have
    /// been found so, and lead to no other index. A short range of integers, or a short page, counts as a list of values. For an UPDATE or DELETE
    /// of one table, whose estimate serves nothing, a key of several columns counts as unique.
    #[inline]
    pub fn by_key(&self) -> Option<ByKey> {
        let query = self.data();
        let mut conditions = Conditions::default();
        (!query.hasSubLinks && query.cteList.is_null() && self.entries().len() < MOST).then_some(())?;
        // SAFETY: every query has a join tree, which starts with a FROM list.
        unsafe { conditions.add_from(query.jointree.cast()) }?;
        let writes_one =
            matches!(query.commandType, CmdType::CMD_UPDATE | CmdType::CMD_DELETE) && self.entries().len() == 1;
        let tables = || (1..).zip(self.entries()).filter(|(_, entry)| entry.rtekind != RTEKind::RTE_JOIN);
        tables().all(|(_, it)| it.rtekind == RTEKind::RTE_RELATION && it.securityQuals.is_null()).then_some(())?;

        let (mut found, mut by_key) = (self.paged_table(&conditions).map_or(0u32, |number| 1 << number), ByKey::Unique);
        for _ in tables().skip(found.count_ones() as usize) {
            let open = || tables().filter(move |(number, _)| found & 1 << number == 0);
            let unique = open().find(|&(number, entry)| {
                let is_known = |column| conditions.of(number).any(|it| it.column == column && it.is_known(found));
                let keys = Keys::of(entry.relid);
                keys.all().any(|key| {
                    (key.is_unique || writes_one && key.columns.len() > 1)
                        && key.columns.iter().all(|&column| is_known(column))
                        && conditions.lead_only_to(number, &key.columns, &keys, found)
                })
            });
            let number = match (unique, &by_key) {
                (Some((number, _)), _) => number,
                (None, ByKey::Repeating(_)) => return None,
                (None, ByKey::Unique) => {
                    let others = tables().count() - 1;
                    let (number, key) = open().find_map(|(number, entry)| {
                        Some((number, self.repeating_key(&conditions, (number, entry.relid), found, others)?))
                    })?;
                    by_key = ByKey::Repeating(key);
                    number
                }
            };
            found |= 1 << number;
        }
        (matches!(by_key, ByKey::Unique) || !self.may_follow_an_order()).then_some(by_key)
    }

    /// The table of which it takes a few rows in the order of a unique key, if nothing but a range of that key leaves any out.
    fn paged_table(&self, conditions: &Conditions) -> Option<u32> {
        let query = self.data();
        let is_few = |count: *mut Node| integer(Expr::new(count)).is_some_and(is_few_rows);
        let is_page = !query.limitCount.is_null()
            && is_few(query.limitCount)
            && (query.limitOffset.is_null() || is_few(query.limitOffset))
            && !(query.hasAggs || query.hasWindowFuncs || query.hasTargetSRFs)
            && query.groupClause.is_null()
            && query.distinctClause.is_null();
        // SAFETY: this is a list of sort clauses.
        let mut orders = unsafe { list::pointers::<pg_sys::SortGroupClause>(query.sortClause).map(|order| &*order) };
        let order = orders.next().filter(|_| is_page && orders.next().is_none())?;
        let sorted = self.targets().find(|entry| entry.ressortgroupref == order.tleSortGroupRef)?;
        let Var { relation, column, .. } = Expr::new(sorted.expr.cast()).as_var()?;
        let entry = self.entries().nth(relation as usize - 1).filter(|it| it.rtekind == RTEKind::RTE_RELATION)?;
        let is_in_range = |it: Condition| match it.test {
            Test::Equals(_) => it.is_outer,
            Test::Range => (it.table, it.column) == (relation, column),
            _ => false,
        };
        (conditions.tables & !conditions.nullable == 1 << relation
            && conditions.all().all(is_in_range)
            && is_less(order.sortop) == Some(!order.nulls_first)
            && Keys::of(entry.relid).all().any(|key| key.is_unique && key.columns == [column]))
        .then_some(relation)
    }

    fn targets(&self) -> impl Iterator<Item = &pg_sys::TargetEntry> {
        // SAFETY: a target list is a list of entries.
        unsafe { list::pointers::<pg_sys::TargetEntry>(self.data().targetList).map(|entry| &*entry) }
    }

    fn repeating_key(
        &self,
        conditions: &Conditions,
        (number, table): (u32, Oid),
        found: u32,
        others: usize,
    ) -> Option<RepeatingKey> {
        let keys = Keys::of(table);
        conditions.of(number).find_map(|Condition { column, test, .. }| {
            // The one row that hands its own value on is no join for the rows that this leads to.
            let (value, joins) = match test {
                Test::Equals(source) if found & 1 << source.relation != 0 => {
                    let mut same = conditions.of(source.relation).filter(|it| it.column == source.column);
                    (same.find_map(|it| it.test.value())?, others - 1)
                }
                test => (test.value()?, others),
            };
            let values = keys.values(column).filter(|_| conditions.lead_only_to(number, &[column], &keys, found))?;
            // SAFETY: the node is one of the query's.
            let value = unsafe { self.value(value) }?;
            (!values.lists(value.fingerprint())).then_some(RepeatingKey { table, column, values, joins })
        })
    }

    /// Whether PostgreSQL may hope to stop early in the order of another index, for LIMIT, a cursor, `min` or `max`.
    fn may_follow_an_order(&self) -> bool {
        let query = self.data();
        let stops_early = !query.limitCount.is_null() || self.options & pg_sys::CURSOR_OPT_FAST_PLAN as i32 != 0;
        let has_extremes = query.hasAggs && query.groupClause.is_null();
        let is_indexed = |Var { relation, column, .. }| {
            let entry = self.entries().nth(relation as usize - 1).filter(|it| it.rtekind == RTEKind::RTE_RELATION);
            entry.is_none_or(|entry| Keys::of(entry.relid).may_lead_index(column))
        };
        let mut ordered = self.targets().filter(|entry| has_extremes || stops_early && entry.ressortgroupref != 0);
        has_extremes && !query.havingQual.is_null()
            || (has_extremes || stops_early)
                && ordered.any(|entry| Expr::new(entry.expr.cast()).any(|it| it.as_var().is_some_and(is_indexed)))
    }
}
