//! Evaluating a filter on a sample's columns.
//!
//! A comparison with a sorted dictionary is a binary search and a vector loop over the codes. Anything else on one column
//! is run once for each distinct value, and the rest row by row. As in the executor, an operand of AND or OR only sees
//! the rows that those before it left undecided.

use super::Part;
use crate::pg::expr::{Comparison, Expr, Interval, Shape};
use crate::pg::program::Program;
use crate::pg::relation::Attno;
use crate::pg::{Readable, Snapshot, Value, entry};
use livesample_core::bitmap::Bitmap;
use livesample_core::packed::{ABSENT, FIRST, NULL, PackedColumn};
use std::cmp::Ordering;
use std::ops::Range;

/// Where the values that are not in the columns are read.
#[derive(Clone, Copy)]
pub struct Table<'a> {
    /// `None` for a sample of no table, which has all its values.
    pub relation: Option<&'a Readable>,
    pub snapshot: &'a Snapshot,
}

impl Part {
    pub fn column(&self, column: Attno) -> Option<&PackedColumn> {
        self.packed.column(usize::try_from(column).ok()?)
    }

    /// A row's value, unless it has to be read from the table.
    #[inline]
    pub fn value(&self, row: usize, column: Attno) -> Option<Value<'_>> {
        let column = self.column(column)?;
        match column.codes[row] {
            NULL => Some(Value::NULL),
            ABSENT => None,
            code => Some(Value::of_code(column, code)),
        }
    }

    /// Shows `result` what a program on this table's columns gives for a row. `None` if that had to be read from the table,
    /// and has just been changed.
    #[inline]
    pub fn evaluate<R>(
        &self,
        row: usize,
        program: &mut Program,
        table: Table,
        result: impl FnOnce(Value) -> R,
    ) -> Option<R> {
        if program.inputs.iter().all(|var| self.value(row, var.column).is_some()) {
            return Some(result(program.run(|var| self.value(row, var.column).unwrap_or(Value::NULL))));
        }
        let relation = table.relation?;
        let fetched = Some(&*self.packed).filter(|_| !relation.kind().has_rows());
        let found = super::fetch(relation, fetched, self.tids[row]?, table.snapshot)?;
        Some(result(program.run(|var| found.value(relation, var.column))))
    }
}

pub enum Filter<'e> {
    And(Vec<Self>),
    Or(Vec<Self>),
    Leaf(Box<Leaf<'e>>),
}

pub struct Leaf<'e> {
    expr: Expr<'e>,
    shortcut: Option<Shortcut<'e>>,
    program: Option<Program<'e>>,
}

enum Shortcut<'e> {
    IsNull { column: Attno, negated: bool },
    Compare(Attno, Comparison<'e>, Interval),
}

impl<'e> Filter<'e> {
    /// The expression is on one table's columns alone, and is fit for a [`Program`].
    pub fn new(expr: Expr<'e>) -> Self {
        entry::check_stack_depth();
        let each = |operands: Vec<Expr<'e>>| operands.into_iter().map(Filter::new).collect();
        let shortcut = match expr.shape() {
            Shape::And(operands) => return Filter::And(each(operands)),
            Shape::Or(operands) => return Filter::Or(each(operands)),
            Shape::IsNull { column, negated } => Some(Shortcut::IsNull { column, negated }),
            Shape::Compare(column, kind, comparison) => {
                comparison.interval(&kind).map(|interval| Shortcut::Compare(column, comparison, interval))
            }
            Shape::Other => None,
        };
        Filter::Leaf(Box::new(Leaf { expr, shortcut, program: None }))
    }

    /// The same, run in one piece for each row.
    pub fn whole(expr: Expr<'e>) -> Self {
        Filter::Leaf(Box::new(Leaf { expr, shortcut: None, program: None }))
    }

    /// Keeps those of the part's `rows` that it is true for.
    pub fn apply(&mut self, part: &Part, rows: &mut Bitmap, table: Table) {
        entry::check_stack_depth();
        match self {
            Filter::And(operands) => operands.iter_mut().for_each(|operand| operand.apply(part, rows, table)),
            Filter::Or(operands) => {
                let mut undecided = rows.clone();
                for operand in operands {
                    let mut passed = undecided.clone();
                    operand.apply(part, &mut passed, table);
                    undecided.subtract(&passed);
                }
                rows.subtract(&undecided);
            }
            Filter::Leaf(leaf) => {
                if leaf.shortcut.as_mut().and_then(|shortcut| shortcut.apply(part, rows)).is_none() {
                    leaf.run(part, rows, table);
                }
            }
        }
    }

    /// How many of the part's live rows it is true for.
    pub fn count(&mut self, part: &Part, table: Table) -> usize {
        let mut rows = part.live.clone();
        self.apply(part, &mut rows, table);
        rows.count()
    }
}

impl Shortcut<'_> {
    /// `None` if the column is not fit for it.
    fn apply(&mut self, part: &Part, rows: &mut Bitmap) -> Option<()> {
        /// The calls that two binary searches take.
        const SEARCH_COST: usize = 24;
        let (column, ranges) = match self {
            Shortcut::IsNull { column, negated } => {
                let column = part.column(*column)?;
                (column, vec![if *negated { ABSENT..column.end() } else { NULL..ABSENT }])
            }
            Shortcut::Compare(column, comparison, interval) => {
                let column = part.column(*column).filter(|column| column.sorted && !column.incomplete)?;
                // The program would compare each row with half of the constants.
                if comparison.constants.len() > 1 && rows.count() < 2 * SEARCH_COST {
                    return None;
                }
                (
                    column,
                    comparison.constants.iter().flat_map(|&constant| code_ranges(column, interval, constant)).collect(),
                )
            }
        };
        if let [range] = &ranges[..] {
            rows.retain_codes(&column.codes, range.clone());
        } else {
            let mut wanted = vec![false; column.end() as usize];
            ranges.into_iter().for_each(|range| wanted[range.start as usize..range.end as usize].fill(true));
            rows.retain(|row| wanted[column.codes[row] as usize]);
        }
        Some(())
    }
}

/// The codes that a comparison with one constant is true for.
fn code_ranges(column: &PackedColumn, interval: &mut Interval, constant: Value) -> Vec<Range<u32>> {
    let holds = interval.holds;
    let mut first_not = |start: u32, ordering: Ordering| {
        let mut low = start;
        let mut high = column.end();
        while low < high {
            let middle = low + (high - low) / 2;
            let before = interval.compare(Value::of_code(column, middle), constant) <= ordering;
            if before {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    };
    // A bound between two stretches that are alike need not be found.
    let equal = if holds[0] == holds[1] { FIRST } else { first_not(FIRST, Ordering::Less) };
    let above = if holds[1] == holds[2] { column.end() } else { first_not(equal, Ordering::Equal) };
    let stretches = [FIRST..equal, equal..above, above..column.end()];
    stretches
        .into_iter()
        .zip(holds)
        .filter_map(|(codes, holds)| (holds && !codes.is_empty()).then_some(codes))
        .collect()
}

impl Leaf<'_> {
    fn run(&mut self, part: &Part, rows: &mut Bitmap, table: Table) {
        let program = self.program.get_or_insert_with(|| Program::new(self.expr));
        let (only, is_constant) = match program.inputs[..] {
            [] => (None, !self.expr.is_volatile()),
            [only] => (part.column(only.column).filter(|_| !self.expr.is_volatile()), false),
            _ => (None, false),
        };
        let mut holds = |row: usize| part.evaluate(row, program, table, |value| value.is_true()).unwrap_or(false);
        if is_constant {
            if rows.iter().next().is_some_and(|row| !holds(row)) {
                *rows = Bitmap::empty(rows.len());
            }
            return;
        }
        let Some(column) = only else { return rows.retain(holds) };
        let mut known = vec![None; column.end() as usize];
        rows.retain(|row| match column.codes[row] {
            ABSENT => holds(row),
            code => *known[code as usize].get_or_insert_with(|| holds(row)),
        });
    }
}
