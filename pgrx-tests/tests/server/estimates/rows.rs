//! The rows that are read without the executor are those that it would give.

use livesample_tests::{Cluster, Session, SqlState};
use rand::prelude::*;

use crate::fixtures::*;

/// Tables this small are then still sampled, and by walks where those apply.
const DEAR_ROWS: [&str; 3] = ["cpu_tuple_cost = 100", "max_parallel_workers_per_gather = 0", "jit = off"];

/// Makes `t`, whose members each have its columns in an order of their own, and among others that were dropped.
fn create_family(db: &mut Session, rng: &mut StdRng, generated: &str) {
    let derived = format!("g int GENERATED ALWAYS AS (a * 2 + length(c)) {generated}");
    let is_partitioned = rng.random();
    let mut create = |name: &str, more: &str, ending: &str| {
        let mut columns = ["id int", "a int", "b numeric", "c text", &derived, "x1 int", "x2 text", more];
        columns.shuffle(rng);
        format!("CREATE TABLE {name} ({}) {ending}; ALTER TABLE {name} DROP x1, DROP x2;", columns.join(", "))
    };
    let mut sql =
        create("t", "x3 int", if is_partitioned { "PARTITION BY HASH (id)" } else { "" }) + "ALTER TABLE t DROP x3;";
    for member in 0..2 {
        let name = format!("t{member}");
        sql += &create(&name, "own int DEFAULT 5", "");
        sql += &match is_partitioned {
            true => format!(
                "ALTER TABLE {name} DROP own; ALTER TABLE t ATTACH PARTITION {name} FOR VALUES WITH (MODULUS 2, REMAINDER {member});"
            ),
            false => format!("ALTER TABLE {name} INHERIT t;"),
        };
        sql += &format!(
            "INSERT INTO {name} (id, a, b, c) SELECT g, nullif(g % 50, 7), g / 7.0, repeat(md5(g::text), CASE g % 500 WHEN 0 THEN 9000 ELSE g % 3 END)
             FROM generate_series(1, 3000) g WHERE {};",
            if is_partitioned { format!("satisfies_hash_partition('t'::regclass, 2, {member}, g)") } else { format!("g % 2 = {member}") }
        );
    }
    db.run(&(sql + "ALTER TABLE t ADD late int DEFAULT 4; ANALYZE t; SELECT sample_enable('t', 3000)"));
}

fn assert_rows_agree(generated: &str) {
    let (_cluster, mut db) = server(&DEAR_ROWS);
    for seed in 0..6 {
        create_family(&mut db, &mut StdRng::seed_from_u64(seed), generated);
        let filter = "g > 20 AND hashtext(t::text) % 2 = 0 AND late = 4";
        for (rows, count) in [
            ("sample_rows(NULL::t)".into(), 3000),
            (format!("sample_draw(NULL::t, 30, '{filter}')"), 30),
            ("sample_weighted_rows(NULL::t, 'g', 30)".into(), 30),
        ] {
            let known = format!("SELECT count(*) FROM {rows} r WHERE r::text IN (SELECT t::text FROM t)");
            assert_eq!(db.value::<i64>(&known), count, "{rows}, seed {seed}");
        }
        assert_agrees(&mut db, "t", "g > 20 AND b < 300");
        // The sample has every row, so all that is worked out from it is exact.
        for (found, query) in [
            ("SELECT sample_distinct('t', 'g', 'late')".into(), "SELECT count(DISTINCT (g, late)) FROM t".into()),
            (
                format!("SELECT 3000 * sample_selectivity('t', '{filter}')"),
                format!("SELECT count(*) FROM t WHERE {filter}"),
            ),
        ]
        .into_iter()
        .chain(["length(to_jsonb(t)::text) % 100", "(t).g % 50", "tableoid::int % 7 + late"].map(|value| {
            let query = format!("SELECT sum({value}) FROM t WHERE {filter}");
            (format!("SELECT estimate FROM sample_estimate($${query}$$, 0.5, 0.95, '1 h') WHERE low < high"), query)
        })) {
            let difference: f64 = db.value(&format!("SELECT (({found}) - ({query}))::float8"));
            assert!(difference.abs() < 1e-6, "{query}, seed {seed}: {difference}");
        }
        db.run("DROP TABLE t CASCADE");
    }
}

#[test]
fn members_of_any_layout_give_their_table_s_rows() {
    assert_rows_agree("STORED");
}

#[test]
fn and_their_virtual_columns_only_with_pg18() {
    assert_rows_agree("VIRTUAL");
    let (_cluster, mut db) = server(&[]);
    db.run(
        "CREATE TABLE t (a int, v int GENERATED ALWAYS AS (a * 2) VIRTUAL); INSERT INTO t SELECT g % 100 FROM generate_series(1, 50000) g;
         SELECT sample_enable('t'); SELECT sample_sketch('t', '{a, v}')",
    );
    assert_eq!(db.take_notices().len(), 1);
    assert_eq!(db.value::<f64>("SELECT sample_distinct('t', 'v')"), 100.0);
}

#[track_caller]
fn assert_holds(db: &mut Session, query: &str, truth: i32) {
    let bounds: Vec<f64> =
        db.value(&format!("SELECT ARRAY[low, high] FROM sample_estimate($q${query}$q$, 0.05, 0.9999, '1 h')"));
    assert!((bounds[0]..=bounds[1]).contains(&truth.into()), "{query}: {bounds:?}");
}

#[test]
fn a_condition_is_not_tried_on_rows_that_the_query_keeps_from_it() {
    let (_cluster, mut db) = server(&DEAR_ROWS);
    db.run(
        "CREATE TABLE attrs AS SELECT (ARRAY['number', 'word', NULL])[g % 3 + 1] AS kind,
             CASE WHEN g % 3 = 0 THEN (g % 100)::text ELSE 'abc' END AS value FROM generate_series(1, 30000) g;
         CREATE FUNCTION is_number(text) RETURNS bool IMMUTABLE COST 1000 LANGUAGE plpgsql AS $$BEGIN RETURN $1 = 'number'; END$$;
         CREATE INDEX ON attrs (kind) WHERE is_number(kind); ANALYZE; SELECT sample_enable('attrs');
         SET enable_seqscan = off",
    );
    // The last is only safe under a plan that uses the index.
    for filter in [
        "value::int >= 50 AND kind = 'number'",
        "kind = 'number' AND value::int >= 50",
        "is_number(kind) AND value::int >= 50",
    ] {
        assert_holds(&mut db, &format!("SELECT count(*) FROM attrs WHERE {filter}"), 5000);
        assert_eq!(db.value::<i64>(&format!("SELECT count(*) FROM sample_draw(NULL::attrs, 5, $${filter}$$)")), 5);
    }
    assert!(selectivity(&mut db, "attrs", "value::int >= 50 AND kind = 'number'") > Some(0.1));
    let failing = "SELECT sample_estimate('SELECT sum(value::int) FROM attrs')";
    db.fails(failing, SqlState::INVALID_TEXT_REPRESENTATION);
}

#[test]
fn the_live_sample_does_not_answer_for_an_older_snapshot() {
    let (cluster, mut db) = server(&DEAR_ROWS);
    let found = "SELECT 50000 BETWEEN low AND high AND (SELECT max(id) > 40000 FROM sample_rows(NULL::t))
                 FROM sample_estimate('SELECT count(*) FROM t', 0.05, 0.9999, '1 h')";
    let delete = "DELETE FROM t WHERE id > 25000";
    create_sampled(&mut db, "t", 50_000, 1000);
    db.run("ANALYZE t");
    assert!(db.value::<bool>(
        "SELECT (low, high, samples) = (50000, 50000, 1000) FROM sample_estimate('SELECT count(*) FROM t')"
    ));

    db.run(&format!("BEGIN; DECLARE own CURSOR FOR {found}; {delete}"));
    assert!(db.value::<bool>("FETCH own"));
    db.run("ROLLBACK; BEGIN");
    let same_command =
        format!("WITH d AS ({delete} RETURNING id) SELECT ({found}) FROM (SELECT count(*) FROM d) c WHERE count > 0");
    assert!(db.value::<bool>(&same_command));
    db.run(&format!("ROLLBACK; BEGIN; DECLARE others CURSOR FOR {found}"));
    cluster.connect().run(delete);
    assert!(db.value::<bool>("FETCH others"));
}

#[test]
fn walks_find_the_keys_of_an_index_whose_root_has_split() {
    let (cluster, mut db) = server(&[]);
    db.run(
        "SELECT setseed(0.5); CREATE TABLE items (id int PRIMARY KEY, price int);
         INSERT INTO items SELECT 10 * g, 5 FROM generate_series(1, 400) g;
         CREATE TABLE sales AS SELECT g AS id, 10 * (1 + g % 400) AS item FROM generate_series(1, 100000) g; ANALYZE;
         CREATE FUNCTION waits(int) RETURNS bool LANGUAGE plpgsql STABLE AS
             'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN true; END'",
    );
    let mut writer = cluster.connect();
    writer.run("SELECT pg_advisory_lock(1)");
    std::thread::scope(|scope| {
        let query = "SELECT count(*) FROM sales s JOIN items i ON i.id = s.item WHERE waits(i.price + s.id)";
        scope.spawn(|| assert_holds(&mut db, query, 100_000));
        writer.wait_until(livesample_tests::PATIENCE, "SELECT count(*) > 0 FROM pg_locks WHERE NOT granted");
        writer.run("INSERT INTO items SELECT 5000 + g, 5 FROM generate_series(1, 10) g");
        writer.run("SELECT pg_advisory_unlock(1)");
    });
}

#[test]
fn a_function_s_own_tablesample_is_left_alone() {
    let (_cluster, mut db) = server(&["seq_page_cost = 100"]);
    db.run(
        "CREATE TABLE big AS SELECT g % 100 AS k FROM generate_series(1, 100000) g;
         CREATE TABLE dim AS SELECT generate_series(0, 49) AS k; ANALYZE;
         CREATE FUNCTION keys() RETURNS SETOF dim STABLE LANGUAGE sql AS 'SELECT * FROM dim TABLESAMPLE SYSTEM (100) REPEATABLE (1)'",
    );
    assert_holds(&mut db, "SELECT count(*) FROM big WHERE k NOT IN (SELECT k FROM keys())", 50_000);
}

/// Has queries on the table `front` read `back`, as an extension does that keeps a table's rows in another.
const SUPPLIER: &str = r#"
#include "postgres.h"
#include "fmgr.h"
#include "catalog/namespace.h"
#include "optimizer/planner.h"
#include "storage/lmgr.h"
PG_MODULE_MAGIC;
static planner_hook_type next;
static PlannedStmt *plan(Query *query, const char *text, int options, ParamListInfo values) {
    ListCell *cell;
    foreach(cell, query->rtable) {
        RangeTblEntry *entry = lfirst(cell);
        if (entry->rtekind != RTE_RELATION || entry->relid != RelnameGetRelid("front")) continue;
        entry->relid = RelnameGetRelid("back");
        LockRelationOid(entry->relid, AccessShareLock);
#if PG_VERSION_NUM >= 160000
        ((RTEPermissionInfo *) list_nth(query->rteperminfos, entry->perminfoindex - 1))->relid = entry->relid;
#endif
    }
    return (next ? next : standard_planner)(query, text, options, values);
}
void _PG_init(void) { next = planner_hook, planner_hook = plan; }
"#;

#[test]
fn a_table_whose_rows_another_extension_supplies_is_queried_or_refused() {
    let mut cluster = Cluster::start_with(&DEAR_ROWS);
    let library = build_library(&cluster, SUPPLIER);
    create_sampled(&mut cluster.connect(), "front", 5000, 1000);
    create_sampled(&mut cluster.connect(), "back", 20_000, 1000);
    for order in ["{},pg_livesample", "pg_livesample,{}"] {
        cluster.configure(&[&format!("shared_preload_libraries = '{}'", order.replace("{}", &library))]);
        cluster.restart();
        let mut db = cluster.connect();
        db.assert_heals("back");
        assert_holds(&mut db, "SELECT count(*) FROM front", 20_000);
        assert_holds(&mut db, "SELECT count(*) FROM back JOIN front USING (id)", 20_000);
        for rows in ["sample_draw(NULL::front, 50)", "sample_weighted_rows(NULL::front, 'v', 50)"] {
            assert!(db.value::<bool>(&format!("SELECT max(id) > 5000 FROM {rows}")), "{rows}");
        }
        for call in ["count('front')", "rows(NULL::front)", "selectivity('front', 'v = 1')", "distinct('front', 'v')"] {
            db.refuses(&format!("SELECT sample_{call}"), SqlState::FEATURE_NOT_SUPPORTED);
        }
    }
}
