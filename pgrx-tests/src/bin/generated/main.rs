//! Tests on generated schemas and queries. docs/contributing.md says what each checks.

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
mod work;

use std::ops::Range;
use std::process::ExitCode;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread;

use dice::Dice;
use findings::{Tally, Verdict};
use query::Query;
use schema::Schema;
use server::{Crash, Server};

const USAGE: &str = "usage: generated results|work|time|sqlsmith [COUNT [SEED [FIRST]]]
       generated schema SEED";

/// A run goes on to the next seed after so many queries, by when making a schema is a small part of its time.
const QUERIES_PER_SCHEMA: u32 = 1000;
const DEFAULT_COUNT: u32 = 10_000;

#[derive(Clone, Copy)]
enum Test {
    Results,
    Work,
    Time,
    Sqlsmith,
}

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let numbers: Result<Vec<u32>, _> = arguments.iter().skip(1).map(|word| word.parse()).collect();
    match (arguments.first().map(String::as_str), numbers.as_deref()) {
        (Some("results"), Ok(numbers)) => run(Test::Results, numbers),
        (Some("work"), Ok(numbers)) => run(Test::Work, numbers),
        (Some("time"), Ok(numbers)) => run(Test::Time, numbers),
        (Some("sqlsmith"), Ok(numbers)) => run(Test::Sqlsmith, numbers),
        (Some("schema"), Ok(&[seed])) => {
            let dice = Dice::new(seed, 0);
            ddl::statements(&Schema::new(&dice), &dice).iter().for_each(|statement| println!("{statement};"));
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
    let schemas = AtomicU32::new(0);
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                loop {
                    let schema = schemas.fetch_add(1, Relaxed);
                    let queries = count.saturating_sub(schema * QUERIES_PER_SCHEMA).min(QUERIES_PER_SCHEMA);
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

fn run_schema(test: Test, seed: u32, numbers: Range<u32>, tally: &Mutex<Tally>) {
    let record = |verdict: Verdict, subject: &dyn Fn() -> String| {
        tally.lock().expect("no panic under the lock").add(&verdict);
        if !verdict.reports.is_empty() {
            println!("\n-- Seed {seed}{}\n{}", subject(), verdict.reports.join("\n"));
        }
    };
    let dice = Dice::new(seed, 0);
    let schema = Schema::new(&dice);
    let mut server = Server::start(&ddl::statements(&schema, &dice));
    let mut check_each = |check: fn(&mut Server, &Query) -> Result<Verdict, Crash>| {
        for number in numbers.clone() {
            let query = Query::new(&schema, &Dice::new(seed, number));
            let verdict = check(&mut server, &query)
                .unwrap_or_else(|Crash(text)| Verdict::fault(format!("{text}\n{}", server.recover())));
            record(verdict, &|| format!(", query {number}\n{query}"));
        }
    };
    match test {
        Test::Results => check_each(results::check),
        Test::Work => check_each(work::check),
        Test::Time => check_each(time::check),
        Test::Sqlsmith => record(sqlsmith::run(&mut server, seed, numbers.end - numbers.start), &String::new),
    }
    for fault in server.cluster.take_faults() {
        record(Verdict::fault(fault), &|| ", in the server's log".into());
    }
}
