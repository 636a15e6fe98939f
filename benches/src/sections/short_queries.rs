//! Statements that PostgreSQL already plans well, with `livesample.planner` on against off.

use crate::figures::{geometric_mean, table};
use crate::page::Page;
use crate::processor_time::{Backend, PLANNER, ratio};
use crate::servers;
use livesample_core::random::{self, Random};
use livesample_tests::Cluster;
use rand::Rng;

const SETUP: &str = include_str!("../../sql/helpdesk.sql");
const ACCOUNTS: u32 = 20_000;
const TICKETS: u32 = 100_000;

const STATEMENTS: [(&str, &str); 10] = [
    ("primary key", "SELECT * FROM tickets WHERE id = :ticket"),
    ("foreign key", "SELECT * FROM replies WHERE ticket = :ticket"),
    ("list of 20 keys", "SELECT email FROM accounts WHERE id IN (:list)"),
    ("range of keys", "SELECT avg(priority) FROM tickets WHERE id >= :ticket AND id < :ticket + 80"),
    ("latest five", "SELECT id, subject FROM tickets WHERE account = :account ORDER BY opened DESC LIMIT 5"),
    ("EXISTS", "SELECT EXISTS (SELECT FROM tickets WHERE account = :account AND status = 'open')"),
    ("GROUP BY", "SELECT status, count(*) FROM tickets WHERE account = :account GROUP BY status"),
    (
        "next page, with a join",
        "SELECT t.subject, g.name FROM tickets t LEFT JOIN agents g ON g.id = t.agent
         WHERE t.id < :ticket ORDER BY t.id DESC LIMIT 25",
    ),
    ("two tables", "SELECT t.subject, r.body FROM tickets t JOIN replies r ON r.ticket = t.id WHERE t.id = :ticket"),
    (
        "four tables",
        "SELECT a.email, t.subject, r.body, g.name FROM accounts a JOIN tickets t ON t.account = a.id
         JOIN replies r ON r.ticket = t.id LEFT JOIN agents g ON g.id = r.agent WHERE a.id = :account",
    ),
];

const WRITE: &str = "
    UPDATE tickets SET views = views + 1 WHERE id >= :ticket AND id < :ticket + 20;
    UPDATE replies SET minutes = minutes + 1 WHERE ticket = :ticket;
    UPDATE accounts SET visits = visits + 1 WHERE id = :account";

#[derive(Clone, Copy)]
enum Setting {
    Quiet,
    NewConnection,
    BesideWriter,
}

impl Setting {
    /// The writer comes last, as it leaves the tables changed.
    const ALL: [Setting; 3] = [Setting::Quiet, Setting::NewConnection, Setting::BesideWriter];

    /// The ratio of each statement.
    fn measure(self, cluster: &Cluster, runs: usize) -> [f64; STATEMENTS.len()] {
        let rng = &mut random::seeded(self as u64);
        let mut backends = Backend::pair(cluster);
        let mut writer = Backend::open(cluster, "off").db;
        // A connection takes as long as dozens of these statements.
        let runs = if matches!(self, Setting::NewConnection) { runs / 10 } else { runs };
        STATEMENTS.map(|(_, statement)| {
            let texts: Vec<String> = (0..runs).map(|_| with_constants(statement, rng)).collect();
            let seconds = |side: usize, sql: &String| match self {
                Setting::Quiet => backends[side].seconds(sql),
                Setting::NewConnection => Backend::open(cluster, PLANNER[side]).seconds(sql),
                Setting::BesideWriter => {
                    writer.run(&with_constants(WRITE, rng));
                    backends[side].seconds(sql)
                }
            };
            ratio(&texts, seconds).median
        })
    }
}

fn with_constants(statement: &str, rng: &mut Random) -> String {
    let mut key = |rows: u32| rng.random_range(1..=rows).to_string();
    let list: Vec<String> = (0..20).map(|_| key(ACCOUNTS)).collect();
    statement.replace(":account", &key(ACCOUNTS)).replace(":ticket", &key(TICKETS)).replace(":list", &list.join(", "))
}

pub fn as_text(page: &Page) -> String {
    let cluster = servers::sampled(SETUP);
    let runs = page.effort(50, 300);
    let ratios = Setting::ALL.map(|setting| setting.measure(&cluster, runs));
    let mut rows = Vec::new();
    for (number, (name, _)) in STATEMENTS.iter().enumerate() {
        let cells = ratios.map(|of_setting| format!("{:.2}", of_setting[number]));
        rows.push(format!("{name} | {}", cells.join(" | ")));
    }
    let means = ratios.map(|of_setting| geometric_mean(&of_setting));
    rows.push(format!("geometric mean | {}", means.map(|mean| format!("{mean:.3}")).join(" | ")));
    format!(
        "{runs} runs of each statement, and a tenth as many on new connections; the median of five batches.\n\n{}",
        table("statement | quiet | new connection | beside a writer", rows),
    )
}

/// The bodies of loops over `account`.
const LOOPS: [(&str, &str); 4] = [
    ("primary key", "EXECUTE 'SELECT email FROM accounts WHERE id = ' || account;"),
    ("foreign key", "EXECUTE 'SELECT count(*) FROM tickets WHERE account = $1' USING account;"),
    (
        "join",
        "EXECUTE format('SELECT sum(minutes) FROM tickets t JOIN replies r ON r.ticket = t.id WHERE account = %s', account);",
    ),
    (
        "UPDATE, then a read of the same table",
        "EXECUTE 'UPDATE tickets SET views = views + 1 WHERE account = ' || account;
         EXECUTE 'SELECT max(views) FROM tickets WHERE priority = 0 AND account = ' || account;",
    ),
];

pub fn in_loops(page: &Page) -> String {
    const ITERATIONS: u32 = 400;
    let cluster = servers::sampled(SETUP);
    let mut backends = Backend::pair(&cluster);
    let loops = page.effort(5, 30);
    let row = |(name, body): (&str, &str)| {
        // Each loop has accounts of its own, from the end where they have few tickets and planning counts for most.
        let block = |number: u32| {
            let last = ACCOUNTS - number * ITERATIONS;
            let first = last - ITERATIONS + 1;
            format!("DO $$ BEGIN FOR account IN {first}..{last} LOOP {body} END LOOP; END $$")
        };
        let blocks: Vec<String> = (0..loops).map(block).collect();
        let cost = ratio(&blocks, |side, sql| backends[side].seconds(sql));
        format!("{name} | {cost}")
    };
    format!(
        "{loops} loops of {ITERATIONS} iterations; the median and the range of five batches.\n\n{}",
        table("dynamic statement | on / off", LOOPS.map(row))
    )
}
