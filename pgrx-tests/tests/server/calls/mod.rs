//! Every function and aggregate in the catalog, called in every way that the server has.

mod catalog;
mod fast_path;

use livesample_tests::{Cluster, Fleet, Session, SqlState};

use crate::fixtures::*;
use catalog::Function;
use fast_path::FastPath;

/// `t` is large enough for estimates to sample it, and has a dropped column and values that are stored out of line.
const SCHEMA: &str = "
    CREATE TABLE t (id int PRIMARY KEY, gone int, v int, note text); ALTER TABLE t DROP gone, ALTER note SET STORAGE EXTERNAL;
    INSERT INTO t SELECT g, g % 10, CASE WHEN g % 100 = 0 THEN repeat('x', 3000) END FROM generate_series(1, 60000) g;
    ANALYZE t; SELECT sample_enable('t', 200)";

const WRAPPERS: &str = "
    CREATE FUNCTION in_leader(query text) RETURNS int LANGUAGE plpgsql PARALLEL RESTRICTED
        AS 'BEGIN EXECUTE query; RETURN pg_backend_pid(); END';
    CREATE FUNCTION in_worker(query text) RETURNS int LANGUAGE plpgsql PARALLEL SAFE
        AS 'BEGIN EXECUTE query; RETURN pg_backend_pid(); END'";

/// The setting has another name from 16 on.
const FORCE_PARALLEL: &str = "SELECT set_config(name, 'on', true) FROM pg_settings WHERE name IN ('force_parallel_mode', 'debug_parallel_query')";

struct Caller {
    db: Session,
    pid: i32,
}

impl Caller {
    fn start() -> (Cluster, Caller) {
        let (cluster, db) = server(&[NEVER_RECOMPRESS]);
        (cluster, Caller::new(db, SCHEMA))
    }

    fn new(mut db: Session, schema: &str) -> Caller {
        db.run(&format!("{schema}; {WRAPPERS}"));
        Caller { pid: db.value("SELECT pg_backend_pid()"), db }
    }

    /// Sends each statement by itself, in a transaction that is rolled back unless they commit it.
    fn attempt(&mut self, statements: &[&str]) -> Result<(), SqlState> {
        self.db.run("BEGIN");
        let outcome = statements.iter().try_for_each(|statement| self.db.try_run(statement));
        let outcome =
            outcome.map_err(|error| error.code().unwrap_or_else(|| panic!("{statements:?}: {error}")).clone());
        self.db.run("ROLLBACK");
        outcome
    }

    /// Asserts that the statements succeed, or fail with one of these codes.
    #[track_caller]
    fn check(&mut self, function: &Function, statements: &[&str], refusals: &[SqlState]) {
        if function.needs_bid {
            self.db.run("SELECT FROM generate_series(1, 3) g, livesample_bid('t', 3, 'v', 3 + 0 * g)");
        }
        if let Err(code) = self.attempt(statements) {
            let is_misuse = function.is_for_triggers && TRIGGER_MISUSE.contains(&code);
            assert!(is_misuse || refusals.contains(&code), "{code:?} from {statements:#?}");
        }
    }

    /// A statement that runs the query in a parallel worker, and divides by zero if it got none.
    fn in_worker(&self, query: &str) -> String {
        format!("SELECT 1 / (in_worker($q${query}$q$) <> {})::int", self.pid)
    }

    /// Puts back what a call that was committed may have changed.
    fn restore(&mut self) {
        self.db.run("SELECT sample_enable('t', 200)");
    }
}

/// Our own refusal, and the server's to have a trigger's function in FROM.
const TRIGGER_MISUSE: [SqlState; 2] = [SqlState::E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, SqlState::DATATYPE_MISMATCH];

#[test]
fn every_function_can_be_called_in_every_place_of_a_query() {
    let (_cluster, mut caller) = Caller::start();
    for function in &Function::all(&mut caller.db) {
        let query = function.query(&function.arguments);
        let rescanned = function.query(&function.correlated());
        let mut statements = vec![
            query.clone(),
            format!("SELECT * FROM generate_series(1, 3) g, LATERAL ({rescanned} OFFSET 0 * g) r"),
            format!("SELECT (SELECT count(r.*) FROM ({rescanned} LIMIT g) r) FROM generate_series(1, 3) g"),
            format!("EXPLAIN (ANALYZE, VERBOSE) {query}"),
            format!("DO $d$ DECLARE r record; BEGIN FOR r IN {query} LOOP EXIT; END LOOP; END $d$"),
        ];
        if !function.is_aggregate {
            let member = function.member(&function.correlated());
            statements.push(format!(
                "SELECT * FROM generate_series(1, 2) g, ROWS FROM ({member}, generate_series(1, 3)) WITH ORDINALITY r"
            ));
            let listed = format!(
                "SELECT {}, generate_series(1, 2) FROM generate_series(1, 2) g",
                function.call(&function.correlated())
            );
            let refusals = if function.needs_column_list { &[SqlState::SYNTAX_ERROR][..] } else { &[] };
            caller.check(function, &[&listed], refusals);
        }
        statements.iter().for_each(|statement| caller.check(function, &[statement], &[]));

        let cursor = |options: &str| format!("DECLARE c SCROLL CURSOR {options} FOR {query}");
        let scroll = "FETCH 2 FROM c; FETCH BACKWARD ALL FROM c; FETCH LAST FROM c; FETCH FIRST FROM c; CLOSE c";
        caller.check(function, &[&cursor(""), scroll], &[]);
        caller.check(function, &[&cursor("WITH HOLD"), "FETCH c", "COMMIT", scroll], &[]);
        caller.restore();
    }
    caller.db.assert_heals("t");
}

#[test]
fn every_function_takes_nulls_and_a_read_only_transaction() {
    let (_cluster, mut caller) = Caller::start();
    for function in &Function::all(&mut caller.db) {
        for arguments in function.with_nulls() {
            caller.check(function, &[&function.query(&arguments)], &[SqlState::NULL_VALUE_NOT_ALLOWED]);
        }
        let query = function.query(&function.arguments);
        for mode in ["READ ONLY", "ISOLATION LEVEL SERIALIZABLE READ ONLY"] {
            let statements = [&format!("SET TRANSACTION {mode}"), &query];
            caller.check(function, &statements.map(String::as_str), &[SqlState::READ_ONLY_SQL_TRANSACTION]);
        }
    }
}

#[test]
fn every_function_works_or_is_refused_in_parallel_mode() {
    let (_cluster, mut caller) = Caller::start();
    for function in &Function::all(&mut caller.db) {
        let query = function.query(&function.arguments);
        let in_leader = format!("SELECT in_leader($q${query}$q$)");
        let in_worker = caller.in_worker(&query);
        let mut refusals = vec![SqlState::INVALID_TRANSACTION_STATE];
        // A worker is a session of its own, which has made no bid.
        refusals.extend(function.needs_bid.then_some(SqlState::INVALID_PARAMETER_VALUE));
        for before in ["", "UPDATE t SET v = v + 1 WHERE id % 50 = 0"] {
            caller.check(function, &[before, FORCE_PARALLEL, &in_leader], &refusals);
            caller.check(function, &[before, FORCE_PARALLEL, &in_worker], &refusals);
        }
    }
    caller.db.assert_heals("t");
}

#[test]
fn temporary_and_sharded_tables_fare_no_worse_in_a_rescan_or_in_parallel_mode() {
    let (_cluster, db) = server(&[]);
    let temporary = Caller::new(db, &SCHEMA.replace("CREATE TABLE", "CREATE TEMPORARY TABLE"));
    let fleet = Fleet::start(&[100], &[]);
    fleet.shards[0].run(&format!("{SCHEMA}; ALTER TABLE t OWNER TO app; DELETE FROM t WHERE id > 500"));
    let sharded = Caller::new(
        fleet.connect(),
        "CREATE TABLE t (id int, v int, note text) PARTITION BY RANGE (id);
         CREATE FOREIGN TABLE far PARTITION OF t FOR VALUES FROM (1) TO (501) SERVER shard0 OPTIONS (table_name 't');
         CREATE TABLE near PARTITION OF t DEFAULT; INSERT INTO near SELECT g, g % 10 FROM generate_series(501, 900) g;
         SELECT sample_enable('t', 200)",
    );
    for mut caller in [temporary, sharded] {
        for function in Function::all(&mut caller.db).iter().filter(|function| !function.needs_bid) {
            let query = function.query(&function.arguments);
            // Some functions refuse such a table, or such a user, wherever they are called.
            let mut refusals: Vec<SqlState> = caller.attempt(&[&query]).err().into_iter().collect();
            let rescanned = function.query(&function.correlated());
            let rescanned = format!("SELECT * FROM generate_series(1, 2) g, LATERAL ({rescanned} OFFSET 0 * g) r");
            caller.check(function, &[&rescanned], &refusals);
            refusals.push(SqlState::INVALID_TRANSACTION_STATE);
            for statement in [format!("SELECT in_leader($q${query}$q$)"), caller.in_worker(&query)] {
                for before in ["", "DELETE FROM t WHERE id BETWEEN 700 AND 900"] {
                    caller.check(function, &[before, FORCE_PARALLEL, &statement], &refusals);
                }
            }
        }
    }
}

#[test]
fn parallel_mode_refuses_only_changes_and_samples_that_would_lack_own_writes() {
    let (_cluster, mut caller) = Caller::start();
    caller.db.run("UPDATE t SET v = v + 1 WHERE id % 20 = 0");
    let refused = Err(SqlState::INVALID_TRANSACTION_STATE);
    for (before, query, in_leader, in_worker) in [
        ("", "SELECT sample_drift('t')", Ok(()), Ok(())),
        ("", "SELECT * FROM sample_advice()", Ok(()), Ok(())),
        ("", "SELECT sample_rebuild('t')", refused.clone(), refused.clone()),
        ("DELETE FROM t WHERE id > 100", "SELECT 1 / (sample_count('t') = 100)::int", Ok(()), refused.clone()),
    ] {
        let statements = [format!("SELECT in_leader($q${query}$q$)"), caller.in_worker(query)];
        let outcomes = statements.map(|statement| caller.attempt(&[before, FORCE_PARALLEL, &statement]));
        assert_eq!(outcomes, [in_leader, in_worker], "{query}");
    }
}

#[test]
fn every_function_can_be_cancelled_half_way() {
    /// Rows without end, unless the cancellation is lost.
    const TURNS: &str = "WITH RECURSIVE turns (g) AS (
        SELECT 1 UNION ALL SELECT g + 1 FROM turns WHERE clock_timestamp() < statement_timestamp() + '1 min')";
    let (_cluster, mut caller) = Caller::start();
    for function in Function::all(&mut caller.db).iter().filter(|function| !function.is_for_triggers) {
        let query = function.query(&function.correlated());
        // The offset has each call wait for the bid that it needs.
        let bid =
            if function.needs_bid { "(SELECT count(*) FROM livesample_bid('t', 3, 'v', 3 + 0 * g))" } else { "g" };
        let repeated = format!("{TURNS} SELECT count(r.*) FROM turns, LATERAL ({query} OFFSET 0 * {bid}) r");
        for milliseconds in [2, 5, 13, 34] {
            let outcome = caller.attempt(&[&format!("SET LOCAL statement_timeout = {milliseconds}"), &repeated]);
            assert_eq!(outcome, Err(SqlState::QUERY_CANCELED), "{repeated}");
        }
        caller.check(function, &[&function.query(&function.arguments)], &[]);
    }
    caller.db.assert_heals("t");
}

#[test]
fn a_time_limit_does_not_swallow_a_cancellation_that_comes_with_it() {
    let (_cluster, mut db) = server(&[]);
    // Nothing checks for interrupts between these calls, so both are pending when they end.
    let deaf = ["sha512(bytes)"; 40].join(", ");
    db.run("CREATE TABLE blob AS SELECT repeat('x', 5000000)::bytea AS bytes; SET statement_timeout = 100");
    let compared = format!("SELECT pg_sleep(5) FROM sample_compare('SELECT {deaf} FROM blob', NULL, '30 ms') LIMIT 1");
    db.fails(&compared, SqlState::QUERY_CANCELED);
}

#[test]
fn every_function_works_or_is_refused_by_the_fast_path() {
    let (cluster, mut caller) = Caller::start();
    let mut client = FastPath::connect(&cluster);
    let mut succeeded = 0;
    for function in Function::all(&mut caller.db).iter().filter(|function| !function.is_aggregate) {
        for arguments in function.with_nulls().iter().chain([&function.arguments]) {
            let as_text = |argument| caller.db.value(&format!("SELECT ({argument})::text"));
            let texts: Vec<Option<String>> = arguments.iter().map(as_text).collect();
            match client.call(function.oid, &texts) {
                Ok(()) => succeeded += 1,
                // The server refuses sets and polymorphic arguments here.
                Err(SqlState::FEATURE_NOT_SUPPORTED | SqlState::NULL_VALUE_NOT_ALLOWED) => {}
                Err(code) => assert!(
                    function.is_for_triggers && TRIGGER_MISUSE.contains(&code),
                    "{code:?} from {}",
                    function.name
                ),
            }
        }
        caller.restore();
    }
    assert!(succeeded > 10, "{succeeded}");
}

#[test]
fn every_aggregate_works_in_windows_grouping_sets_and_partial_plans() {
    const ROWS: &str = "(SELECT * FROM t WHERE id <= 2000) t";
    const PARALLEL: &str = "SET LOCAL parallel_setup_cost = 0; SET LOCAL min_parallel_table_scan_size = 0";
    let (_cluster, mut caller) = Caller::start();
    let aggregates: Vec<_> = Function::all(&mut caller.db).into_iter().filter(|it| it.is_aggregate).collect();
    assert!(aggregates.len() >= 4);
    for function in &aggregates {
        let call = function.call(&function.arguments);
        let frames = ["", "PARTITION BY v ORDER BY id", "ORDER BY id ROWS BETWEEN 3 PRECEDING AND 1 PRECEDING"];
        let mut statements = frames.map(|frame| format!("SELECT {call} OVER ({frame}) FROM {ROWS}")).to_vec();
        statements.extend([
            format!("SELECT {call} FROM {ROWS} GROUP BY CUBE (v, id % 500)"),
            format!("SELECT {call} FROM {ROWS} GROUP BY GROUPING SETS (v, id, ())"),
            format!("SELECT {call}, {call} FILTER (WHERE v > 5), {call} FILTER (WHERE v < 0) FROM {ROWS}"),
            format!("SELECT {} FROM {ROWS} GROUP BY v", call.replacen('(', "(DISTINCT ", 1)),
            format!("SELECT {call} FROM t WHERE id < 0"),
        ]);
        for settings in ["enable_hashagg = off", "enable_sort = off; SET LOCAL work_mem = 64"] {
            for statement in &statements {
                caller.check(function, &[&format!("SET LOCAL {settings}"), statement], &[]);
            }
        }
        let partial = format!("SELECT {call}, {call} FILTER (WHERE v < 0) FROM t GROUP BY v");
        caller.db.run(&format!("BEGIN; {PARALLEL}"));
        assert!(caller.db.plan(&partial).to_string().contains("Finalize"), "{partial}");
        caller.db.run(&format!("{partial}; ROLLBACK"));
    }
}

#[test]
fn a_rescanned_sample_query_answers_for_each_outer_row() {
    let (_cluster, mut db) = server(&[]);
    db.run("CREATE TABLE t AS SELECT generate_series(1, 50) AS id");
    let counts = "SELECT n FROM generate_series(1, 4) g,
        ROWS FROM (sample_query('SELECT count(*) AS n FROM t WHERE id <= 10 * ' || g) AS (n int), abs(g)) r";
    assert_eq!(db.column::<i32>(counts), [10, 20, 30, 40]);
}
