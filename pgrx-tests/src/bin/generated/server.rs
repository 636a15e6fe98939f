//! A server that holds a generated schema, and one statement's outcome on it.

use std::collections::BTreeSet;
use std::fmt::{self, Display};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use livesample_tests::{Cluster, PATIENCE, Session, SqlState, processor_seconds, wait_until};
use postgres::SimpleQueryMessage;

use crate::plan::Plan;
use crate::query::Query;

/// The harness turns JIT off. Parallelism and GEQO are at the server's defaults already.
const SETTINGS: &[&str] = &["jit = on", "livesample.seed = 1", "max_wal_size = 4GB"];

/// The locks on users' relations, and all advisory, transaction and predicate locks.
const LOCKS: &str = "SELECT concat_ws(' ', mode, 'on', locktype, relation::regclass) FROM pg_locks
    WHERE pid = pg_backend_pid() AND locktype <> 'virtualxid' AND coalesce(relation >= 16384, true)";

#[derive(Clone, Copy)]
pub enum Planner {
    Off,
    On,
}

impl Display for Planner {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Planner::Off => "off",
            Planner::On => "on",
        })
    }
}

pub type Row = Vec<Option<String>>;

#[derive(Clone, Debug, PartialEq)]
pub struct Failure {
    pub code: SqlState,
    pub message: String,
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {}", self.code.code(), self.message)
    }
}

pub struct Outcome {
    pub rows: Result<Vec<Row>, Failure>,
    pub notices: Vec<String>,
    /// Held when the statement ended.
    pub locks: BTreeSet<String>,
    pub elapsed: Duration,
    /// The backend's, in seconds. Parallel workers share their leader's work, and are left out.
    pub processor: f64,
}

impl Outcome {
    pub fn timed_out(&self) -> bool {
        self.rows.as_ref().is_err_and(|failure| failure.code == SqlState::QUERY_CANCELED)
    }

    /// The plan, if the statement was an EXPLAIN in JSON.
    pub fn plan(&self) -> Result<Plan, Failure> {
        let rows = self.rows.as_ref().map_err(Failure::clone)?;
        Ok(Plan::parse(rows[0][0].as_deref().expect("a plan")))
    }
}

/// The connection was lost during this statement.
pub struct Crash(pub String);

pub struct Server {
    pub cluster: Cluster,
    pub db: Session,
    backend: i32,
}

impl Server {
    pub fn start(statements: &[String]) -> Self {
        let cluster = Cluster::start_with(SETTINGS);
        let mut db = cluster.connect();
        statements.iter().for_each(|statement| db.run(statement));
        let mut db = connect_when_live(&cluster);
        Self { backend: db.value("SELECT pg_backend_pid()"), cluster, db }
    }

    /// Connects again after a crash, and returns what the server logged of it.
    pub fn recover(&mut self) -> String {
        // Until the postmaster has collected the backend, it accepts connections that it is about to end.
        let process = PathBuf::from(format!("/proc/{}", self.backend));
        wait_until(PATIENCE, || if process.exists() { Err("the backend lives on".into()) } else { Ok(()) });
        self.db = connect_when_live(&self.cluster);
        self.backend = self.db.value("SELECT pg_backend_pid()");
        self.cluster.take_faults().join("\n")
    }

    /// Runs a statement in a transaction that is set up for the query, and rolls it back.
    pub fn run(&mut self, query: &Query, statement: &str, planner: Planner, limit: Duration) -> Result<Outcome, Crash> {
        self.try_run(query, statement, planner, limit)
            .map_err(|error| Crash(format!("{error} with the planner {planner}, in {statement:.60}")))
    }

    fn try_run(
        &mut self,
        query: &Query,
        statement: &str,
        planner: Planner,
        limit: Duration,
    ) -> Result<Outcome, postgres::Error> {
        self.db.try_run(&format!("SET livesample.planner = {planner}"))?;
        self.db.take_notices();
        let sql = format!("{}; SET LOCAL statement_timeout = {}; {statement}", query.begin(), limit.as_millis());
        let (before, start) = (processor_seconds(self.backend), Instant::now());
        let result = self.db.client.simple_query(&sql);
        let (elapsed, processor) = (start.elapsed(), processor_seconds(self.backend) - before);
        let rows = match result {
            Ok(messages) => Ok(messages.iter().filter_map(row_of).collect()),
            Err(error) => {
                let Some(reported) = error.as_db_error() else { return Err(error) };
                self.end_transaction()?;
                Err(Failure { code: reported.code().clone(), message: reported.message().into() })
            }
        };
        let notices = self.db.take_notices().iter().map(|notice| notice.message().into()).collect();
        let locks = self.despite_late_timeout(LOCKS)?.iter().filter_map(|message| row_of(message)?.pop()?).collect();
        if rows.is_ok() {
            self.end_transaction()?;
        }
        self.db.try_run("DEALLOCATE ALL; SELECT pg_advisory_unlock_all()")?;
        Ok(Outcome { rows, notices, locks, elapsed, processor })
    }

    fn end_transaction(&mut self) -> Result<(), postgres::Error> {
        self.despite_late_timeout("ROLLBACK").map(drop)
    }

    /// A timeout that fires as its statement ends cancels the next one.
    fn despite_late_timeout(&mut self, sql: &str) -> Result<Vec<SimpleQueryMessage>, postgres::Error> {
        match self.db.client.simple_query(sql) {
            Err(error) if error.code() == Some(&SqlState::QUERY_CANCELED) => {
                self.db.client.simple_query(&format!("ROLLBACK; {sql}"))
            }
            result => result,
        }
    }
}

/// Waits until the server is up, and all samples are live.
fn connect_when_live(cluster: &Cluster) -> Session {
    wait_until(PATIENCE, || {
        let mut db = Session::try_open(cluster.directory(), "postgres").map_err(|error| error.to_string())?;
        let waiting = db.client.query_typed("SELECT FROM sample_status WHERE state <> 'live'", &[]);
        match waiting.map_err(|error| error.to_string())?.len() {
            0 => Ok(db),
            tables => Err(format!("{tables} samples are not live")),
        }
    })
}

fn row_of(message: &SimpleQueryMessage) -> Option<Row> {
    let SimpleQueryMessage::Row(row) = message else { return None };
    Some((0..row.len()).map(|column| row.get(column).map(Into::into)).collect())
}
