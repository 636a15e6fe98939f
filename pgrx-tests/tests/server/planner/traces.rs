//! A session goes on after planning as it would without samples: its caches, its reports and its transaction.

use super::*;
use crate::fixtures::*;

/// PostgreSQL misjudges these, so they are checked.
const CHECKED: [&str; 2] =
    ["SELECT * FROM t WHERE v % 2 = 0", "SELECT * FROM t a JOIN t b USING (id) WHERE a.v % 2 = 0 AND b.v % 4 = 0"];

fn checked_server(settings: &[&str]) -> (livesample_tests::Cluster, Session) {
    let (cluster, mut db) = seeded_server(settings);
    create_sampled(&mut db, "t", 20_000, 500);
    db.run("ANALYZE t");
    assert_corrected(&mut db, CHECKED[0], 1.3);
    (cluster, db)
}

#[test]
fn an_index_on_an_inlined_function_is_not_lost() {
    let (cluster, mut db) = checked_server(&[]);
    db.run(
        "CREATE FUNCTION twice(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT 2 * $1';
         CREATE UNIQUE INDEX doubled ON t (twice(id)); CREATE INDEX chosen ON t (id) WHERE twice(v) = 6;
         CREATE TABLE later AS SELECT generate_series(1, 500) AS id; CREATE INDEX later_id ON later (id); ANALYZE",
    );
    // While the planner waits for the second table's index, the first table's indexes are dropped from its cache.
    let mut other = cluster.connect();
    other.run("BEGIN; REINDEX INDEX later_id");
    let planning = std::thread::spawn(move || {
        db.run("EXPLAIN SELECT count(*) FROM t JOIN later ON later.id = t.v WHERE t.id % 5000 = 1");
        db
    });
    other.wait_until(PATIENCE, "SELECT count(*) > 0 FROM pg_locks WHERE NOT granted");
    other.run("INSERT INTO t SELECT g, 3 FROM generate_series(20001, 22000) g; ANALYZE t; COMMIT");
    let mut db = planning.join().unwrap();
    db.run("INSERT INTO t VALUES (7, 0) ON CONFLICT (twice(id)) DO NOTHING");
    assert!(shape(&mut db, "SELECT * FROM t WHERE twice(v) = 6 AND id > 0 ORDER BY id LIMIT 1").contains("chosen"));
}

#[test]
fn an_index_s_own_memory_does_not_grow() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TYPE pair AS (a int, b int);
         CREATE TABLE t AS SELECT ROW(g % 4000, 1)::pair AS p FROM generate_series(1, 20000) g;
         CREATE INDEX pairs ON t (p); ANALYZE t; SELECT sample_enable('t')",
    );
    let mut used_after = |plans| {
        db.run(&format!(
            "DO $$BEGIN FOR i IN 1..{plans} LOOP EXECUTE 'SELECT count(*) FROM t WHERE p = ROW(5, 1)'; END LOOP; END$$"
        ));
        db.value::<i64>("SELECT used_bytes FROM pg_backend_memory_contexts WHERE ident = 'pairs'")
    };
    assert!(used_after(1) + 1000 >= used_after(100));
}

#[test]
fn a_command_s_progress_is_still_reported() {
    let (_cluster, mut db) = checked_server(&[]);
    db.run(
        "CREATE TABLE queries (query text);
         CREATE FUNCTION run() RETURNS trigger LANGUAGE plpgsql AS $$
         BEGIN
             EXECUTE NEW.query;
             PERFORM pg_stat_clear_snapshot();
             RAISE NOTICE '%', (SELECT concat(relid::regclass, ' ', command, ' ', tuples_processed) FROM pg_stat_progress_copy);
             RETURN NEW;
         END $$;
         CREATE TRIGGER run BEFORE INSERT ON queries FOR EACH ROW EXECUTE FUNCTION run()",
    );
    let raising = "EXPLAIN SELECT * FROM t WHERE 100 / v > 1";
    let queries = [CHECKED[0], CHECKED[1], raising, "SELECT sample_compare('SELECT 1')"];
    let mut writer = db.client.copy_in("COPY queries FROM STDIN").unwrap();
    std::io::Write::write_all(&mut writer, queries.join("\n").as_bytes()).unwrap();
    writer.finish().unwrap();
    let reports: Vec<String> = db.take_notices().iter().map(|notice| notice.message().into()).collect();
    assert_eq!(reports, [0, 1, 2, 3].map(|rows| format!("queries COPY FROM {rows}")));
}

/// An abort goes through all of the transaction's deferred trigger events, which may be millions.
#[test]
fn a_subtransaction_is_aborted_only_to_undo_something() {
    let (cluster, mut db) = checked_server(&[]);
    db.run("CREATE FUNCTION odd(int) RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 % 2 = 1; END'");
    db.run("SET livesample.user_functions = on; SET log_min_messages = debug5");
    let mut aborts = |query: &str| {
        let so_far = || cluster.log().matches("AbortSubTransaction").count();
        let before = so_far();
        db.plan(query);
        so_far() - before
    };
    assert_eq!([aborts(CHECKED[0]), aborts(CHECKED[1])], [0, 0]);
    assert!(aborts("SELECT * FROM t WHERE odd(v)") > 0);

    let raising = "SELECT * FROM t WHERE 100 / v > 1";
    let repeated = format!("EXPLAIN {raising};").repeat(100);
    let before = cluster.log().matches("AbortSubTransaction(1)").count();
    db.run(&repeated);
    assert!((1..=32).contains(&(cluster.log().matches("AbortSubTransaction(1)").count() - before)));
    assert_corrected(&mut db, CHECKED[0], 1.3);
}

#[test]
fn no_predicate_lock_is_taken_and_no_scan_or_call_is_counted() {
    let (cluster, mut db) = checked_server(&["compute_query_id = on", "track_functions = all"]);
    db.run("CREATE EXTENSION fuzzystrmatch; INSERT INTO sample_exclusions VALUES (1)");
    let mut db = cluster.connect();
    // PostgreSQL itself scans an index for its ends when it costs a merge join.
    db.run("SET enable_mergejoin = off; BEGIN ISOLATION LEVEL SERIALIZABLE");
    for query in [CHECKED[0], CHECKED[1], "SELECT * FROM t WHERE levenshtein(v::text, '1') = 0"] {
        assert!(db.estimate(query) > 1000.0, "{query}");
    }
    let traces: Vec<String> = db.column(
        "SELECT 'lock on ' || relation::regclass FROM pg_locks WHERE mode = 'SIReadLock'
         UNION ALL SELECT 'scan of ' || relname FROM pg_stat_xact_user_tables WHERE seq_scan + coalesce(idx_scan, 0) > 0
         UNION ALL SELECT 'call of ' || funcname FROM pg_stat_xact_user_functions",
    );
    assert_eq!(traces, [""; 0]);
}

#[test]
fn an_error_that_only_checking_raises_leaves_postgresql_s_plan() {
    let (_cluster, mut db) = checked_server(&[]);
    let shapes = [
        "SELECT * FROM t a JOIN t b USING (id) WHERE a.v @ > 0",
        "SELECT * FROM t a JOIN t b ON b.id = a.id @",
        "SELECT * FROM (SELECT count(*) FROM t GROUP BY v @) g ORDER BY 1",
        "SELECT * FROM t WHERE v IN (SELECT max(v) FROM t GROUP BY id % 100 HAVING sum(v) @ > 0)",
        "SELECT * FROM (SELECT v @ AS v FROM t UNION SELECT id FROM t) u JOIN t USING (v)",
        "SELECT * FROM t WHERE id < length(current_user) @ ORDER BY v LIMIT 1",
    ];
    for shape in shapes {
        let mut is_planned = |planner: &str, terms: usize| {
            let query = shape.replace('@', &" + 1".repeat(terms));
            db.try_run(&format!("SET livesample.planner = {planner}; EXPLAIN (COSTS OFF) {query}")).is_ok()
        };
        // Nearly as deep as PostgreSQL can go by itself.
        let deepest = (1..).map(|step| step * 250).take_while(|&terms| is_planned("off", terms + 50)).last().unwrap();
        for terms in [deepest, deepest * 2 / 3, deepest / 3] {
            assert!(is_planned("on", terms), "{shape} with {terms} terms");
        }
    }
    // Only the sample's MCV list has the pattern that is not valid.
    db.run(
        "CREATE TABLE patterns AS SELECT g AS id, 'a' || g % 3 AS pattern FROM generate_series(1, 20000) g; ANALYZE patterns;
         SELECT sample_enable('patterns'); INSERT INTO patterns SELECT 0, '(' FROM generate_series(1, 60000);
         CREATE OPERATOR ~? (leftarg = text, rightarg = text, function = textregexeq, restrict = eqsel)",
    );
    db.plan("SELECT * FROM patterns p JOIN t USING (id) WHERE 'a1' ~? pattern AND p.id % 2 = 1");
}
