//! FROM and WHERE: joins along keys, and subqueries as conditions.

use std::ptr;

use super::{Alias, Writer};

/// A join along the keys of so many tables or more is planned by GEQO, unless JOIN fixes its order.
pub(super) const GEQO_THRESHOLD: usize = 12;

pub(super) struct Join<'a> {
    pub aliases: Vec<Alias<'a>>,
    pub from: String,
    pub conditions: Vec<String>,
}

impl Join<'_> {
    pub fn sql(&self) -> String {
        if self.conditions.is_empty() {
            return format!("FROM {}", self.from);
        }
        format!("FROM {} WHERE {}", self.from, self.conditions.join(" AND "))
    }
}

/// Another table, and the condition that joins it along a key.
pub(super) struct Neighbour<'a> {
    pub alias: Alias<'a>,
    pub condition: String,
}

impl<'a> Writer<'a> {
    /// A join of one to six tables.
    pub(super) fn any_join(&self) -> Join<'a> {
        self.join(self.dice.pick_weighted(&[(4, 1), (5, 2), (5, 3), (3, 4), (2, 5), (1, 6)]))
    }

    pub(super) fn join(&self, tables: usize) -> Join<'a> {
        let first = self.any_table();
        let mut join = Join { from: self.source(&first), aliases: vec![first], conditions: Vec::new() };
        self.extend(&mut join, tables - 1);
        for _ in 0..self.dice.pick_weighted(&[(1, 0), (5, 1), (4, 2), (1, 3)]).min(tables) {
            join.conditions.push(self.filter(&self.dice.pick(&join.aliases)));
        }
        if self.dice.chance(0.12) {
            join.conditions.push(self.subquery_condition(&self.dice.pick(&join.aliases)));
        }
        if tables > 1 && self.dice.chance(0.12) {
            join.conditions.push(self.condition_across(&join.aliases[0], &self.dice.pick(&join.aliases[1..])));
        }
        join
    }

    /// Adds tables. It goes from one to many only at the table whose rows appear once each, so the result is never
    /// much larger than the largest table.
    fn extend(&self, join: &mut Join<'a>, tables: usize) {
        let uses_commas = self.dice.chance(if tables + 1 >= GEQO_THRESHOLD { 0.7 } else { 0.25 });
        let has_outer_joins = self.dice.chance(0.35);
        let mut finest = join.aliases[0].clone();
        for _ in 0..tables {
            let next = match self.child(&finest) {
                Some(child) if self.dice.chance(0.4) => {
                    finest = child.alias.clone();
                    child
                }
                _ => self.parent(&self.dice.pick(&join.aliases)),
            };
            let source = self.source(&next.alias);
            if uses_commas {
                join.from += &format!(", {source}");
                join.conditions.push(next.condition);
            } else {
                let outer = self.dice.pick_weighted(&[(4, ""), (8, "LEFT "), (1, "RIGHT "), (1, "FULL ")]);
                join.from +=
                    &format!(" {}JOIN {source} ON {}", if has_outer_joins { outer } else { "" }, next.condition);
                if self.dice.chance(0.1) {
                    join.from += &format!(" AND {}", self.filter(&next.alias));
                }
            }
            join.aliases.push(next.alias);
        }
    }

    /// A join of two tables on something other than a key, and then perhaps of more along keys.
    pub(super) fn many_to_many(&self) -> Join<'a> {
        /// Keeps the join quick even where all of the second table's rows match.
        const MAX_PAIRS: usize = 2_000_000;
        let l = self.any_table();
        let r = if self.dice.chance(0.5) { self.alias(l.table) } else { self.any_table() };
        let days = self.dice.magnitude(1..=200);
        let bounded = |condition: String| format!("{condition} AND {}", self.id_range(&l, MAX_PAIRS / r.table.rows));
        let condition = match self.dice.number(1..=7) {
            1..=3 if l.table.has_extras && r.table.has_extras => bounded(self.dice.pick(&[
                format!("{l}.span && {r}.span"),
                format!("{r}.span @> {l}.id * 10"),
                format!("{r}.tags @> ARRAY[{l}.subkind]"),
                format!("{r}.spot <@ box({l}.spot, {l}.spot + point({days}, {days}))"),
            ])),
            1 => bounded(format!("{l}.a_id = {r}.a_id AND {l}.id < {r}.id")),
            2 => bounded(format!("{l}.subkind = {r}.subkind AND {l}.day = {r}.day")),
            3 => bounded(format!("{r}.id BETWEEN {l}.id - {days} AND {l}.id")),
            4 => bounded(format!("({r}.id = {l}.a_id OR {r}.id = {l}.b_id)")),
            5 => bounded(format!("{l}.a_id = {r}.a_id AND {r}.day BETWEEN {l}.day AND {l}.day + {days}")),
            6 => format!("{l}.up = {r}.up AND {r}.day BETWEEN {l}.day AND {l}.day + {days}"),
            _ => format!("{l}.id / 2 = {r}.up AND {l}.amount < {r}.amount"),
        };
        let from = format!("{} JOIN {} ON {condition}", self.source(&l), self.source(&r));
        let mut join = Join { aliases: vec![l, r], from, conditions: Vec::new() };
        for _ in 0..self.dice.number(0..=2) {
            let parent = self.parent(&self.dice.pick(&join.aliases));
            join.from += &format!(" JOIN {} ON {}", self.source(&parent.alias), parent.condition);
            join.aliases.push(parent.alias);
        }
        if self.dice.chance(0.5) {
            join.conditions.push(self.filter(&self.dice.pick(&join.aliases)));
        }
        join
    }

    /// An item of FROM with the table's columns: mostly the table itself.
    pub(super) fn source(&self, r: &Alias<'a>) -> String {
        let table = &r.table.name;
        let filtered = || {
            let inner = self.alias(r.table);
            format!("SELECT * FROM {table} {inner} WHERE {}", self.filter(&inner))
        };
        let source = match self.dice.number(1..=100) {
            1..=5 => format!("{table}_{}", self.dice.pick(&["current", "current", "barrier", "union"])),
            6..=7 => format!("({}{})", filtered(), self.dice.pick(&["", " OFFSET 0", " ORDER BY day, id LIMIT 500"])),
            8 => format!("({} UNION ALL {})", filtered(), filtered()),
            9..=11 => {
                let name = self.new_name("cte");
                let mode = self.dice.pick(&["", "MATERIALIZED ", "MATERIALIZED ", "NOT MATERIALIZED "]);
                let cte = format!("{name} AS {mode}({})", filtered());
                self.ctes.borrow_mut().push(cte);
                name
            }
            12 if self.dice.chance(0.3) => return format!("{table} {r} TABLESAMPLE BERNOULLI (20) REPEATABLE (1)"),
            _ => table.clone(),
        };
        format!("{source} {r}")
    }

    /// A table that this one refers to.
    pub(super) fn parent(&self, child: &Alias<'a>) -> Neighbour<'a> {
        let reference = self.dice.pick(&[0, 0, 1]);
        let alias = self.alias(&self.schema.tables[child.table.parents[reference]]);
        Neighbour { condition: self.key_condition(child, reference, &alias), alias }
    }

    /// A table that refers to this one, if any does.
    fn child(&self, parent: &Alias<'a>) -> Option<Neighbour<'a>> {
        let tables = &self.schema.tables;
        let references = tables.iter().flat_map(|table| [(table, 0), (table, 1)]);
        let references: Vec<_> =
            references.filter(|&(table, reference)| ptr::eq(&tables[table.parents[reference]], parent.table)).collect();
        if references.is_empty() {
            return None;
        }
        let (table, reference) = self.dice.pick(&references);
        let alias = self.alias(table);
        Some(Neighbour { condition: self.key_condition(&alias, reference, parent), alias })
    }

    pub(super) fn neighbour(&self, r: &Alias<'a>) -> Neighbour<'a> {
        self.child(r).filter(|_| self.dice.chance(0.7)).unwrap_or_else(|| self.parent(r))
    }

    fn key_condition(&self, child: &Alias, reference: usize, parent: &Alias) -> String {
        if reference == 1 {
            return format!("{child}.b_id = {parent}.id");
        }
        match self.dice.number(1..=10) {
            1..=3 => format!("{child}.a_region = {parent}.region AND {child}.a_number = {parent}.number"),
            4 => format!("{child}.a_region = {parent}.region AND {child}.a_id = {parent}.id"),
            _ => format!("{child}.a_id = {parent}.id"),
        }
    }

    fn condition_across(&self, l: &Alias, r: &Alias) -> String {
        match self.dice.number(1..=5) {
            1 => format!("{l}.day {} {r}.day", self.dice.pick(&["<", ">="])),
            2 => format!("{l}.day BETWEEN {r}.day AND {r}.day + {}", self.dice.magnitude(1..=500)),
            3 => format!("{l}.kind {} {r}.kind", self.dice.pick(&["=", "<>"])),
            4 => format!("{l}.amount > {r}.amount"),
            _ => format!("({} OR {})", self.filter(l), self.filter(r)),
        }
    }

    /// EXISTS or IN: as a semi join, an anti join, or a subplan under OR or NOT.
    pub(super) fn subquery_condition(&self, r: &Alias<'a>) -> String {
        let test = if self.dice.chance(0.6) {
            let Neighbour { alias, condition } = self.neighbour(r);
            let mut from = self.source(&alias);
            if self.dice.chance(0.3) {
                let parent = self.parent(&alias);
                from += &format!(" JOIN {} ON {}", self.source(&parent.alias), parent.condition);
            }
            format!("EXISTS (SELECT FROM {from} WHERE {condition} AND {})", self.filter(&alias))
        } else {
            let parent = self.alias(&self.schema.tables[r.table.parents[0]]);
            format!("{r}.a_id IN (SELECT {parent}.id FROM {} WHERE {})", self.source(&parent), self.filter(&parent))
        };
        match self.dice.number(1..=10) {
            1..=4 => test,
            5..=7 => format!("NOT {test}"),
            8..=9 => format!("({} OR {test})", self.filter(r)),
            _ => format!("NOT ({} AND {test})", self.filter(r)),
        }
    }
}
