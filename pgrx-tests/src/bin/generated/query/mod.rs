//! Queries on a generated schema.
//!
//! A query's rows never depend on its plan: what is cut off by LIMIT is in a total order, and sums are of exact types.

mod filters;
mod joins;
mod report;
mod shapes;

use std::cell::{Cell, RefCell};
use std::fmt::{self, Display};

use crate::dice::Dice;
use crate::schema::{Schema, Table};
pub use report::Report;

pub struct Query {
    /// With `$1` and so on for the arguments.
    text: String,
    arguments: Vec<String>,
    /// Statements for the start of the transaction.
    settings: Vec<&'static str>,
    /// Whether it fails on some rows, which one plan may meet and another not.
    pub may_fail: bool,
    /// Whether ORDER BY fixes the order of all rows.
    pub is_ordered: bool,
}

impl Query {
    pub fn new(schema: &Schema, dice: &Dice) -> Self {
        let writer = Writer::new(schema, dice);
        let text = writer.statement();
        let mut settings = Vec::new();
        if dice.chance(0.05) {
            settings.push("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE");
        }
        // Row security applies to the reader, and not to the owner.
        settings.push(dice.pick_weighted(&[(9, "SET LOCAL ROLE app"), (1, "SET LOCAL ROLE reader")]));
        if writer.is_prepared && dice.chance(0.6) {
            settings.push("SET LOCAL plan_cache_mode = force_generic_plan");
        }
        if dice.chance(0.05) {
            settings.push("SET LOCAL enable_partitionwise_join = on; SET LOCAL enable_partitionwise_aggregate = on");
        }
        writer.finish("WITH RECURSIVE", text, settings)
    }

    /// Starts the transaction in which [`Self::statement`] runs.
    pub fn begin(&self) -> String {
        let mut sql = format!("BEGIN; {}", self.settings.join("; "));
        if !self.arguments.is_empty() {
            let types = vec!["int"; self.arguments.len()].join(", ");
            sql += &format!("; PREPARE query ({types}) AS {}", self.text);
        }
        sql
    }

    pub fn statement(&self) -> String {
        if self.arguments.is_empty() {
            return self.text.clone();
        }
        format!("EXECUTE query ({})", self.arguments.join(", "))
    }

    /// The text with the arguments written into it.
    pub fn with_arguments(&self) -> String {
        let arguments = self.arguments.iter().enumerate().rev();
        arguments.fold(self.text.clone(), |text, (at, argument)| text.replace(&format!("${}", at + 1), argument))
    }

    /// The same as a string literal.
    pub fn literal(&self) -> String {
        format!("$query${}$query$", self.with_arguments())
    }

    /// The arguments `query` and `params` of `sample_estimate`, for the text with this ending.
    pub fn as_arguments(&self, ending: &str) -> String {
        // The types are not declared, and `date + $1` has several meanings.
        let (text, numbers) = (format!("{}{ending}", self.text), (1..=self.arguments.len()).rev());
        let used = numbers.clone().find(|at| text.contains(&format!("${at}"))).unwrap_or(0);
        let text = numbers.fold(text, |text, at| text.replace(&format!("${at}"), &format!("#{at}::int")));
        format!("$query${}$query$, params => '{{{}}}'", text.replace('#', "$"), self.arguments[..used].join(","))
    }
}

impl Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{};\n{};\nROLLBACK;", self.begin(), self.statement())
    }
}

/// The state of writing one query.
struct Writer<'a> {
    schema: &'a Schema,
    dice: &'a Dice,
    is_prepared: bool,
    arguments: RefCell<Vec<String>>,
    ctes: RefCell<Vec<String>>,
    names: Cell<usize>,
    may_fail: Cell<bool>,
    is_ordered: Cell<bool>,
}

/// A table under the name that a query gives it.
#[derive(Clone)]
struct Alias<'a> {
    name: String,
    table: &'a Table,
}

impl Display for Alias<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl<'a> Writer<'a> {
    fn new(schema: &'a Schema, dice: &'a Dice) -> Self {
        Writer {
            schema,
            dice,
            is_prepared: dice.chance(0.15),
            arguments: RefCell::default(),
            ctes: RefCell::default(),
            names: Cell::new(0),
            may_fail: Cell::new(false),
            is_ordered: Cell::new(false),
        }
    }

    fn finish(self, with: &str, text: String, settings: Vec<&'static str>) -> Query {
        let ctes = self.ctes.take().join(", ");
        Query {
            text: if ctes.is_empty() { text } else { format!("{with} {ctes} {text}") },
            arguments: self.arguments.take(),
            settings,
            may_fail: self.may_fail.get(),
            is_ordered: self.is_ordered.get(),
        }
    }

    fn new_name(&self, prefix: &str) -> String {
        self.names.set(self.names.get() + 1);
        format!("{prefix}{}", self.names.get())
    }

    fn alias(&self, table: &'a Table) -> Alias<'a> {
        Alias { name: self.new_name("r"), table }
    }

    fn any_table(&self) -> Alias<'a> {
        self.alias(&self.schema.tables[self.dice.number(0..=self.schema.tables.len() - 1)])
    }

    /// A constant, or in a prepared statement perhaps a parameter.
    fn integer(&self, value: usize) -> String {
        if !self.is_prepared || self.dice.chance(0.3) {
            return value.to_string();
        }
        let mut arguments = self.arguments.borrow_mut();
        arguments.push(value.to_string());
        format!("${}", arguments.len())
    }
}
