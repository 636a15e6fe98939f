//! Calls that return or hold very many rows: they spill at `work_mem` or are refused, and can be cancelled throughout.

use std::thread;
use std::time::{Duration, Instant};

use livesample_core::uniformity::{SUBSET_LIMIT, deviation};
use livesample_tests::{Cluster, HEALING_TIME, Session, SqlState, private_memory};

use crate::fixtures::*;

const ROWS: i64 = 300_000;

/// About 70 MB, on a server that may hold a hundredth of that in a sort.
fn large() -> (Cluster, Session) {
    let (cluster, mut db) = server(&["work_mem = 700kB", "max_parallel_workers_per_gather = 0"]);
    db.run(&format!(
        "CREATE UNLOGGED TABLE t (id int, gone int, weight int, pad text); ALTER TABLE t DROP gone;
         INSERT INTO t SELECT g, 1 + g % 4, repeat(md5(g::text), 6) FROM generate_series(1, {ROWS}) g; ANALYZE t"
    ));
    (cluster, db)
}

const GROUPS: &str = "$$SELECT pad, count(*) AS n FROM t GROUP BY pad$$, time_limit => '10 min'";

/// Each returns a row for each of the table's.
fn whole_table_calls() -> [String; 4] {
    [
        format!("sample_draw(NULL::t, {ROWS})"),
        format!("sample_weighted_rows(NULL::t, 'weight', {ROWS})"),
        format!("sample_estimate({GROUPS})"),
        format!("sample_query({GROUPS}) AS (pad text, n bigint, n_low float8)"),
    ]
}

#[test]
fn a_large_result_is_not_held_in_memory() {
    let (cluster, _db) = large();
    for call in whole_table_calls() {
        assert_eq!(count_in_little_memory(&cluster, &call), ROWS, "{call}");
    }
}

#[test]
fn an_estimate_does_not_load_a_live_sample_of_any_size() {
    let (cluster, mut db) = server(&[]);
    db.run(
        "CREATE UNLOGGED TABLE t (id int, pad text); ALTER TABLE t ALTER pad SET STORAGE PLAIN, ALTER pad SET STATISTICS 0;
         INSERT INTO t SELECT g, repeat('x', 7000) FROM generate_series(1, 20000) g; SELECT sample_enable('t', 20000); ANALYZE t",
    );
    db.wait_until(HEALING_TIME, "SELECT row_count_exact FROM sample_status");
    assert_eq!(count_in_little_memory(&cluster, "sample_estimate('SELECT avg(id) FROM t', 0.1)"), 1);
}

/// Counts a call's rows in a new session, and asserts that its memory never grows by much.
#[track_caller]
fn count_in_little_memory(cluster: &Cluster, call: &str) -> i64 {
    let mut db = cluster.connect();
    let pid = db.value("SELECT pg_backend_pid()");
    let before = private_memory(pid).unwrap();
    let mut peak = before;
    let count = thread::scope(|scope| {
        let counting = scope.spawn(|| db.value(&format!("SELECT count(*) FROM {call}")));
        while !counting.is_finished() {
            peak = peak.max(private_memory(pid).unwrap());
            thread::sleep(Duration::from_millis(2));
        }
        counting.join().unwrap()
    });
    assert!(peak - before < 20 << 20, "{call} took {} MB", (peak - before) >> 20);
    count
}

#[test]
fn draws_that_spill_are_distinct_rows_with_the_right_odds_in_every_part_of_their_order() {
    let (_cluster, mut db) = large();
    db.run("SELECT setseed(0.5)");
    let mut spread = |rows: &str, class: &str, odds: [f64; 4]| {
        let counts: Vec<i64> =
            db.column(&format!("SELECT count(DISTINCT id) FROM {rows} GROUP BY {class} ORDER BY {class}"));
        (counts.iter().sum::<i64>(), deviation(&counts.iter().map(|&count| count as u64).zip(odds).collect::<Vec<_>>()))
    };
    let quarter = format!("(id - 1) / {}", ROWS / 4);
    let drawn = "sample_draw(NULL::t, 100000) WITH ORDINALITY";
    let weighted = "sample_weighted_rows(NULL::t, 'weight', 100000) WITH ORDINALITY";
    for (rows, class, odds, count) in [
        (format!("{drawn} WHERE pad = repeat(md5(id::text), 6)"), &*quarter, [0.25; 4], 100_000),
        (format!("{drawn} WHERE ordinality > 95000"), &quarter, [0.25; 4], 5000),
        (weighted.into(), &quarter, [0.25; 4], 100_000),
        // So few that drawing them hardly changes the odds of the rest.
        (format!("{weighted} WHERE ordinality <= 3000"), "weight", [0.1, 0.2, 0.3, 0.4], 3000),
    ] {
        let found = spread(&rows, class, odds);
        assert!(found.0 == count && found.1 < SUBSET_LIMIT, "{found:?} from {rows}");
    }
    assert!(spread(&format!("{weighted} WHERE ordinality <= 3000"), "weight", [0.25; 4]).1 > SUBSET_LIMIT);
}

#[test]
fn groups_that_spill_still_come_in_the_order_of_their_keys() {
    let (_cluster, mut db) = large();
    let keys = "SELECT (grp ->> 'key')::int FROM sample_estimate(
        'SELECT nullif(id % 50000, 0) AS key, count(*) FROM t GROUP BY 1', time_limit => '10 min')";
    let expected: Vec<Option<i32>> = (1..50_000).map(Some).chain([None]).collect();
    assert!(db.column::<Option<i32>>(keys) == expected);
}

/// Asserts that a timeout ends the statement well before it would have ended anyway, at several points of its work.
#[track_caller]
fn assert_ends_at_timeouts(db: &mut Session, statement: &str) {
    let mut time = |timeout: Duration| {
        let started = Instant::now();
        let outcome = db.try_run(&format!("SET LOCAL statement_timeout = {}; {statement}", timeout.as_millis()));
        assert!(
            outcome.as_ref().err().is_none_or(|error| error.code() == Some(&SqlState::QUERY_CANCELED)),
            "{outcome:?}"
        );
        started.elapsed()
    };
    for share in [0.35, 0.6] {
        // A busy machine may hold up any one run, so the whole is measured again for each try.
        let is_prompt = |_| {
            let whole = time(Duration::ZERO);
            time(whole.mul_f64(share)) < whole.mul_f64(share + 0.2)
        };
        assert!((0..5).any(is_prompt), "{statement} outlasts a timeout at {share} of its time");
    }
}

#[test]
fn long_sorts_and_shuffles_can_be_cancelled() {
    let (_cluster, mut db) = large();
    assert_ends_at_timeouts(&mut db, &format!("SELECT count(*) FROM sample_draw(NULL::t, {ROWS})"));
    // Values with a long common start make the sort of the compressed copy's dictionary most of the work.
    db.run(
        r#"CREATE TABLE words AS SELECT (repeat('é', 60) || md5(g::text)) COLLATE "und-x-icu" AS word
           FROM generate_series(1, 100000) g; SELECT sample_enable('words', 100000)"#,
    );
    assert_ends_at_timeouts(&mut db, "SELECT sample_recompress('words')");
}

#[test]
fn the_weighted_aggregate_counts_towards_work_mem_and_refuses_what_it_cannot_hold() {
    let (_cluster, mut db) = server(&["work_mem = 256kB", "enable_sort = off", "max_parallel_workers_per_gather = 0"]);
    db.run("CREATE TABLE t AS SELECT g / 2000 AS run, g FROM generate_series(0, 199999) g; ANALYZE t");
    let plan: serde_json::Value =
        db.value("EXPLAIN (ANALYZE, FORMAT JSON) SELECT sample_weighted(g, 1, 2000) FROM t GROUP BY run");
    assert!(plan[0]["Plan"]["HashAgg Batches"].as_i64().unwrap() > 1, "{plan}");

    let all = "SELECT cardinality(sample_weighted(g, 1, 2147483647)) FROM (SELECT generate_series(0, 10000000) AS g) s";
    assert!(db.refuses(all, SqlState::PROGRAM_LIMIT_EXCEEDED).contains("sample_weighted_rows"));
}
