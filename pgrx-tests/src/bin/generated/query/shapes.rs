//! Whole statements.

use super::joins::{GEQO_THRESHOLD, Join, Neighbour};
use super::{Alias, Writer};

/// A subquery that runs for each outer row may have to scan its table each time. This bounds the rows of all scans.
const MAX_RESCANNED_ROWS: usize = 500_000;

type Shape<'a> = fn(&Writer<'a>) -> String;

impl<'a> Writer<'a> {
    pub(super) fn statement(&self) -> String {
        let shapes: [(u32, Shape<'a>); 18] = [
            (18, |writer| writer.totals(&writer.any_join())),
            (7, |writer| writer.totals(&writer.many_to_many())),
            (2, |writer| writer.totals(&writer.join(writer.dice.number(GEQO_THRESHOLD..=GEQO_THRESHOLD + 3)))),
            (2, |writer| writer.totals(&writer.join(writer.dice.number(7..=GEQO_THRESHOLD - 1)))),
            (4, Self::plain_rows),
            (14, Self::first_rows),
            (5, Self::extremes),
            (10, Self::groups),
            (4, Self::distinct),
            (3, Self::joined_groups),
            (3, Self::window),
            (5, Self::set_operation),
            (2, Self::recursion),
            (5, Self::lateral),
            (3, Self::listed_keys),
            (6, Self::semi_join),
            (6, Self::effects),
            (1, Self::write),
        ];
        self.dice.pick_weighted(&shapes)(self)
    }

    fn column(&self, join: &Join, names: &[&str]) -> String {
        format!("{}.{}", self.dice.pick(&join.aliases), self.dice.pick(names))
    }

    fn grouping_column(&self, join: &Join) -> String {
        self.column(join, &["kind", "kind", "subkind", "status", "region", "flag", "day", "a_id"])
    }

    /// One table with a filter.
    fn filtered(&self, r: &Alias<'a>) -> String {
        format!("FROM {} WHERE {}", self.source(r), self.filter(r))
    }

    /// The count comes first and is named `n`, by which its estimate is found.
    fn totals(&self, join: &Join) -> String {
        let function = self.dice.pick(&["sum", "sum", "avg", "count"]);
        format!("SELECT count(*) AS n, {function}({}) {}", self.column(join, &["amount", "b_id"]), join.sql())
    }

    fn plain_rows(&self) -> String {
        let mut join = self.any_join();
        join.conditions.push(self.filter(&self.dice.pick(&join.aliases)));
        format!("SELECT {}, {} {}", self.column(&join, &["id"]), self.column(&join, &["label", "day"]), join.sql())
    }

    fn first_rows(&self) -> String {
        self.is_ordered.set(true);
        let join = self.any_join();
        let key = self.column(&join, &["id", "id", "day", "day", "amount", "a_id"]);
        let direction = self.dice.pick(&["", " DESC"]);
        let limit = self.integer(self.dice.pick(&[1, 10, 10, 20, 100, 1000]));
        let offset = self.dice.pick_weighted(&[(9, ""), (1, " OFFSET 50")]);
        if self.dice.chance(0.6) {
            return format!("SELECT {key} {} ORDER BY 1{direction} LIMIT {limit}{offset}", join.sql());
        }
        format!(
            "SELECT {key}, {} {} ORDER BY 1{direction}, 2 LIMIT {limit}{offset}",
            self.column(&join, &["id"]),
            join.sql()
        )
    }

    fn extremes(&self) -> String {
        let join = self.join(self.dice.pick(&[1, 1, 1, 2]));
        let column = self.column(&join, &["id", "day", "amount", "a_id"]);
        match self.dice.number(1..=5) {
            1 => format!("SELECT min({column}), max({column}) {}", join.sql()),
            2 => format!("SELECT EXISTS (SELECT {})", join.sql()),
            _ => format!("SELECT {}({column}) {}", self.dice.pick(&["min", "max"]), join.sql()),
        }
    }

    fn groups(&self) -> String {
        let join = self.any_join();
        let mut keys = self.grouping_column(&join);
        if self.dice.chance(0.4) {
            keys += &format!(", {}", self.grouping_column(&join));
        }
        let grouping = if self.dice.chance(0.1) { format!("ROLLUP ({keys})") } else { keys.clone() };
        let aggregate = self.dice.pick_weighted(&[(4, "sum("), (1, "max("), (1, "count(DISTINCT ")]);
        let value = self.column(&join, &["amount", "b_id"]);
        let mut sql = format!("SELECT count(*), {aggregate}{value}), {keys} {} GROUP BY {grouping}", join.sql());
        if self.dice.chance(0.25) {
            sql += &format!(" HAVING count(*) > {}", self.dice.magnitude(1..=100));
        }
        if self.dice.chance(0.3) {
            self.is_ordered.set(true);
            sql += &format!(" ORDER BY 1 DESC, 2, {keys} LIMIT 10");
        }
        sql
    }

    fn distinct(&self) -> String {
        let join = self.any_join();
        let first = self.grouping_column(&join);
        let second = self.grouping_column(&join);
        match self.dice.number(1..=4) {
            1 => format!("SELECT DISTINCT {first} {}", join.sql()),
            2 => format!("SELECT DISTINCT {first} {} ORDER BY 1 LIMIT 20", join.sql()),
            3 => format!("SELECT DISTINCT {first}, {second} {}", join.sql()),
            _ => format!("SELECT DISTINCT ON (1) {first}, {second} {} ORDER BY 1, 2 DESC", join.sql()),
        }
    }

    /// A grouped subquery, whose estimate decides a join.
    fn joined_groups(&self) -> String {
        let child = self.any_table();
        let parent = self.alias(&self.schema.tables[child.table.parents[0]]);
        let groups = format!("SELECT a_id, sum(amount) AS total {} GROUP BY a_id", self.filtered(&child));
        format!(
            "SELECT count(*), sum(total) FROM {} {}JOIN ({groups}) g ON g.a_id = {parent}.id WHERE {}",
            self.source(&parent),
            self.dice.pick(&["", "LEFT "]),
            self.filter(&parent)
        )
    }

    fn window(&self) -> String {
        let join = self.join(self.dice.number(1..=3));
        let function = self.dice.pick(&["rank()", "dense_rank()", "count(*)"]);
        let order = self.column(&join, &["day", "amount", "id"]);
        let window = format!("PARTITION BY {} ORDER BY {order}", self.grouping_column(&join));
        let ranked = format!("SELECT {order} AS value, {function} OVER ({window}) AS place {}", join.sql());
        format!("SELECT count(*), max(value) FROM ({ranked}) ranked WHERE place <= 3")
    }

    fn set_operation(&self) -> String {
        let branch = || {
            let join = self.join(self.dice.number(1..=2));
            format!("SELECT {} AS id {}", self.column(&join, &["id", "a_id", "subkind"]), join.sql())
        };
        let mut sql = branch();
        for _ in 0..self.dice.pick(&[1, 1, 2]) {
            let operator = self.dice.pick(&["UNION", "UNION", "UNION ALL", "INTERSECT", "EXCEPT", "EXCEPT ALL"]);
            sql += &format!(" {operator} {}", branch());
        }
        match self.dice.number(1..=3) {
            1 => format!("{sql} ORDER BY 1 LIMIT 50"),
            2 => format!("SELECT count(*), sum(id) FROM ({sql}) s"),
            _ => {
                let r = self.any_table();
                format!("SELECT count(*) {} AND {r}.id IN ({sql})", self.filtered(&r))
            }
        }
    }

    /// Up or down the tree that `up` makes of a table.
    fn recursion(&self) -> String {
        let start = self.any_table();
        let next = self.alias(start.table);
        let step = self.dice.pick(&[format!("{next}.up = tree.id"), format!("{next}.id = tree.up")]);
        let cte = format!(
            "tree AS (SELECT id, up, a_id, 1 AS depth {} {} \
             SELECT {next}.id, {next}.up, {next}.a_id, depth + 1 FROM tree JOIN {} {next} ON {step} WHERE depth < 4)",
            self.filtered(&start),
            self.dice.pick(&["UNION", "UNION ALL"]),
            next.table.name
        );
        self.ctes.borrow_mut().push(cte);
        let parent = self.alias(&self.schema.tables[start.table.parents[0]]);
        format!("SELECT depth, count(*) FROM tree JOIN {} ON {parent}.id = tree.a_id GROUP BY 1", self.source(&parent))
    }

    /// A subquery for each row: LATERAL, or in the select list.
    fn lateral(&self) -> String {
        let r = self.any_table();
        let Neighbour { alias: inner, condition } = self.neighbour(&r);
        let matches = format!("{} AND {condition}", self.filtered(&inner));
        let outer = self.source(&r);
        let few = self.id_range(&r, MAX_RESCANNED_ROWS / inner.table.rows);
        let latest = format!("SELECT {inner}.day AS value {matches} ORDER BY 1 DESC LIMIT {}", self.dice.number(1..=5));
        match self.dice.number(1..=6) {
            6 => {
                let parent = self.alias(&self.schema.tables[inner.table.parents[0]]);
                format!(
                    "SELECT count(*) FROM {outer}, LATERAL (SELECT {inner}.a_id, {inner}.flag {matches} ORDER BY {inner}.id LIMIT 3) l \
                     JOIN {} ON {parent}.id = l.a_id WHERE {few} AND l.flag AND {}",
                    self.source(&parent),
                    self.filter(&parent)
                )
            }
            1 => format!("SELECT {r}.id, value FROM {outer}, LATERAL ({latest}) l WHERE {few}"),
            2 => format!("SELECT {r}.id, value FROM {outer} LEFT JOIN LATERAL ({latest}) l ON true WHERE {few}"),
            3 => {
                format!("SELECT {r}.id, total FROM {outer}, LATERAL (SELECT count(*) AS total {matches}) l WHERE {few}")
            }
            4 => format!("SELECT {r}.id, (SELECT max({inner}.amount) {matches}) FROM {outer} WHERE {few}"),
            _ => format!(
                "SELECT count(*), sum(total) FROM {outer} \
                 LEFT JOIN LATERAL (SELECT {inner}.amount + {r}.amount AS total {matches}) l ON true WHERE {few}"
            ),
        }
    }

    /// A join with VALUES or a function.
    fn listed_keys(&self) -> String {
        let mut join = self.join(self.dice.number(1..=3));
        let keys: Vec<String> =
            (0..self.dice.magnitude(1..=30)).map(|_| self.dice.magnitude(1..=500).to_string()).collect();
        let list = match self.dice.number(1..=3) {
            1 => format!("(VALUES ({}))", keys.join("), (")),
            2 => format!("unnest(ARRAY[{}])", keys.join(", ")),
            _ => format!("generate_series(1, {})", keys[0]),
        };
        join.from += &format!(", {list} AS listed (key)");
        join.conditions.push(format!("{} = listed.key", self.column(&join, &["id", "a_id", "subkind"])));
        self.totals(&join)
    }

    fn semi_join(&self) -> String {
        let mut join = self.join(self.dice.number(1..=2));
        join.conditions.push(self.subquery_condition(&self.dice.pick(&join.aliases)));
        self.totals(&join)
    }

    fn effects(&self) -> String {
        let r = self.any_table();
        let from = format!("{} {r}", r.table.name);
        let mut join = Join { from, conditions: vec![self.filter_with_effects(&r)], aliases: vec![r.clone()] };
        if self.dice.chance(0.5) {
            let Neighbour { alias, condition } = self.neighbour(&r);
            join.from += &format!(" JOIN {} {alias} ON {condition}", alias.table.name);
            if self.dice.chance(0.3) {
                join.conditions.push(format!("noisy({r}.kind + {alias}.kind) > 1"));
            }
        }
        self.totals(&join)
    }

    /// Its transaction is rolled back, as all are.
    fn write(&self) -> String {
        let r = self.any_table();
        let Neighbour { alias: parent, condition } = self.parent(&r);
        let table = &r.table.name;
        let other = format!("{} {parent}", parent.table.name);
        let condition = format!("{condition} AND {} AND {}", self.filter(&parent), self.id_range(&r, 100));
        if self.dice.chance(0.5) {
            return format!("SELECT {r}.id FROM {table} {r}, {other} WHERE {condition} FOR UPDATE OF {r}");
        }
        format!("UPDATE {table} {r} SET amount = {r}.amount + 1 FROM {other} WHERE {condition} RETURNING {r}.id")
    }
}
