//! What differs between the major versions of PostgreSQL.

use crate::fixtures::*;

#[test]
fn virtual_generated_columns_are_computed_only_with_pg18() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TABLE t (id int, v int, label text GENERATED ALWAYS AS ('v' || v::text) VIRTUAL NOT NULL)
             PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (500);
         CREATE TABLE high (label text GENERATED ALWAYS AS ('v' || v::text) VIRTUAL NOT NULL, v int, id int);
         ALTER TABLE t ATTACH PARTITION high DEFAULT;
         SELECT sample_enable('t')",
    );
    db.run(&insert("t", 1, 1000));
    db.assert_exact("t");
    assert_eq!(db.value::<i64>("SELECT count(*) FROM sample_rows(NULL::t) WHERE label = 'v3'"), 100);
    assert_eq!(selectivity(&mut db, "t", "label = 'v3'"), Some(0.1));
    assert_eq!(selectivity(&mut db, "high", "label IS NULL"), Some(0.0));
    let estimate = db.estimate("SELECT * FROM t WHERE label IN ('v3', 'v4')");
    assert!((190.0..210.0).contains(&estimate), "{estimate} rows for 200");

    db.run("ALTER TABLE t ALTER label SET EXPRESSION AS ('v' || (v / 5)::text)");
    assert_eq!(selectivity(&mut db, "t", "label = 'v1'"), Some(0.5));
}

/// Were the columns taken to be in every row, the rows late in each page could never be drawn.
#[test]
fn a_not_null_constraint_that_is_not_valid_does_not_bias_a_draw_only_with_pg18() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TABLE t (id int, a name, b name) WITH (fillfactor = 10);
         INSERT INTO t SELECT generate_series(1, 200000);
         ALTER TABLE t ADD c name, ADD d name, ADD e name, ADD f name, ADD g name, ADD h name;
         ALTER TABLE t ADD NOT NULL a NOT VALID, ADD NOT NULL b NOT VALID, ADD NOT NULL c NOT VALID,
             ADD NOT NULL d NOT VALID, ADD NOT NULL e NOT VALID, ADD NOT NULL f NOT VALID, ADD NOT NULL g NOT VALID,
             ADD NOT NULL h NOT VALID;
         BEGIN; SELECT sample_enable('t', 400)",
    );
    assert!(!db.status::<bool>("t", "row_count_exact"), "the table must be large enough to be probed");
    let late = selectivity(&mut db, "t", "(ctid::text::point)[1] > 16").unwrap();
    let truth: f64 = db.value("SELECT avg(((ctid::text::point)[1] > 16)::int)::float8 FROM t");
    assert!(truth > 0.2 && (late - truth).abs() < 0.12, "{late} of the sample and {truth} of the table");
}

/// From 16 on the planner frees such a table, and 18 removes self-joins too.
#[test]
fn tables_whose_joins_are_removed_are_forgotten() {
    let (_cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 1000, 1000);
    create_sampled(&mut db, "u", 1000, 1000);
    for from in ["t LEFT JOIN u ON u.id = t.id AND u.v = 1", "u JOIN u t ON t.id = u.id AND u.v < 5"] {
        let query = format!("SELECT t.id FROM {from} WHERE t.v = 3 AND t.id % 10 = 3");
        assert_eq!(db.estimate(&query), 100.0, "{query}");
        db.run(&format!("SELECT * FROM sample_explain($${query}$$)"));
    }
}

/// From 16 on an outer join has a number of its own among its relations', and marks the columns that it can make NULL.
#[test]
fn outer_joins_are_estimated() {
    let (_cluster, mut db) = seeded_server(&[]);
    ["a", "b", "c"].into_iter().for_each(|table| create_sampled(&mut db, table, 2000, 2000));
    let query = "SELECT * FROM a LEFT JOIN b ON b.id = a.id AND b.v < 5 JOIN c ON c.id = coalesce(b.id, 0)
                 WHERE a.v < 5 AND c.v < 5";
    let estimate = db.estimate(query);
    assert!((700.0..1400.0).contains(&estimate), "{estimate} rows for 1000");
    let joins: Vec<String> =
        db.column(&format!("SELECT relations FROM sample_explain($${query}$$) WHERE kind = 'join'"));
    assert_eq!(joins, ["a, b", "a, b, c"]);
}

/// 18 leaves a table with this clause no other path, where earlier versions make the others costly.
#[test]
fn where_current_of_keeps_its_plan_when_paths_are_made_again() {
    let (_cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 10, 10);
    db.run("BEGIN; DECLARE c CURSOR FOR SELECT * FROM t FOR UPDATE; FETCH c; SET LOCAL enable_tidscan = off");
    db.run("UPDATE t SET v = -1 WHERE CURRENT OF c; COMMIT");
    assert_eq!(db.column::<i32>("SELECT id FROM t WHERE v = -1"), [1]);
}
