//! Two databases that differ only in what a role may not read look the same to it, through every view, note and function.

use livesample_tests::{Cluster, Session};
use rand::prelude::*;

use crate::fixtures::*;

/// Each table has the columns `id`, `owner` and `v`. All fit their samples, so that nothing differs by the luck of the draw.
const SCHEMA: &str = "
    CREATE ROLE guest;
    CREATE TABLE open WITH (fillfactor = 50) AS SELECT g AS id, g % 4 AS owner, g % 50 AS v FROM generate_series(1, 3000) g;
    CREATE TABLE closed (LIKE open) WITH (fillfactor = 50);
    CREATE TABLE writable (LIKE open) WITH (fillfactor = 50);
    CREATE TABLE partly (LIKE open) WITH (fillfactor = 50);
    CREATE TABLE policed (LIKE open) WITH (fillfactor = 50);
    CREATE TABLE parted (LIKE open) PARTITION BY LIST (owner);
    CREATE TABLE parted_open PARTITION OF parted FOR VALUES IN (0) WITH (fillfactor = 50);
    CREATE TABLE parted_closed PARTITION OF parted DEFAULT WITH (fillfactor = 50);
    CREATE TABLE ruled (LIKE open);
    DO $$DECLARE name text; BEGIN
        FOREACH name IN ARRAY '{open, closed, writable, partly, policed, parted}'::text[] LOOP
            IF name <> 'open' THEN EXECUTE format('INSERT INTO %I TABLE open', name); END IF;
            EXECUTE format('CREATE INDEX ON %1$I (v); CREATE INDEX ON %1$I (id, v)', name);
        END LOOP;
    END $$;
    ALTER TABLE policed ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON policed USING (owner = 0);
    CREATE VIEW fenced WITH (security_barrier) AS SELECT * FROM closed WHERE owner = 0;
    CREATE VIEW sifted WITH (security_barrier) AS
        SELECT * FROM open WHERE id + 5000 NOT IN (SELECT id FROM closed WHERE v = 77) WITH CHECK OPTION;
    CREATE VIEW counting WITH (security_barrier) AS
        SELECT id, owner, (SELECT least(count(*), 0)::int FROM closed WHERE v = 77) AS v FROM open;
    CREATE VIEW united WITH (security_barrier) AS SELECT * FROM closed WHERE owner = 0 UNION ALL TABLE open;
    CREATE VIEW wrapped AS TABLE fenced;
    CREATE VIEW narrow AS SELECT id, owner, 0 AS v FROM partly;
    CREATE VIEW forbidden AS WITH kept AS MATERIALIZED (SELECT * FROM closed WHERE v > 60) TABLE kept;
    CREATE RULE also AS ON INSERT TO ruled DO ALSO UPDATE closed SET id = id WHERE v = 77 AND id < 0 - NEW.id * 0 + v;
    CREATE TABLE vetted (LIKE open); INSERT INTO vetted TABLE open;
    CREATE RULE unless AS ON UPDATE TO vetted WHERE old.id + 5000 IN (SELECT id FROM closed WHERE v = 77) DO INSTEAD NOTHING;
    CREATE TABLE screened AS TABLE open; ALTER TABLE screened ENABLE ROW LEVEL SECURITY;
    CREATE POLICY listed ON screened USING (id + 5000 NOT IN (SELECT id FROM closed WHERE v = 77));
    CREATE ROLE lender; GRANT ALL ON screened, closed TO lender;
    CREATE VIEW lent AS TABLE screened; ALTER VIEW lent OWNER TO lender;
    GRANT ALL ON vetted, lent TO guest;
    GRANT ALL ON open, policed, parted_open, ruled, fenced, sifted, counting, united, wrapped, narrow TO guest;
    GRANT INSERT, UPDATE, DELETE ON writable TO guest;
    GRANT SELECT (id, owner), UPDATE (owner) ON partly TO guest;
    ANALYZE";

/// Unknown to ANALYZE, and in the free space of the same pages. A policy does not hide the size of its table.
const HIDDEN_CHANGE: &str = "
    UPDATE closed SET v = 77 WHERE owner > 1 AND id > 100; DELETE FROM closed WHERE owner = 1 OR id % 8 = 2;
    UPDATE writable SET v = 77 WHERE owner > 1; DELETE FROM writable WHERE owner < 2 OR id % 8 = 2;
    UPDATE partly SET v = 77 WHERE owner > 1;
    UPDATE policed SET v = 77 WHERE owner > 1;
    UPDATE parted SET v = 77 WHERE owner > 2; DELETE FROM parted WHERE owner = 1";

/// The role can see where its rows lie, so these move on both sides.
const SAME_MOVES: &str = "UPDATE partly SET v = v + 1 WHERE owner > 1";

const RELATIONS: [&str; 17] = [
    "vetted",
    "lent",
    "open",
    "closed",
    "writable",
    "partly",
    "policed",
    "parted",
    "parted_open",
    "ruled",
    "fenced",
    "sifted",
    "counting",
    "united",
    "wrapped",
    "narrow",
    "forbidden",
];

const FILTERS: [&str; 10] = [
    "true",
    "v = 77",
    "v IN (3, 77)",
    "v BETWEEN 60 AND 80",
    "v + 0 = 77",
    "id = 1002 AND v > 76",
    "id < 500 AND owner = 2",
    "owner = 0 AND v < 10",
    "1 / (v - 77) = 0",
    "id % 7 = 0",
];

/// `{r}` and `{s}` stand for relations, and `{f}` and `{g}` for filters.
const STATEMENTS: [&str; 16] = [
    "SELECT count(*) FROM {r} WHERE {f}",
    "SELECT id FROM {r} WHERE {f} ORDER BY id LIMIT 3",
    "SELECT count(*) FROM (SELECT DISTINCT v FROM {r} WHERE {f}) d",
    "SELECT count(*) FROM (SELECT owner FROM {r} WHERE {f} GROUP BY 1 HAVING count(*) > 9) d",
    "SELECT count(*) FROM (SELECT id FROM {r} WHERE {f}) a JOIN (SELECT id FROM {s} WHERE {g}) b USING (id)",
    "SELECT count(*) FROM {r} a JOIN {s} b USING (v) WHERE a.id < 200",
    "SELECT count(*) FROM {r} a WHERE NOT EXISTS (SELECT FROM {s} WHERE id = a.id AND {g})",
    "SELECT count(*) FROM {r} WHERE id = 1 OR id IN (SELECT id FROM {s} WHERE {g})",
    "SELECT count(*) FROM open a, LATERAL (SELECT FROM {r} WHERE id = a.id AND {f} LIMIT 1) l WHERE a.v = 2",
    "WITH w AS MATERIALIZED (SELECT id FROM {r} WHERE {f} UNION SELECT id FROM {s}) SELECT count(*) FROM w",
    "UPDATE {r} SET owner = 0 WHERE {f} AND id < 0",
    "UPDATE {r} SET owner = 0",
    "DELETE FROM {r} WHERE {f} AND id IN (SELECT -id FROM {s} WHERE {g})",
    "INSERT INTO {r} (id, owner) VALUES (0, 0)",
    "INSERT INTO open SELECT id FROM {r} WHERE {f} AND id % 500 = 0",
    "MERGE INTO {r} a USING (SELECT -id AS n FROM {s} WHERE {g}) b ON a.id = b.n WHEN MATCHED THEN DELETE",
];

/// A call of each function that is given a table or a query. Times and bytes are left out.
const CALLS: [&str; 26] = [
    "SELECT sample_enable('{r}')",
    "SELECT sample_disable('{r}')",
    "SELECT sample_rebuild('{r}')",
    "SELECT sample_recompress('{r}')",
    "SELECT sample_sketch('{r}', '{v}')",
    "SELECT * FROM sample_rows(NULL::{r}) ORDER BY id",
    "SELECT * FROM livesample_exact_rows(NULL::{r}, NULL, NULL) ORDER BY id",
    "SELECT * FROM livesample_exact_winners(NULL::{r}, 2, 1, NULL, NULL)",
    "SELECT sample_count('{r}')",
    "SELECT sample_selectivity('{r}', '{f}')",
    "SELECT sample_drift('{r}') < 2",
    "SELECT sample_distinct('{r}', 'v'), sample_distinct('{r}', 'id')",
    "SELECT * FROM sample_draw(NULL::{r}, 5000, '{f}') ORDER BY id",
    "SELECT * FROM sample_weighted_rows(NULL::{r}, 'v', 5000) ORDER BY id",
    "SELECT * FROM sample_estimate('SELECT count(*) FROM {r} WHERE {f}', 1e-9, time_limit => '1 min')",
    "SELECT * FROM sample_query('SELECT count(*) FROM {r} WHERE {f}', 1e-9, 0.9, '1 min') q (count bigint)",
    "SELECT * FROM sample_table_quantiles('{r}', 'v', '{0.9}', 0.0001)",
    "SELECT * FROM sample_frequent('{r}', 'v', 100) ORDER BY 1",
    "SELECT * FROM sample_explain('SELECT id FROM {r} WHERE {f}')",
    "SELECT samples, rows FROM sample_compare('SELECT id FROM {r} WHERE {f}')",
    "SELECT rows, sampled FROM livesample_poll('{r}', NULL)",
    "SELECT * FROM livesample_sketches('{r}')",
    "SELECT * FROM livesample_bid('{r}', 1, 'v', 5)",
    "SELECT * FROM livesample_keys('{r}', 2, 0)",
    "SELECT * FROM livesample_winners(NULL::{r}, 2, 1)",
    "SELECT relid, reason, detail FROM sample_advice()",
];

const STATEMENTS_VIEW: &str = "SELECT max_factor FROM sample_statements WHERE changed > 0 ORDER BY 1";

const VIEWS: [&str; 5] = [
    "TABLE sample_savings",
    "SELECT relid, state, capacity, sampled, row_count, row_count_exact FROM sample_status",
    "SELECT * FROM sample_health",
    "SELECT * FROM sample_exclusions",
    STATEMENTS_VIEW,
];

/// Connections to one of the databases.
struct Side {
    admin: Session,
    guest: Session,
}

impl Side {
    fn new(cluster: &Cluster, database: &str, change: &str) -> Side {
        let mut admin = cluster.connect_to(database);
        admin.run(change);
        admin.run("CREATE EXTENSION pg_livesample; SELECT sample_enable_all('public')");
        admin.run("SELECT sample_sketch(name, '{v}') FROM unnest('{open, closed, partly, policed}'::regclass[]) name");
        let mut guest = cluster.connect_to(database);
        guest.run("SET SESSION AUTHORIZATION guest");
        Side { admin, guest }
    }

    /// What planning and running a statement shows the guest, and what its own runs and the superuser's leave in the view.
    fn watch(&mut self, statement: &str) -> String {
        self.admin.run("SELECT sample_statements_reset()");
        let explained = format!("SELECT * FROM sample_explain($q${statement}$q$)");
        let mut seen = [format!("EXPLAIN {statement}"), explained].map(|sql| shown(&mut self.guest, &sql)).join("\n");
        if statement.starts_with("SELECT") || statement.starts_with("WITH") {
            shown(&mut self.admin, statement);
        }
        // Planned as for a run, but stopped before it writes to a page.
        seen += &shown(&mut self.guest, &format!("SET TRANSACTION READ ONLY; {statement}"));
        seen + &shown(&mut self.guest, STATEMENTS_VIEW)
    }
}

/// The rows, or the error, and the notices.
fn shown(db: &mut Session, sql: &str) -> String {
    db.run("BEGIN");
    let outcome = db.client.simple_query(sql);
    db.run("ROLLBACK");
    let line = |message: &postgres::SimpleQueryMessage| match message {
        postgres::SimpleQueryMessage::Row(row) => {
            format!("{:?}\n", Vec::from_iter((0..row.len()).map(|at| row.get(at))))
        }
        _ => String::new(),
    };
    let rows = outcome.map(|messages| messages.iter().map(line).collect::<String>());
    rows.unwrap_or_else(|error| format!("{:?}", error.as_db_error().expect("an answer")))
        + &format!("{:?}", db.take_notices())
}

fn sides() -> (Cluster, [Side; 2]) {
    let mut cluster = Cluster::stopped(&["compute_query_id = on", "max_parallel_workers_per_gather = 0"]);
    cluster.resume();
    cluster.connect().run(SCHEMA);
    let mut outside = cluster.connect_to("template1");
    outside.run("CREATE DATABASE other TEMPLATE postgres");
    let sides =
        [("postgres", SAME_MOVES), ("other", HIDDEN_CHANGE)].map(|(name, change)| Side::new(&cluster, name, change));
    (cluster, sides)
}

/// On a busy machine a clause can seem slow, and is then evaluated on fewer rows. That does not repeat itself, as a leak would.
#[track_caller]
fn assert_alike(sides: &mut [Side; 2], sql: &str, look: impl Fn(&mut Side) -> String) {
    let mut looks = std::iter::repeat_with(|| sides.each_mut().map(&look));
    if !looks.by_ref().take(2).any(|[one, other]| one == other) {
        let [one, other] = looks.next().unwrap();
        assert!(one == other, "{sql}\n\n{one:.3000}\n\n{other:.3000}");
    }
}

#[test]
fn generated_statements_show_nothing_hidden() {
    let (_cluster, mut sides) = sides();
    let rng = &mut StdRng::seed_from_u64(1);
    let mut compared = 0;
    for (shape, relation) in STATEMENTS.iter().flat_map(|shape| RELATIONS.map(|relation| (shape, relation))) {
        for _ in 0..2 {
            let mut statement = shape.replace("{r}", relation).replace("{s}", RELATIONS.choose(rng).unwrap());
            for place in ["{f}", "{g}"] {
                statement = statement.replace(place, FILTERS.choose(rng).unwrap());
            }
            // PostgreSQL itself reads the ends of an index, and so shows a little.
            let stock = format!("SET LOCAL livesample.planner = off; EXPLAIN {statement}");
            let [one, other] = sides.each_mut().map(|side| shown(&mut side.guest, &stock));
            if one == other {
                assert_alike(&mut sides, &statement, |side| side.watch(&statement));
                compared += 1;
            }
        }
    }
    assert!(compared > 3 * STATEMENTS.len() * RELATIONS.len() / 2, "{compared}");
    let [one, other] = sides.each_mut().map(|side| side.admin.estimate("SELECT * FROM closed WHERE v = 77"));
    assert_ne!(one, other);
}

#[test]
fn no_function_or_view_shows_anything_hidden() {
    let (_cluster, mut sides) = sides();
    let reading: Vec<String> = sides[0].admin.column(
        "SELECT proname || '(' FROM pg_proc WHERE probin LIKE '%pg_livesample' AND prorettype <> 'internal'::regtype
             AND proargtypes[0] = ANY ('{regclass, anyelement, text}'::regtype[])
         UNION SELECT relname FROM pg_class WHERE relkind IN ('r', 'v') AND relname LIKE 'sample%'",
    );
    for name in reading {
        assert!(CALLS.iter().chain(&VIEWS).any(|sql| sql.contains(&name)), "{name} is not tried");
    }
    let rng = &mut StdRng::seed_from_u64(1);
    for (call, relation) in CALLS.iter().flat_map(|call| RELATIONS.map(|relation| (call, relation))) {
        let sql = call.replace("{r}", relation).replace("{f}", FILTERS.choose(rng).unwrap());
        assert_alike(&mut sides, &sql, |side| shown(&mut side.guest, &sql));
    }
    for sql in VIEWS {
        assert_alike(&mut sides, sql, |side| shown(&mut side.guest, sql));
    }
    let [one, other] = sides.each_mut().map(|side| count(&mut side.admin, "closed"));
    assert_ne!(one, other);
}

#[test]
fn a_plan_that_was_cached_for_a_view_s_owner_is_not_shown_to_another_role() {
    let (_cluster, mut sides) = sides();
    let plans = sides.each_mut().map(|Side { admin, .. }| {
        admin.run("PREPARE write AS UPDATE sifted SET owner = 0");
        ["RESET ROLE", "SET ROLE guest"].map(|role| shown(admin, &format!("{role}; EXPLAIN EXECUTE write")))
    });
    assert_ne!(plans[0][0], plans[1][0]);
    assert_eq!(plans[0][1], plans[1][1]);
}

#[test]
fn no_count_of_sampled_rows_is_given_above_a_policy() {
    let (_cluster, [Side { mut guest, .. }, _]) = sides();
    let mut counts = |table: &str| {
        let query = format!("SELECT a.v FROM {table} a JOIN open b USING (id) WHERE a.v % 2 = 0 GROUP BY 1");
        guest.value::<i64>(&format!("SELECT count(examined) FROM sample_explain('{query}')"))
    };
    assert!(counts("open") > 0);
    assert_eq!(counts("policed"), 0);
}
