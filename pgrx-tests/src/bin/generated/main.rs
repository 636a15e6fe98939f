//! Tests on generated schemas and queries. docs/contributing.md says what each checks.

mod answers;
mod ddl;
mod dice;
mod findings;
mod plan;
mod query;
mod results;
mod schema;
mod server;
mod sqlsmith;
mod time;
mod wear;
mod work;

use std::ops::Range;
use std::process::ExitCode;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread;

use dice::Dice;
use findings::{Tally, Verdict};
use query::{Query, Report};
use schema::Schema;
use server::{Crash, Server};

const USAGE: &str = "usage: generated results|work|time|sqlsmith|answers|biased-answers [COUNT [SEED [FIRST]]]
       generated schema|worn-schema SEED";

const DEFAULT_COUNT: u32 = 10_000;

#[derive(Clone, Copy)]
enum Test {
    Results,
    Work,
    Time,
    Sqlsmith,
    /// With a bias, it must fail.
    Answers {
        is_biased: bool,
    },
}

impl Test {
    /// A run goes on to the next seed after so many queries. Making a schema is by then a small part of its time, but estimates
    /// depend more on the tables than on the query.
    fn queries_per_schema(self) -> u32 {
        if matches!(self, Test::Answers { .. }) { 200 } else { 1000 }
    }
}

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let numbers: Result<Vec<u32>, _> = arguments.iter().skip(1).map(|word| word.parse()).collect();
    match (arguments.first().map(String::as_str), numbers.as_deref()) {
        (Some("results"), Ok(numbers)) => run(Test::Results, numbers),
        (Some("work"), Ok(numbers)) => run(Test::Work, numbers),
        (Some("time"), Ok(numbers)) => run(Test::Time, numbers),
        (Some("sqlsmith"), Ok(numbers)) => run(Test::Sqlsmith, numbers),
        (Some("answers"), Ok(numbers)) => run(Test::Answers { is_biased: false }, numbers),
        (Some("biased-answers"), Ok(numbers)) => run(Test::Answers { is_biased: true }, numbers),
        (Some(kind @ ("schema" | "worn-schema")), Ok(&[seed])) => {
            create(seed, kind == "worn-schema").1.iter().for_each(|statement| println!("{statement};"));
            ExitCode::SUCCESS
        }
        _ => {
            eprintln!("{USAGE}");
            ExitCode::FAILURE
        }
    }
}

/// Gives each core one schema after another, on a server of its own.
fn run(test: Test, numbers: &[u32]) -> ExitCode {
    let count = numbers.first().copied().unwrap_or(DEFAULT_COUNT);
    let seed = numbers.get(1).copied().unwrap_or_else(|| rand::random::<u16>().into());
    let first = numbers.get(2).copied().unwrap_or(1);
    println!("{count} queries, from seed {seed}");
    let tally = Mutex::new(Tally::default());
    let (schemas, each) = (AtomicU32::new(0), test.queries_per_schema());
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                loop {
                    let schema = schemas.fetch_add(1, Relaxed);
                    let queries = count.saturating_sub(schema * each).min(each);
                    if queries == 0 {
                        break;
                    }
                    run_schema(test, seed + schema, first..first + queries, &tally);
                }
            });
        }
    });
    let tally = tally.into_inner().expect("no panic under the lock");
    tally.print(count);
    if !tally.meets_targets(count) {
        println!("failed");
        return ExitCode::FAILURE;
    }
    println!("passed");
    ExitCode::SUCCESS
}

/// A schema, and the statements that make it.
fn create(seed: u32, is_worn: bool) -> (Schema, Vec<String>) {
    let dice = Dice::new(seed, 0);
    let schema = Schema::new(&dice);
    let mut statements = ddl::statements(&schema, &dice);
    if is_worn {
        statements.extend(wear::statements(&schema, &dice));
    }
    (schema, statements)
}

type Checked = (Result<Verdict, Crash>, Query);

fn run_schema(test: Test, seed: u32, numbers: Range<u32>, tally: &Mutex<Tally>) {
    let record = |verdict: Verdict, subject: &dyn Fn() -> String| {
        tally.lock().expect("no panic under the lock").add(&verdict);
        if !verdict.reports.is_empty() {
            println!("\n-- Seed {seed}{}\n{}", subject(), verdict.reports.join("\n"));
        }
    };
    let (schema, statements) = create(seed, matches!(test, Test::Answers { .. }));
    let mut server = Server::start(&statements);
    let mut check_each = |check: &dyn Fn(&mut Server, &Dice) -> Checked| {
        for number in numbers.clone() {
            let (verdict, query) = check(&mut server, &Dice::new(seed, number));
            let verdict = verdict.unwrap_or_else(|Crash(text)| Verdict::fault(format!("{text}\n{}", server.recover())));
            record(verdict, &|| format!(", query {number}\n{query}"));
        }
    };
    let on_any_query = |check: fn(&mut Server, &Query) -> Result<Verdict, Crash>| {
        let schema = &schema;
        move |server: &mut Server, dice: &Dice| {
            let query = Query::new(schema, dice);
            (check(server, &query), query)
        }
    };
    match test {
        Test::Results => check_each(&on_any_query(results::check)),
        Test::Work => check_each(&on_any_query(work::check)),
        Test::Time => check_each(&on_any_query(time::check)),
        Test::Answers { is_biased } => check_each(&|server, dice| {
            let report = Report::new(&schema, dice, is_biased);
            (answers::check(server, &report, dice), report.query)
        }),
        Test::Sqlsmith => record(sqlsmith::run(&mut server, seed, numbers.end - numbers.start), &String::new),
    }
    for fault in server.cluster.take_faults() {
        record(Verdict::fault(fault), &|| ", in the server's log".into());
    }
}
