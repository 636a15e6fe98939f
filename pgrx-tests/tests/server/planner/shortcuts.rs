//! What is spared where planning is frequent: look-ups by key, and tables that change all the time.

use super::*;
use crate::fixtures::*;
use livesample_tests::{HEALING_TIME, PATIENCE, wait_until};

const MARKED: &str = "SELECT * FROM t WHERE v < 0";

/// Writes and plans in turn until a plan no longer shows the last write.
fn make_busy(db: &mut Session) {
    wait_until(PATIENCE, || {
        let lags = |_| {
            db.run("UPDATE t SET v = -1 WHERE id = (SELECT min(id) FROM t WHERE v >= 0)");
            db.estimate(MARKED) < true_rows(db, MARKED)
        };
        (0..20).any(lags).then_some(()).ok_or("each plan has gone through the sample again".into())
    });
}

#[test]
fn a_busy_table_s_estimates_lag_only_by_little_and_not_for_long() {
    let (cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 16_000, 16_000);
    let is_exact = |db: &mut Session| db.estimate(MARKED) == true_rows(db, MARKED).max(1.0);
    for id in 1..=3 {
        db.run(&format!("UPDATE t SET v = -1 WHERE id = {id}"));
        assert!(is_exact(&mut db), "the first few changes are followed");
    }
    make_busy(&mut db);
    wait_until(HEALING_TIME, || is_exact(&mut db).then_some(()).ok_or("it still lags".into()));

    make_busy(&mut db);
    cluster.connect().run("UPDATE t SET v = -1 WHERE id > 14000");
    assert!(is_exact(&mut db), "a large change counts at once");

    make_busy(&mut db);
    db.run("BEGIN; UPDATE t SET v = -1 WHERE id > 12000");
    assert!(is_exact(&mut db), "so does an uncommitted one");
    db.run("ROLLBACK");
    assert!(is_exact(&mut db), "and its rollback");
}

#[test]
fn a_session_s_own_bulk_write_counts_at_once_however_small_a_share_it_is() {
    let (_cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 100_000, 4096);
    let query = "SELECT * FROM t WHERE v = 10";
    for id in 1..=20 {
        db.run(&format!("BEGIN; DELETE FROM t WHERE id = {id}; EXPLAIN {query}; COMMIT"));
    }
    db.run("UPDATE t SET v = 10 WHERE id > 97000");
    assert!(explained(&mut db, query).contains(",sample,"), "{}", explained(&mut db, query));
    assert_near(&mut db, query, 2.0);
}

/// The pages that a statement reads beyond what it does with the planner off.
fn extra_pages(db: &mut Session, statement: &str) -> i64 {
    const READ: &str = "SELECT sum(pg_stat_get_xact_blocks_fetched(oid))::int8 FROM pg_class WHERE oid >= 16384";
    let [stock, ours] = ["off", "on"].map(|planner| {
        db.run(&format!("BEGIN; SET LOCAL livesample.planner = {planner}"));
        let before: i64 = db.value(READ);
        db.run(statement);
        let pages = db.value::<i64>(READ) - before;
        db.run("COMMIT");
        pages
    });
    ours - stock
}

const SHOP: &str = "
    CREATE TABLE lines AS SELECT g AS id, g / 200 AS basket, g * 7 % 50000 AS part FROM generate_series(1, 100000) g;
    CREATE TABLE parts AS SELECT g AS id, repeat('x', 200) AS name FROM generate_series(0, 499999) g;
    ALTER TABLE parts ADD PRIMARY KEY (id); CREATE INDEX ON lines (basket); ANALYZE; SELECT sample_enable_all('public');
    SET random_page_cost = 1.1";

#[test]
fn a_plain_look_up_is_counted_by_one_descent() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(SHOP);
    db.run("UPDATE lines SET basket = 7 WHERE id > 97000");
    let lookup = "SELECT * FROM lines WHERE basket = 7";
    assert_corrected(&mut db, lookup, 1.5);
    assert_eq!(shape(&mut db, lookup), stock_shape(&mut db, lookup));
    db.run(lookup);
    assert!((1..10).contains(&extra_pages(&mut db, lookup)));
    assert!(extra_pages(&mut db, "SELECT * FROM parts WHERE id = 7") <= 0);
}

#[test]
fn a_short_plan_that_is_always_kept_is_checked_again_only_when_it_could_be_long() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(SHOP);
    let query = |basket| {
        format!("SELECT name FROM lines JOIN parts p ON p.id = part WHERE basket = {basket} AND lines.id % 1 = 0")
    };
    let mut baskets = (31..400).cycle();
    let mut until_routine = |db: &mut Session| {
        // The descent that bounds the plan's rows is always left.
        let mut is_checked = || baskets.next().is_some_and(|basket| extra_pages(db, &query(basket)) > 30);
        assert!((0..8).all(|_| is_checked()));
        wait_until(PATIENCE, || if is_checked() { Err("it is still checked".into()) } else { Ok(()) });
    };
    until_routine(&mut db);
    db.run("UPDATE lines SET basket = 30 WHERE id > 80000");
    until_routine(&mut db);
    assert!(extra_pages(&mut db, &query(30)).abs() > 30, "this value has many rows");
}

const TENANTS: &str = "
    CREATE TABLE bills AS SELECT g AS id, g AS tenant FROM generate_series(1, 50000) g;
    CREATE TABLE receipts AS SELECT id AS bill, tenant FROM bills;
    CREATE INDEX ON bills (tenant); CREATE INDEX ON receipts (tenant); ANALYZE; SELECT sample_enable_all('public');
    INSERT INTO bills SELECT g, 99999 FROM generate_series(50001, 52000) g;
    INSERT INTO receipts SELECT id, tenant FROM bills WHERE tenant = 99999";
const UNPAID: &str = "SELECT count(*) FROM bills b WHERE tenant = %s
    AND NOT EXISTS (SELECT FROM receipts r WHERE r.tenant = b.tenant AND r.bill = b.id + 0)";

#[test]
fn a_new_tenant_is_cured_at_once_after_ten_thousand_cheap_runs() {
    let (_cluster, mut db) = seeded_server(&["autovacuum = off"]);
    db.run(TENANTS);
    db.run(&format!("DO $$BEGIN FOR n IN 1..10000 LOOP EXECUTE format('{UNPAID}', n % 5000); END LOOP; END$$"));
    let new = UNPAID.replace("%s", "99999");
    let ours = rows_handled(&mut db, &new);
    db.run("SET livesample.planner = off");
    assert!(ours * 50.0 < rows_handled(&mut db, &new), "{ours}");
}

#[test]
fn a_check_that_has_changed_the_plan_serves_again_for_the_same_constants() {
    let (_cluster, mut db) = seeded_server(&["autovacuum = off", "compute_query_id = on", NEVER_RECOMPRESS]);
    db.run(TENANTS);
    let new = UNPAID.replace("%s", "99999");
    let explain = format!("EXPLAIN {new}");
    let first: Vec<String> = db.column(&explain);
    assert!(is_checked(&mut db, &new));
    wait_until(PATIENCE, || if is_checked(&mut db, &new) { Err("it is still checked".into()) } else { Ok(()) });
    assert_eq!(db.column::<String>(&explain), first);
    assert_ne!(shape(&mut db, &new), stock_shape(&mut db, &new));
    assert!(is_checked(&mut db, &new.replace("+ 0", "+ 1")));
}

#[test]
fn a_check_serves_again_under_a_policy_but_only_for_the_same_value_of_its_setting() {
    let (_cluster, mut db) = seeded_server(&["autovacuum = off", "compute_query_id = on", NEVER_RECOMPRESS]);
    db.run(TENANTS);
    db.run(
        "CREATE ROLE member IN ROLE pg_read_all_data; ALTER TABLE bills ENABLE ROW LEVEL SECURITY;
         CREATE POLICY own ON bills USING (tenant <= current_setting('app.most')::int); SET ROLE member",
    );
    let new = UNPAID.replace("%s", "99999");
    for most in 100_000..100_003 {
        db.run(&format!("SET app.most = {most}"));
        assert!(is_checked(&mut db, &new));
        wait_until(PATIENCE, || if is_checked(&mut db, &new) { Err("it is still checked".into()) } else { Ok(()) });
    }
    wait_until(PATIENCE, || is_checked(&mut db, &new).then_some(()).ok_or("it has not expired".into()));
}

#[test]
fn explain_says_when_nothing_was_checked() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(SHOP);
    let mut note = |query: &str| notes(&mut db, &format!("EXPLAIN {query}"));
    assert_eq!(note("SELECT * FROM parts WHERE id = 7"), ["not checked, as it only looks rows up by key"]);
    assert_eq!(
        note("SELECT * FROM parts WHERE id < 7"),
        ["not checked, as the plan is cheap whatever the sample would show"]
    );
    assert!(note("SELECT * FROM pg_class").is_empty());
    let query =
        |basket| format!("SELECT * FROM lines WHERE basket = {basket} AND part % 2 = 0 AND id % 1 = 0 ORDER BY part");
    let is_skipped = (31..400).any(|basket| {
        db.run(&query(basket));
        notes(&mut db, &format!("EXPLAIN {}", query(basket + 1)))
            == ["not checked, as checks of this plan keep changing nothing"]
    });
    assert!(is_skipped);
}

fn is_by_key(db: &mut Session, query: &str) -> bool {
    notes(db, &format!("EXPLAIN {query}")).concat().contains("up by key")
}

#[test]
fn a_statement_is_by_key_only_if_the_keys_leave_no_table_open() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TABLE a (id int PRIMARY KEY, b int, code text UNIQUE); CREATE TABLE b (id int PRIMARY KEY, v int);
         CREATE TABLE p (x int, y int) PARTITION BY HASH (x); CREATE INDEX ON p (x, y);
         CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 1, REMAINDER 0); SELECT sample_enable_all('public')",
    );
    for query in [
        "SELECT * FROM a WHERE 'x' = code",
        "SELECT * FROM b JOIN a ON a.b = b.id WHERE a.id IN (1, 2)",
        "SELECT * FROM a LEFT JOIN b ON b.id = a.b WHERE a.id = 1",
        "SELECT sum(v) FROM b WHERE id BETWEEN 500 AND 500 + 99",
        "DELETE FROM p WHERE x = 1 AND y = 2",
        "SELECT * FROM a WHERE id = 1 AND b > 3 AND b IS NOT NULL",
        "SELECT * FROM a LEFT JOIN b ON b.id = a.b WHERE a.id < 7 ORDER BY a.id DESC LIMIT 20",
    ] {
        assert!(is_by_key(&mut db, query), "{query}");
    }
    for query in [
        "SELECT * FROM a WHERE id = 1 OR id = 2",
        "SELECT * FROM a WHERE id = b",
        "SELECT * FROM a WHERE id BETWEEN 1 AND 5000",
        "SELECT * FROM a WHERE id > 1 AND id > 5",
        "SELECT * FROM a JOIN b ON a.b = b.id WHERE b.id = 1",
        "SELECT * FROM a LEFT JOIN b ON b.id = a.b AND a.id = 1",
        "SELECT * FROM a, b WHERE a.id = 1",
        "SELECT * FROM p WHERE x = 1 AND y = 2",
        "DELETE FROM p WHERE x = 1",
        "SELECT * FROM a WHERE id = 1 AND code > 'x'",
        "SELECT * FROM a WHERE b = 1 ORDER BY id LIMIT 20",
        "SELECT * FROM a WHERE id <> 1 ORDER BY id LIMIT 20",
        "SELECT * FROM a ORDER BY id LIMIT 20 OFFSET 5000",
        "SELECT * FROM a ORDER BY id NULLS FIRST LIMIT 20",
        "SELECT * FROM a JOIN b ON b.id = a.b ORDER BY a.id LIMIT 20",
        "SELECT * FROM a LEFT JOIN b ON b.id = a.b WHERE b.v IS NULL ORDER BY a.id LIMIT 20",
        "SELECT * FROM a LEFT JOIN b ON b.id = a.b ORDER BY b.id LIMIT 20",
    ] {
        assert!(!is_by_key(&mut db, query), "{query}");
    }
    db.run("CREATE INDEX ON p (y)");
    assert!(!is_by_key(&mut db, "DELETE FROM p WHERE x = 1 AND y = 2"), "the wrong index could be taken");
}

#[test]
fn a_key_that_repeats_is_let_go_only_while_analyze_s_picture_of_it_holds() {
    let (cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TABLE owners AS SELECT generate_series(0, 20000) AS id; ALTER TABLE owners ADD PRIMARY KEY (id);
         CREATE TABLE t AS SELECT id, CASE WHEN id % 20 = 0 THEN 0 ELSE id % 9000 END AS owner, id % 200 AS kind, id AS day
         FROM generate_series(1, 100000) id;
         ALTER TABLE t ADD PRIMARY KEY (id); CREATE INDEX ON t (owner); CREATE INDEX ON t (kind); ANALYZE;
         SELECT sample_enable_all('public')",
    );
    let listed: Vec<i32> = db.value("SELECT most_common_vals::text::int[] FROM pg_stats WHERE attname = 'owner'");
    let owner = (1..).find(|owner| !listed.contains(owner)).unwrap();
    let of_owner = |query: &str| query.replace('?', &owner.to_string());
    for query in [
        "SELECT * FROM t WHERE owner = ? AND day > 5 ORDER BY day LIMIT 3",
        "SELECT * FROM owners JOIN t ON owner = owners.id WHERE owners.id = ?",
        "SELECT * FROM t JOIN owners ON owners.id = day WHERE owner = ?",
    ] {
        assert!(is_by_key(&mut db, &of_owner(query)), "{query}");
        assert_eq!(extra_pages(&mut db, &of_owner(query)), 0, "{query}");
    }
    for query in [
        "SELECT * FROM t WHERE owner = 0",
        "SELECT * FROM t WHERE kind = 1000",
        "SELECT * FROM t WHERE owner = ? AND kind = 3",
        "SELECT * FROM t WHERE owner = ? ORDER BY id LIMIT 3",
        "SELECT max(id) FROM t WHERE owner = ?",
        "SELECT * FROM t a JOIN t b ON b.owner = a.day WHERE a.owner = ?",
    ] {
        assert!(!is_by_key(&mut db, &of_owner(query)), "{query}");
    }

    let tenant = "SELECT * FROM t WHERE owner = 19999";
    assert!(is_by_key(&mut db, tenant));
    cluster.connect().run("INSERT INTO t SELECT id, 19999, 0, 0 FROM generate_series(100001, 102000) id");
    assert_near(&mut db, tenant, 1.5);
    assert!(extra_pages(&mut db, tenant) > 0, "a run is checked too");
}

#[test]
fn a_run_that_waits_is_not_held_against_its_plan() {
    let (cluster, mut db) = seeded_server(&["autovacuum = off"]);
    db.run(TENANTS);
    let waiting = UNPAID.replace("%s", "99999").replace("count(*)", "count(*), pg_sleep(1)");
    db.run(&waiting);
    assert_ne!(shape(&mut db, &waiting), stock_shape(&mut db, &waiting));
    assert!(!cluster.log().contains("vetoed"));
}
