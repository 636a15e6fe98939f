//! Which differences from PostgreSQL's expected output follow from sampling a table, and are no fault.

use std::fmt::{self, Display};

use crate::transcript::Difference;

/// No rule excuses a message that is added, lost or changed.
const MESSAGES: [&str; 9] =
    ["PANIC:", "FATAL:", "ERROR:", "WARNING:", "NOTICE:", "INFO:", "DETAIL:", "HINT:", "server closed the connection"];
/// The exception is the notice in which the suite's event trigger lists one of our triggers among the dropped objects.
const DROPPED_TRIGGER: &str = "type=trigger identity=livesample_";
/// The suites' functions that show a plan or an estimate have one of these in their names.
const SHOWS_PLAN: [&str; 3] = ["explain", "estimated_rows", "hash_join_batches"];
/// Catalogs and columns that tell of a table's triggers, perhaps without their names.
const SHOWS_TRIGGERS: [&str; 3] = ["pg_trigger", "pg_depend", "hastriggers"];
const FOOTER: &str = "(rows)";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Explanation {
    OurObjects,
    TriggerCatalogs,
    Plan,
    RowOrder,
    InputOrder,
}

impl Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Explanation::OurObjects => "list our triggers or functions, and are otherwise the same",
            Explanation::TriggerCatalogs => "read the catalogs of triggers",
            Explanation::Plan => "show another plan or estimate",
            Explanation::RowOrder => "have the same rows in another order, and no ORDER BY",
            Explanation::InputOrder => "aggregate the same elements in another order, and do not ask for one",
        })
    }
}

pub fn explanation(difference: &Difference) -> Option<Explanation> {
    let statement = difference.statement.to_lowercase();
    let mentions = |words: &[&str]| words.iter().any(|word| statement.contains(word));
    let expected = without_layout(&difference.expected);
    let found = without_layout(&difference.found);
    let agree = |view: fn(&[String]) -> Vec<&String>| view(&expected) == view(&found);
    if !agree(messages) {
        None
    } else if agree(without_our_objects) {
        Some(Explanation::OurObjects)
    } else if agree(without_plans) || mentions(&SHOWS_PLAN) {
        Some(Explanation::Plan)
    } else if agree(sorted) && !outside_parentheses(&statement).contains("order by") {
        Some(Explanation::RowOrder)
    } else if aggregates_unordered(&statement) && with_sorted_arrays(&expected) == with_sorted_arrays(&found) {
        Some(Explanation::InputOrder)
    } else if mentions(&SHOWS_TRIGGERS) {
        Some(Explanation::TriggerCatalogs)
    } else {
        None
    }
}

/// Without the padding and the lines of a table, which depend on all of its rows, and with a constant footer.
fn without_layout(lines: &[String]) -> Vec<String> {
    let is_rule = |line: &str| !line.is_empty() && line.chars().all(|character| "-+".contains(character));
    let is_footer = |line: &str| line.starts_with('(') && (line.ends_with(" rows)") || line.ends_with(" row)"));
    let cells = |line: &str| line.split('|').map(str::trim).collect::<Vec<_>>().join("|");
    let lines = lines.iter().filter(|line| !is_rule(line));
    lines.map(|line| if is_footer(line) { FOOTER.into() } else { cells(line) }).collect()
}

fn sorted(lines: &[String]) -> Vec<&String> {
    let mut lines: Vec<&String> = lines.iter().collect();
    lines.sort();
    lines
}

fn aggregates_unordered(statement: &str) -> bool {
    let outside = outside_parentheses(statement);
    outside.contains("group by") && outside.matches("order by").count() == statement.matches("order by").count()
}

fn with_sorted_arrays(lines: &[String]) -> Vec<String> {
    let cell = |cell: &str| match cell.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')) {
        Some(elements) => {
            let mut elements: Vec<&str> = elements.split(',').collect();
            elements.sort_unstable();
            elements.join(",")
        }
        None => cell.to_owned(),
    };
    lines.iter().map(|line| line.split('|').map(cell).collect::<Vec<_>>().join("|")).collect()
}

/// In any order, as notices follow the rows.
fn messages(lines: &[String]) -> Vec<&String> {
    let is_message = |line: &&String| MESSAGES.iter().any(|start| line.contains(start));
    sorted(lines).into_iter().filter(is_message).filter(|line| !line.contains(DROPPED_TRIGGER)).collect()
}

fn without_our_objects(lines: &[String]) -> Vec<&String> {
    lines.iter().filter(|line| !line.contains("livesample") && *line != "Triggers firing always:").collect()
}

fn without_plans(lines: &[String]) -> Vec<&String> {
    let mut is_in_plan = false;
    let is_kept = |line: &&String| {
        is_in_plan = *line == "QUERY PLAN" || is_in_plan && *line != FOOTER;
        !is_in_plan
    };
    lines.iter().filter(is_kept).collect()
}

fn outside_parentheses(statement: &str) -> String {
    let mut depth = 0;
    let is_outside = |character: &char| {
        depth += i32::from(*character == '(') - i32::from(*character == ')');
        depth == 0
    };
    statement.chars().filter(is_outside).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn explain(statement: &str, expected: &str, found: &str) -> Option<Explanation> {
        let lines = |text: &str| text.lines().map(Into::into).collect();
        explanation(&Difference { statement: statement.into(), expected: lines(expected), found: lines(found) })
    }

    #[test]
    fn harmless_differences_are_explained() {
        let triggers = "Triggers firing always:\n    livesample_insert AFTER INSERT";
        assert_eq!(explain(r"\d t", "", triggers), Some(Explanation::OurObjects));
        assert_eq!(explain("EXPLAIN TABLE t", "Seq Scan", "Index Scan"), Some(Explanation::Plan));
        assert_eq!(explain("SELECT rank() OVER (ORDER BY a) FROM t", "1\n2", "2\n1"), Some(Explanation::RowOrder));
        assert_eq!(explain("SELECT array_agg(a) FROM t GROUP BY b", "{1,2}", "{2,1}"), Some(Explanation::InputOrder));
    }

    #[test]
    fn other_rows_and_messages_are_not() {
        assert_eq!(explain("TABLE t", "1\n2", "1\n3"), None);
        assert_eq!(explain("TABLE t ORDER BY 1", "1\n2", "2\n1"), None);
        assert_eq!(explain("SELECT array_agg(a) FROM t GROUP BY b", "{1,2}", "{1,3}"), None);
        assert_eq!(explain("SELECT array_agg(a ORDER BY a) FROM t GROUP BY b", "{1,2}", "{2,1}"), None);
        assert_eq!(explain("EXPLAIN TABLE t", "Seq Scan", "ERROR:  no"), None);
        assert_eq!(explain("DROP TABLE t", "", "ERROR:  trigger livesample_insert depends on it"), None);
    }
}
