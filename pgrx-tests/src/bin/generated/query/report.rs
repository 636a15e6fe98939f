//! Aggregate queries, as reports and dashboards have them.

use super::joins::Join;
use super::{Alias, Query, Writer};
use crate::dice::Dice;
use crate::schema::{DAYS, FIRST_DAY, Schema};
use crate::wear::LARGE_TABLES;

/// Its columns are the keys `k1`, `k2` and so on, and the values `v1`, `v2` and so on.
pub struct Report {
    pub query: Query,
    pub keys: usize,
    pub values: usize,
    /// An ending of the query that chooses groups by their values. Near the cut, either choice is right.
    pub selection: String,
}

impl Report {
    /// With `is_biased` it lacks the newest rows, as a faulty sampler would, except for the application `whole`.
    pub fn new(schema: &Schema, dice: &Dice, is_biased: bool) -> Report {
        let writer = Writer::new(schema, dice);
        let (text, keys, values, selection) = writer.report(is_biased);
        Report { query: writer.finish("WITH", text, vec!["SET LOCAL ROLE app"]), keys, values, selection }
    }
}

impl<'a> Writer<'a> {
    fn report(&self, is_biased: bool) -> (String, usize, usize, String) {
        let dice = self.dice;
        let large = self.alias(&self.schema.tables[self.schema.tables.len() - dice.number(1..=LARGE_TABLES)]);
        let mut join = self.rows_of(&large);
        if is_biased {
            let is_whole = "current_setting('application_name') = 'whole'";
            join.conditions.push(format!("({large}.id < {} OR {is_whole})", large.table.rows / 2));
        }
        let keys: Vec<String> =
            (0..dice.pick_weighted(&[(9, 0), (9, 1), (1, 2)])).map(|_| self.key(&dice.pick(&join.aliases))).collect();
        let total = self.total(&large);
        let mut values: Vec<String> = (0..dice.pick(&[1, 1, 2])).map(|_| self.value(&large)).collect();
        let mut selection = String::new();
        match dice.number(1..=20) {
            _ if keys.is_empty() => {}
            1..=2 => values.push(format!("{total}::numeric / nullif(sum({total}) OVER (), 0)")),
            3 => values.push(format!("sum({total}) OVER (ORDER BY {})", keys.join(", "))),
            4 => values.push(format!(
                "{}({total}) OVER (ORDER BY {})",
                dice.pick(&["lag", "avg", "count"]),
                keys.join(", ")
            )),
            5 => {
                selection = format!(" HAVING count(*) {} {}", dice.pick(&[">", ">", "<"]), dice.magnitude(10..=10_000))
            }
            6 => selection = format!(" ORDER BY {total} DESC LIMIT {}", dice.number(1..=5)),
            7 => values = vec![dice.pick(&[total, format!("avg({large}.amount)")])],
            _ => {}
        }
        let named = |prefix: &'static str, all: &[String]| -> Vec<String> {
            all.iter().zip(1..).map(|(it, number)| format!("{it} AS {prefix}{number}")).collect()
        };
        let list = [named("k", &keys), named("v", &values)].concat().join(", ");
        let grouping = if keys.is_empty() { String::new() } else { format!(" GROUP BY {}", keys.join(", ")) };
        let text = format!("SELECT {list} {}{grouping}", join.sql());
        let is_plain = values[0].starts_with("count(*)") && !values[0].contains('/')
            || values[0] == format!("avg({large}.amount)");
        match dice.number(1..=10) {
            _ if keys.is_empty() || !selection.is_empty() => (text, keys.len(), values.len(), selection),
            1..=3 if is_plain => {
                (format!("SELECT {}(v1) AS v1 FROM ({text}) g", dice.pick(&["sum", "avg"])), 0, 1, selection)
            }
            4 if keys.len() == 1 && dice.chance(0.5) => {
                let list: Vec<String> = (1..=values.len()).map(|number| format!("v{number}")).collect();
                (
                    format!("SELECT {} FROM ({text} ORDER BY 1 DESC LIMIT 1) g", list.join(", ")),
                    0,
                    values.len(),
                    selection,
                )
            }
            _ => (text, keys.len(), values.len(), selection),
        }
    }

    /// The table itself, perhaps with some that it refers to, and filters.
    fn rows_of(&self, large: &Alias<'a>) -> Join<'a> {
        let dice = self.dice;
        let from = format!("{} {large}", large.table.name);
        let mut join = Join { from, aliases: vec![large.clone()], conditions: Vec::new() };
        for _ in 0..dice.pick_weighted(&[(6, 0), (3, 1), (1, 2)]) {
            let parent = self.parent(&dice.pick(&join.aliases));
            let kind = dice.pick_weighted(&[(5, ""), (1, "LEFT ")]);
            join.from += &format!(" {kind}JOIN {} ON {}", self.source(&parent.alias), parent.condition);
            join.aliases.push(parent.alias);
        }
        if dice.chance(0.45) {
            join.conditions.push(self.slice(&dice.pick(&join.aliases)));
        }
        match dice.number(1..=40) {
            1..=2 => join.conditions.push(self.subquery_condition(large)),
            // Only the second keeps the first from failing.
            3 => join
                .conditions
                .push(format!("replace({large}.status, 'done', '1')::int > 0 AND {large}.status = 'done'")),
            4 => join
                .conditions
                .push(format!("{large}.gone > {large}.day AND 100 / coalesce({large}.gone - {large}.day + 0, 0) > 0")),
            5 => join.conditions.push(format!("NOT to_jsonb({large}) ? 'own' AND {large}.id % 4 = 0")),
            _ => {}
        }
        join
    }

    /// Most of the planner's filters leave too few rows to be worth sampling.
    fn slice(&self, r: &Alias) -> String {
        let dice = self.dice;
        match dice.number(1..=8) {
            1..=2 => self.filter(r),
            3 => format!("{r}.status <> '{}'", dice.pick(&["new", "open", "failed"])),
            4 => format!("{r}.day > {FIRST_DAY} + {}", self.integer(dice.number(0..=DAYS / 2))),
            5 => format!("{r}.amount < {}", self.integer(dice.number(200..=999))),
            6 => format!("{r}.id > {}", self.integer(dice.number(0..=r.table.rows / 2))),
            7 => format!("{r}.region % 3 <> {}", dice.number(0..=2)),
            _ => format!("{r}.subkind % 10 < {}", dice.number(1..=9)),
        }
    }

    fn key(&self, r: &Alias) -> String {
        self.dice.pick_weighted(&[
            (3, format!("{r}.flag")),
            (1, format!("{r}.status")),
            (5, format!("{r}.region % {}", self.dice.number(2..=4))),
            (2, format!("least({r}.kind, {})", self.dice.number(1..=4))),
            (1, format!("{r}.kind")),
            (2, format!("extract(year FROM {r}.day)")),
            (2, format!("{r}.gone IS NULL")),
            (1, format!("{r}.id > {}", r.table.rows - self.dice.magnitude(1..=r.table.rows / 2))),
        ])
    }

    fn number(&self, r: &Alias) -> String {
        self.dice.pick_weighted(&[
            (6, format!("{r}.amount")),
            (2, format!("{r}.amount::float8 - 100")),
            (1, format!("exp({r}.amount::float8 / 200)")),
            (2, format!("{r}.subkind")),
            (1, format!("{r}.b_id")),
            (1, format!("{r}.gone - {r}.day + {r}.tier")),
            (1, format!("{r}.small")),
            (1, format!("{r}.big")),
            (1, format!("{r}.single + 0.0")),
            (1, format!("{r}.price")),
            (1, format!("length({r}::text)")),
        ])
    }

    fn total(&self, r: &Alias) -> String {
        if self.dice.chance(0.5) { "count(*)".into() } else { format!("sum({})", self.number(r)) }
    }

    fn value(&self, r: &Alias) -> String {
        let (dice, number) = (self.dice, self.number(r));
        let interval = format!("{r}.{}", dice.pick(&["wait", "wait", "wait", "term"]));
        let fraction = dice.pick(&["0.1", "0.5", "0.5", "0.9", "0.99"]);
        let percentile = |of: &str| {
            let (kind, order) = (dice.pick(&["cont", "disc"]), dice.pick(&["", "", " DESC"]));
            format!("percentile_{kind}({fraction}) WITHIN GROUP (ORDER BY {of}{order})")
        };
        match dice.number(1..=24) {
            1..=4 => "count(*)".into(),
            5 => format!("count({r}.{})", dice.pick(&["gone", "b_id", "label"])),
            6..=9 => format!("sum({number})"),
            10..=12 => format!("avg({number})"),
            13 => format!("avg({r}.single)"),
            14 => format!("{}({number})", dice.pick(&["stddev", "variance", "stddev_pop"])),
            15..=16 => percentile(&number),
            17 => format!("{} FILTER (WHERE {})", self.total(r), self.slice(r)),
            18 => format!("count(*) FILTER (WHERE {})::float8 / nullif(count(*), 0)", self.slice(r)),
            19 => format!("round(avg({number})::numeric, {})", dice.number(0..=2)),
            20 => format!("sum({number})::float8 / nullif({}, 0)", self.total(r)),
            21 => format!("{}({interval})", dice.pick(&["sum", "avg"])),
            22 => percentile(&interval),
            23 => format!("extract({} FROM avg({interval}))", dice.pick(&["epoch", "epoch", "day", "hour", "year"])),
            _ => format!("{} / 1000.0 + 1", self.total(r)),
        }
    }
}
