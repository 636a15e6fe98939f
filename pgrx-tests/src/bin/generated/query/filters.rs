//! Conditions on one table.

use super::{Alias, Writer};
use crate::schema::{DAYS, FIRST_DAY, WORDS};

/// Users' code is slow and talkative, so it runs on few rows.
const MAX_ROWS_FOR_USER_CODE: usize = 30;

impl Writer<'_> {
    pub(super) fn filter(&self, r: &Alias) -> String {
        match self.dice.number(1..=100) {
            1..=10 => format!("{} AND {}", self.simple_filter(r), self.simple_filter(r)),
            11..=18 => format!("({} OR {})", self.simple_filter(r), self.simple_filter(r)),
            19..=21 => format!("NOT ({})", self.simple_filter(r)),
            22..=36 => self.correlated_filter(r),
            37..=60 if r.table.has_extras => self.filter_on_extras(r),
            _ => self.simple_filter(r),
        }
    }

    /// Lets no more than so many rows pass.
    pub(super) fn id_range(&self, r: &Alias, max_rows: usize) -> String {
        let first = self.dice.number(1..=r.table.rows);
        let last = first + self.dice.magnitude(1..=max_rows.max(1)) - 1;
        format!("{r}.id BETWEEN {} AND {}", self.integer(first), self.integer(last))
    }

    /// Small kinds are the common ones where there is skew, and the largest is newer than the statistics.
    fn any_kind(&self, r: &Alias) -> usize {
        if self.dice.chance(0.1) { r.table.kinds } else { self.dice.magnitude(1..=r.table.kinds) - 1 }
    }

    fn status(&self) -> &'static str {
        self.dice.pick(&["new", "new", "open", "done", "failed"])
    }

    fn day(&self, days: usize) -> String {
        format!("{FIRST_DAY} + {}", self.integer(days))
    }

    fn simple_filter(&self, r: &Alias) -> String {
        let dice = self.dice;
        let kind = || self.integer(self.any_kind(r));
        match dice.number(1..=24) {
            1..=3 => format!("{r}.kind = {}", kind()),
            4 => format!("{r}.kind IN ({}, {}, {})", kind(), kind(), kind()),
            5 => format!("{r}.kind {} {}", dice.pick(&["<", ">=", "<>"]), kind()),
            6..=8 => format!("{r}.status {} '{}'", dice.pick(&["=", "=", "=", "<>"]), self.status()),
            9 => format!("{}{r}.flag", dice.pick(&["", "NOT "])),
            10 => format!("{r}.{} IS {}NULL", dice.pick(&["gone", "gone", "b_id"]), dice.pick(&["", "", "NOT "])),
            11..=12 => format!("{r}.day > {}", self.day(DAYS + 20 - dice.magnitude(1..=DAYS))),
            13..=14 => {
                let first = dice.number(0..=DAYS);
                format!("{r}.day >= {} AND {r}.day < {}", self.day(first), self.day(first + dice.magnitude(1..=400)))
            }
            15 => format!("{r}.amount {} {}", dice.pick(&["<", ">"]), self.integer(dice.number(1..=999))),
            16 => self.id_range(r, r.table.rows / 2),
            17 => format!("{r}.id = {}", self.integer(dice.magnitude(1..=r.table.rows))),
            18 => {
                let parent = &self.schema.tables[r.table.parents[0]];
                format!("{r}.a_id = {}", self.integer(dice.magnitude(1..=parent.rows)))
            }
            19..=20 => format!("{r}.region = {}", self.integer(dice.number(0..=r.table.regions - 1))),
            21 => format!("{r}.label LIKE '{}{}%'", dice.pick(&["Item-", "%-", "%"]), dice.magnitude(1..=999)),
            22 => format!("lower({r}.label) LIKE 'item-{}%'", dice.magnitude(1..=999)),
            23 => format!("{r}.id % 100 = {}", self.integer(dice.number(0..=99))),
            _ => match dice.number(1..=6) {
                1 => format!("inlined({r}.kind) = {}", dice.number(0..=6)),
                2 => format!("extract(year FROM {r}.day) = {}", dice.number(2020..=2024)),
                3 => format!("coalesce({r}.gone, {r}.day) < {}", self.day(dice.number(0..=DAYS))),
                4 => format!("{r}.a_id < {r}.b_id"),
                5 => format!("({r}.region, {r}.number) > ({}, 5)", dice.number(0..=r.table.regions)),
                _ => format!("{r}.kind = (SELECT max(kind) FROM t0 WHERE id < {})", dice.number(2..=20)),
            },
        }
    }

    /// Conditions that imply or contradict each other, or do in some tables.
    fn correlated_filter(&self, r: &Alias) -> String {
        let dice = self.dice;
        let kind = self.any_kind(r);
        let other = match dice.number(1..=6) {
            1..=2 => format!("{r}.subkind BETWEEN {} AND {}", kind * 10, kind * 10 + 9),
            3 => format!("{r}.subkind = {}", self.integer(kind * 10 + dice.number(0..=11))),
            4 => format!("{r}.flag AND {r}.subkind / 10 = {kind}"),
            5 => format!("{r}.status = '{}'", self.status()),
            _ => {
                let recent = self.day(DAYS - dice.magnitude(10..=500));
                return format!("{r}.status = 'new' AND {r}.day > {recent} AND {r}.gone IS NULL");
            }
        };
        format!("{r}.kind = {} AND {other}", self.integer(kind))
    }

    fn filter_on_extras(&self, r: &Alias) -> String {
        let dice = self.dice;
        let position = dice.number(0..=r.table.rows * 10);
        match dice.number(1..=8) {
            1 => format!("{r}.tags @> ARRAY[{}]", self.integer(dice.magnitude(1..=500))),
            2 => format!("{r}.tags && ARRAY[{}, {}]", self.any_kind(r), dice.number(0..=500)),
            3 => format!(r#"{r}.doc @> '{{"n": {}}}'"#, self.any_kind(r)),
            4 => format!("{r}.doc ->> 'status' = '{}'", self.status()),
            5 => format!("to_tsvector('english', {r}.note) @@ plainto_tsquery('english', '{}')", dice.pick(&WORDS)),
            6 => format!("{r}.span @> {}", self.integer(position)),
            7 => format!("{r}.span && int4range({position}, {})", position + dice.magnitude(1..=20_000)),
            _ => format!("{r}.spot <@ box '(0, 0), ({}, {})'", dice.number(1..=1000), dice.number(1..=DAYS)),
        }
    }

    /// A condition that sends notices, takes a lock, plans another query or fails, by way of some user's code.
    pub(super) fn filter_with_effects(&self, r: &Alias) -> String {
        let kind = self.any_kind(r);
        let condition = match self.dice.number(1..=16) {
            1 => format!("noisy({r}.kind) > {kind}"),
            2 => format!("{r}.kind >= noisy({kind})"),
            3 => format!("{r}.kind >= noisy_stable({kind})"),
            4 => format!("locking({r}.kind) > {kind}"),
            5 => format!("{r}.kind === {kind}"),
            6 => format!("{r}.kind::{} > {kind}", self.dice.pick(&["noisy_int", "locking_int"])),
            7 => format!("({r}.kind::wrapped).n > {kind}"),
            8 => format!("(jsonb_populate_record(NULL::fields, jsonb_build_object('n', {r}.kind))).n > {kind}"),
            9 => format!("(('(' || {r}.kind::text || ')')::fields).n > {kind}"),
            10 => format!("cardinality(ARRAY[{r}.kind]::noisy_int[]) = 1"),
            11 if r.table.has_extras => format!("(jsonb_populate_record(NULL::fields, {r}.doc)).n > {kind}"),
            12 if r.table.has_extras => format!("plainto_tsquery('english', {r}.note) @@ 'red'::tsvector"),
            11..=12 => format!("numnode(plainto_tsquery('english', left('the', 1 + {r}.kind))) = 0"),
            13 => format!("{r}.subkind > planning({kind})"),
            14 => format!("CASE WHEN {r}.kind = {kind} THEN true ELSE 100 / ({r}.kind - {kind}) > 0 END"),
            15 => {
                self.may_fail.set(true);
                format!("100 / ({r}.kind - {kind}) > 0")
            }
            _ => {
                self.may_fail.set(true);
                format!("replace({r}.status, 'done', '1')::int > 0")
            }
        };
        format!("{} AND {condition}", self.id_range(r, MAX_ROWS_FOR_USER_CODE))
    }
}
