//! A test's output as a series of statements, each with what it printed.

use std::fmt::{self, Display};

const MAX_LINES_SHOWN: usize = 25;

pub struct Difference {
    pub statement: String,
    pub expected: Vec<String>,
    pub found: Vec<String>,
}

impl Difference {
    pub fn size(&self) -> usize {
        self.expected.len() + self.found.len()
    }
}

impl Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "{}", self.statement)?;
        let common = self.expected.iter().zip(&self.found).take_while(|(expected, found)| expected == found).count();
        for (sign, lines) in [('-', &self.expected), ('+', &self.found)] {
            lines[common..].iter().take(MAX_LINES_SHOWN).try_for_each(|line| writeln!(f, "{sign}{line:.200}"))?;
        }
        Ok(())
    }
}

/// A line of input, and the lines of output up to the next.
#[derive(Default)]
struct Exchange<'a> {
    input: &'a str,
    output: Vec<String>,
}

fn exchanges<'a>(text: &'a str, is_input: &dyn Fn(&str) -> bool) -> Vec<Exchange<'a>> {
    let mut exchanges = vec![Exchange::default()];
    for line in text.lines() {
        match exchanges.last_mut() {
            Some(last) if !is_input(line) => last.output.push(line.into()),
            _ => exchanges.push(Exchange { input: line, output: Vec::new() }),
        }
    }
    exchanges
}

/// Where the inputs themselves part, as they do when a session ends early, all the rest is one difference.
pub fn differences(expected: &str, found: &str, is_input: &dyn Fn(&str) -> bool) -> Vec<Difference> {
    let expected = exchanges(expected, is_input);
    let found = exchanges(found, is_input);
    let aligned = expected.iter().zip(&found).take_while(|(expected, found)| expected.input == found.input).count();
    let mut differences = Vec::new();
    for position in (0..aligned).filter(|&position| expected[position].output != found[position].output) {
        differences.push(Difference {
            statement: statement(&expected[..=position]),
            expected: expected[position].output.clone(),
            found: found[position].output.clone(),
        });
    }
    if aligned < expected.len().max(found.len()) {
        let rest = |exchanges: &[Exchange]| {
            let lines = |exchange: &Exchange| [vec![exchange.input.into()], exchange.output.clone()].concat();
            exchanges[aligned..].iter().flat_map(lines).collect()
        };
        differences.push(Difference { statement: String::new(), expected: rest(&expected), found: rest(&found) });
    }
    differences
}

/// The lines of the statement that the last exchange ends, without comments.
fn statement(exchanges: &[Exchange]) -> String {
    let code = |exchange: &Exchange| exchange.input.split("--").next().unwrap_or_default().trim_end().to_owned();
    let ends_statement = |exchange: &Exchange| {
        !exchange.output.is_empty() || code(exchange).ends_with(';') || exchange.input.starts_with('\\')
    };
    // A semicolon within dollar quotes ends nothing.
    let is_quoted = |after: &[Exchange]| after.iter().map(|it| it.input.matches("$$").count()).sum::<usize>() % 2 == 1;
    let is_start = |&at: &usize| ends_statement(&exchanges[at - 1]) && !is_quoted(&exchanges[at..]);
    let start = (1..exchanges.len()).rfind(is_start).unwrap_or(0);
    exchanges[start..].iter().map(code).filter(|line| !line.is_empty()).collect::<Vec<_>>().join("\n")
}
