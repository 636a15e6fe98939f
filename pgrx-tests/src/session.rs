//! One connection, with the queries and assertions that most tests need.

use std::mem::take;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use postgres::error::{DbError, SqlState};
use postgres::types::FromSqlOwned;
use postgres::{Client, Config, Error, NoTls};
use serde_json::Value;

use crate::{HEALING_TIME, wait_until};

pub struct Session {
    /// For what the methods below do not cover, such as COPY and prepared statements.
    pub client: Client,
    notices: Arc<Mutex<Vec<DbError>>>,
}

impl Session {
    /// Connects as the superuser, through the socket in a cluster's directory.
    pub fn try_open(directory: &Path, database: &str) -> Result<Self, Error> {
        Self::try_open_with(directory, database, "")
    }

    /// The same with `options` as in `PGOPTIONS`, so that no statement has to run to apply them.
    pub fn try_open_with(directory: &Path, database: &str, options: &str) -> Result<Self, Error> {
        let notices = Arc::<Mutex<Vec<DbError>>>::default();
        let sink = Arc::clone(&notices);
        let mut config = Config::new();
        config.host_path(directory).user("postgres").dbname(database).options(options);
        config.notice_callback(move |notice| sink.lock().expect("no panic under the lock").push(notice));
        Ok(Self { client: config.connect(NoTls)?, notices })
    }

    /// Runs statements as one message, hence as one transaction unless they say otherwise.
    pub fn try_run(&mut self, sql: &str) -> Result<(), Error> {
        self.client.batch_execute(sql)
    }

    #[track_caller]
    pub fn run(&mut self, sql: &str) {
        succeeded(self.try_run(sql), sql);
    }

    /// The first column of every row.
    #[track_caller]
    pub fn column<T: FromSqlOwned>(&mut self, sql: &str) -> Vec<T> {
        let rows = succeeded(self.client.query_typed(sql, &[]), sql);
        succeeded(rows.iter().map(|row| row.try_get(0)).collect(), sql)
    }

    /// The first column of the only row.
    #[track_caller]
    pub fn value<T: FromSqlOwned>(&mut self, sql: &str) -> T {
        let mut values = self.column(sql);
        assert_eq!(values.len(), 1, "rows from {sql:.500}");
        values.remove(0)
    }

    /// Asserts that a statement fails with this SQLSTATE.
    #[track_caller]
    pub fn fails(&mut self, sql: &str, code: SqlState) -> DbError {
        let Err(error) = self.try_run(sql) else { panic!("expected {code:?}, but this succeeded: {sql:.500}") };
        assert_eq!(error.code(), Some(&code), "{sql:.500}\n{error:?}");
        error.as_db_error().expect("an error with a SQLSTATE").clone()
    }

    /// Asserts that a statement fails as the extension's own errors do, with a hint, and returns the hint.
    #[track_caller]
    pub fn refuses(&mut self, sql: &str, code: SqlState) -> String {
        let error = self.fails(sql, code);
        let Some(hint) = error.hint() else { panic!("no hint in {error}, from {sql:.500}") };
        hint.into()
    }

    /// The notices and warnings received since the last call.
    pub fn take_notices(&mut self) -> Vec<DbError> {
        take(&mut self.notices.lock().expect("no panic under the lock"))
    }

    /// Waits until a query returns true.
    #[track_caller]
    pub fn wait_until(&mut self, limit: Duration, sql: &str) {
        wait_until(limit, || match self.column(sql)[..] {
            [Some(true)] => Ok(()),
            _ => Err(format!("not true: {sql}")),
        });
    }

    /// The top node of a query's plan, in EXPLAIN's JSON form.
    #[track_caller]
    pub fn plan(&mut self, query: &str) -> Value {
        self.value::<Value>(&format!("EXPLAIN (FORMAT JSON) {query}"))[0]["Plan"].take()
    }

    /// How many rows the planner expects a query to return.
    #[track_caller]
    pub fn estimate(&mut self, query: &str) -> f64 {
        self.plan(query)["Plan Rows"].as_f64().expect("a plan with a row estimate")
    }

    /// An expression over a table's row of `sample_status`.
    #[track_caller]
    pub fn status<T: FromSqlOwned>(&mut self, table: &str, expression: &str) -> T {
        self.value(&format!("SELECT {expression} FROM sample_status WHERE relid = $${table}$$::regclass"))
    }

    /// Asserts that a quiet table's sample is live, counts exactly, and holds only live rows, each once.
    #[track_caller]
    pub fn assert_exact(&mut self, table: &str) {
        self.wait_exact(Duration::ZERO, table);
    }

    /// Asserts that a quiet table's sample becomes exact by itself within [`HEALING_TIME`].
    #[track_caller]
    pub fn assert_heals(&mut self, table: &str) {
        self.wait_exact(HEALING_TIME, table);
    }

    #[track_caller]
    pub fn wait_exact(&mut self, limit: Duration, table: &str) {
        // sample_rows hides dead rows, so a ghost shows only as a sample larger than what it returns.
        let sql = format!(
            "WITH drawn AS (SELECT (r.*)::text AS line FROM sample_rows(NULL::{table}) r),
                  heap AS (SELECT count(*) AS n FROM {table})
             SELECT CASE
                 WHEN state <> 'live' THEN 'not live'
                 WHEN NOT row_count_exact THEN 'the count is an estimate'
                 WHEN row_count <> n OR sample_count(relid) <> n THEN 'the table has ' || n || ' rows'
                 WHEN sampled > capacity THEN 'over capacity'
                 WHEN NOT EXISTS (SELECT FROM pg_inherits WHERE inhparent = relid)
                      AND sampled <> (SELECT count(*) FROM drawn)
                     THEN 'sample_rows returns ' || (SELECT count(*) FROM drawn) || ' rows'
                 WHEN EXISTS (TABLE drawn EXCEPT ALL SELECT (r.*)::text FROM {table} r) THEN 'a row is not in the table'
             END || ': ' || to_json(s)
             FROM sample_status s, heap WHERE relid = $${table}$$::regclass"
        );
        wait_until(limit, || match self.client.query_typed(&sql, &[]).as_deref() {
            Ok([row]) => row.get::<_, Option<String>>(0).map_or(Ok(()), |flaw| Err(format!("{table}: {flaw}"))),
            Ok(rows) => Err(format!("{table} has {} rows in sample_status", rows.len())),
            Err(error) => Err(format!("{table}: {error:?}")),
        });
    }
}

#[track_caller]
fn succeeded<T>(result: Result<T, Error>, sql: &str) -> T {
    match result {
        Ok(value) => value,
        Err(error) => match error.as_db_error() {
            Some(reported) => panic!("{sql:.500}\n{} {reported}", reported.code().code()),
            None => panic!("{sql:.500}\n{error:?}"),
        },
    }
}
