//! The instructions that writes take, against a server without the extension.

use crate::counted::Counted;
use crate::figures::{table, whole};
use crate::page::Page;
use crate::servers;
use livesample_core::random::{self, Random};
use rand::Rng;

/// A statement, and the arguments for its `$1`, `$2` and so on.
pub type Statement = (&'static str, Vec<i64>);

pub const COLUMNS: &str = "(id int PRIMARY KEY, customer int, total int, status text)";
pub const VALUES: &str = "i, i % 1000, i * 7 % 10000, 'status ' || i % 5";

/// Deletes a row of `orders`, which has at least `rows`, and puts it back.
pub fn delete_and_insert(rows: i64, rng: &mut Random) -> Vec<Statement> {
    put_back(rng.random_range(1..=rows))
}

pub fn put_back(id: i64) -> Vec<Statement> {
    vec![
        ("DELETE FROM orders WHERE id = $1", vec![id]),
        ("INSERT INTO orders VALUES ($1, $2, $3, 'new')", vec![id, id % 1000, id % 10_000]),
    ]
}

/// pgbench's built-in script.
fn tpcb(_: i64, rng: &mut Random) -> Vec<Statement> {
    let [account, teller, branch] = [200_000, 20, 2].map(|rows| rng.random_range(1..=rows));
    let delta = rng.random_range(-5000..=5000);
    vec![
        ("UPDATE pgbench_accounts SET abalance = abalance + $1 WHERE aid = $2", vec![delta, account]),
        ("SELECT abalance FROM pgbench_accounts WHERE aid = $1", vec![account]),
        ("UPDATE pgbench_tellers SET tbalance = tbalance + $1 WHERE tid = $2", vec![delta, teller]),
        ("UPDATE pgbench_branches SET bbalance = bbalance + $1 WHERE bid = $2", vec![delta, branch]),
        (
            "INSERT INTO pgbench_history VALUES ($1, $2, $3, $4, CURRENT_TIMESTAMP)",
            vec![teller, branch, account, delta],
        ),
    ]
}

fn select(rows: i64, rng: &mut Random) -> Vec<Statement> {
    vec![("SELECT total FROM orders WHERE id = $1", vec![rng.random_range(1..=rows)])]
}

/// The instructions of one transaction, whose statements are `prepared` or else sent as text.
pub fn transaction(
    server: &Counted,
    count: u32,
    schema: &str,
    prepared: bool,
    draw: impl Fn(&mut Random) -> Vec<Statement>,
) -> f64 {
    let mut rng = random::seeded(u64::from(prepared));
    let prepare = |(number, (text, _)): (usize, Statement)| format!("PREPARE s{number} AS {text};");
    let prepare: String = draw(&mut rng).into_iter().enumerate().map(prepare).collect();
    let sql = |(number, (text, arguments)): (usize, Statement)| {
        let arguments: Vec<String> = arguments.iter().map(i64::to_string).collect();
        if prepared {
            return format!("EXECUTE s{number}({})", arguments.join(","));
        }
        (1..).zip(arguments).fold(text.to_owned(), |text, (at, argument)| text.replace(&format!("${at}"), &argument))
    };
    server.each(count, &format!("SET search_path = {schema}; {prepare}"), || {
        let statements: Vec<String> = draw(&mut rng).into_iter().enumerate().map(sql).collect();
        if statements.len() == 1 {
            statements
        } else {
            [vec!["BEGIN".into()], statements, vec!["COMMIT".into()]].concat()
        }
    })
}

enum Work {
    Bulk(&'static str),
    Transaction { prepared: bool, draw: fn(i64, &mut Random) -> Vec<Statement> },
}

/// A name, the schema and the work. Only `public` is sampled.
const WORK: [(&str, &str, Work); 12] = [
    ("COPY", "public", Work::Bulk("COPY loaded FROM 'rows.tsv'")),
    ("bulk UPDATE", "public", Work::Bulk("UPDATE updated SET total = total + 1")),
    ("bulk DELETE", "public", Work::Bulk("DELETE FROM deleted")),
    ("one-row DELETE + INSERT + COMMIT", "public", Work::Transaction { prepared: false, draw: delete_and_insert }),
    ("the same, prepared", "public", Work::Transaction { prepared: true, draw: delete_and_insert }),
    ("TPC-B transaction", "public", Work::Transaction { prepared: false, draw: tpcb }),
    ("the same, prepared", "public", Work::Transaction { prepared: true, draw: tpcb }),
    ("unsampled: bulk DELETE", "unsampled", Work::Bulk("DELETE FROM deleted")),
    (
        "unsampled: DELETE + INSERT + COMMIT",
        "unsampled",
        Work::Transaction { prepared: false, draw: delete_and_insert },
    ),
    ("the same, prepared", "unsampled", Work::Transaction { prepared: true, draw: delete_and_insert }),
    ("unsampled: SELECT by key", "unsampled", Work::Transaction { prepared: false, draw: select }),
    ("the same, prepared", "unsampled", Work::Transaction { prepared: true, draw: select }),
];

pub fn measure(page: &Page) -> String {
    let (rows, transactions) = page.effort((20_000, 100), (200_000, 500));
    let select = format!("SELECT {VALUES} FROM generate_series(1, {rows}) i");
    let mut setup = format!("{} CREATE SCHEMA unsampled;", include_str!("../../sql/tpcb.sql"));
    setup += &format!(
        "DO $$ BEGIN EXECUTE format($f$COPY (%s) TO '%s/rows.tsv'$f$, $q${select}$q$, current_setting('data_directory')); END $$;"
    );
    setup += &format!("CREATE TABLE loaded {COLUMNS};");
    for name in ["updated", "deleted", "orders", "unsampled.deleted", "unsampled.orders"] {
        setup += &format!("CREATE TABLE {name} {COLUMNS}; INSERT INTO {name} {select};");
    }
    let [stock, sampled] = servers::pair(&setup).map(|mut cluster| {
        let server = Counted::restart(&mut cluster);
        WORK.map(|(_, schema, work)| match work {
            Work::Bulk(sql) => server.once(&format!("SET search_path = {schema}"), sql) / rows as f64,
            Work::Transaction { prepared, draw } => {
                transaction(&server, transactions, schema, prepared, |rng| draw(rows, rng))
            }
        })
    });
    let row = |(at, (name, _, _)): (usize, (&str, &str, Work))| {
        let ratio = sampled[at] / stock[at];
        let added = whole(sampled[at] - stock[at]);
        let stock = whole(stock[at]);
        format!("{name} | {stock} | {added} | {ratio:.3}")
    };
    format!(
        "Tables of {} rows. Instructions a row for bulk statements, otherwise a transaction, over {} of them.\n\n{}",
        whole(rows as f64),
        whole(transactions.into()),
        table("work | stock | added | ratio", WORK.into_iter().enumerate().map(row))
    )
}
