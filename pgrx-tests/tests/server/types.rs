//! Unusual types, names and encodings give the same results as plain ones.

use livesample_tests::Session;

use crate::fixtures::*;

/// Samples 200 rows of `value`, an expression in `g`, of which the predicate holds for exactly a quarter.
#[track_caller]
fn check_column(db: &mut Session, value: &str, predicate: &str) {
    println!("{value}");
    let rows = format!("SELECT g AS id, {value} AS c FROM generate_series(1, 200) g");
    db.run(&format!("CREATE TABLE t AS {rows}; SELECT sample_enable('t')"));
    for step in ["", &format!("DELETE FROM t; INSERT INTO t {rows}"), "VACUUM t", "SELECT sample_recompress('t')"] {
        db.run(step);
        db.assert_exact("t");
        assert_eq!(selectivity(db, "t", predicate), Some(0.25), "{predicate}");
    }
    db.run("UPDATE t SET c = NULL WHERE id <= 8");
    assert!(db.value::<f64>("SELECT sample_drift('t')") > 0.0);
    db.run(&format!("UPDATE t SET c = r.c FROM ({rows}) r WHERE r.id = t.id"));
    assert_eq!(db.value::<f64>("SELECT sample_drift('t')"), 0.0);
    db.run("DROP TABLE t");
}

#[test]
fn any_column_type() {
    let (_cluster, mut db) = server(&[NEVER_RECOMPRESS]);
    db.run(
        "CREATE TYPE size AS ENUM ('s', 'l', 'xl'); ALTER TYPE size ADD VALUE 'xs' BEFORE 's';
         CREATE DOMAIN digit AS int CHECK (VALUE < 10); CREATE TYPE pair AS (n int, word text)",
    );
    for (value, predicate) in [
        ("(g % 4)::int2", "c = 1"),
        ("g % 4 * 1e10::float4", "c < 1"),
        ("('{0,-0,NaN,1}'::float8[])[g % 4 + 1]", "c::text = '-0'"),
        ("('{1.0,1.00,1,2}'::numeric[])[g % 4 + 1]", "scale(c) = 2"),
        ("(g % 4)::text::char(5)", "c = '1'"),
        ("(g % 4)::text::name", "c = '1'"),
        ("g % 4 * interval '1 day'", "c = '24 hours'"),
        ("md5((g % 4)::text)::uuid", "c = md5('1')::uuid"),
        ("('08:00:2b:01:02:0' || g % 4)::macaddr", "c = '08:00:2b:01:02:01'"),
        ("('{xs,s,l,xl}'::size[])[g % 4 + 1]", "c < 's'"),
        ("(g % 4)::digit", "c > 2"),
        ("ARRAY[g % 4, NULL, 9]", "c @> '{2}'"),
        ("jsonb_build_object('k', g % 4, 'id', g)", "c @> '{\"k\": 3}'"),
        ("(g % 4, 'w' || g)::pair", "(c).n = 0"),
        ("int4range(g % 4, 5)", "c @> 0"),
        ("to_tsvector('simple', 'w' || g % 4)", "c @@ 'w1'"),
        // These have no hash function, and the last two no equality either.
        ("(g % 4)::bit(3)", "c = B'001'"),
        ("json_build_object('k', g % 4)", "c ->> 'k' = '1'"),
        ("point(g % 4, g)", "c << point(1, 0)"),
    ] {
        check_column(&mut db, value, predicate);
    }
}

#[test]
fn toasted_values() {
    let (_cluster, mut db) = server(&[NEVER_RECOMPRESS]);
    check_column(&mut db, "repeat('ab', 5000) || g % 4", "right(c, 1) = '2'");
    let incompressible = "(SELECT string_agg(md5((g * 1000 + i)::text), '' ORDER BY i) FROM generate_series(1, 200) i)";
    check_column(&mut db, &format!("{incompressible} || g % 4"), "right(c, 1) = '2'");
}

#[test]
fn icu_collations() {
    let (_cluster, mut db) = server(&[NEVER_RECOMPRESS]);
    db.run("CREATE COLLATION nocase (provider = icu, locale = 'und-u-ks-level2', deterministic = false)");
    check_column(&mut db, "('{a,B,c,D}'::text[])[g % 4 + 1] COLLATE \"en-x-icu\"", "c < 'B'");
    check_column(&mut db, "('{a,A,b,c,d,e,f,g}'::text[])[g % 8 + 1] COLLATE nocase", "c = 'a'");
}

#[test]
fn quoted_and_non_ascii_names_in_any_encoding() {
    let (cluster, mut admin) = server(&[]);
    for encoding in ["UTF8", "LATIN1", "SQL_ASCII"] {
        admin.run(&format!("CREATE DATABASE \"é {encoding}\" ENCODING '{encoding}' TEMPLATE template0"));
        let mut db = cluster.connect_to(&format!("é {encoding}"));
        let table = "\"Größe; --\".\"a \"\"é\"\" 'b'\"";
        db.run(&format!(
            "CREATE EXTENSION pg_livesample; CREATE SCHEMA \"Größe; --\";
             CREATE TABLE {table} (id int, \"naïve select\" text); SELECT sample_enable($${table}$$, 100)"
        ));
        db.run(&format!("INSERT INTO {table} SELECT g, 'ü' || g % 4 FROM generate_series(1, 5000) g"));
        db.run(&format!("DELETE FROM {table} WHERE id > 100"));
        wait_for_worker(&mut db);
        db.assert_exact(table);
        assert_eq!(selectivity(&mut db, table, "\"naïve select\" = 'ü1'"), Some(0.25));

        db.run(&format!("SELECT sample_disable($${table}$$)"));
        let error = db.try_run(&format!("SELECT sample_count($${table}$$)")).unwrap_err();
        assert!(error.as_db_error().unwrap().message().contains("a \"é\" 'b'"), "{error:?}");
    }
}

#[test]
fn bytes_that_are_not_utf8_in_a_sql_ascii_database() {
    let (cluster, mut admin) = server(&[]);
    admin.run("CREATE DATABASE bytes ENCODING 'SQL_ASCII' TEMPLATE template0");
    let mut db = cluster.connect_to("bytes");
    db.run(
        r"CREATE EXTENSION pg_livesample;
          DO $$ BEGIN
              EXECUTE format('CREATE TABLE %I AS SELECT %L::text AS %I', E'\xff', E'\xfe', E'\xfd');
              PERFORM sample_enable(quote_ident(E'\xff')::regclass);
          END $$",
    );
    let sql = r"SELECT sample_selectivity(relid, format('%I = %L', E'\xfd', E'\xfe')) FROM sample_status";
    assert_eq!(db.value::<f64>(sql), 1.0);
}

#[test]
fn a_column_without_statistics_is_left_out_of_the_compressed_sample() {
    let (_cluster, mut db) = server(&[NEVER_RECOMPRESS]);
    db.run("CREATE TABLE t AS SELECT g AS id, repeat(md5(g::text), 10) AS body FROM generate_series(1, 2000) g");
    db.run("SELECT sample_enable('t')");
    let with_body: i64 = db.status("t", "bytes");
    db.run("ALTER TABLE t ALTER body SET STATISTICS 0");
    db.run("SELECT sample_recompress('t')");
    assert!(db.status::<i64>("t", "bytes") < with_body - 2000 * 300);
    db.run("UPDATE t SET body = upper(body)");
    assert_eq!(db.value::<f64>("SELECT sample_drift('t')"), 0.0);
    assert_agrees(&mut db, "t", "body LIKE 'A%'");
}

#[test]
fn a_table_with_no_columns() {
    let (_cluster, mut db) = server(&[]);
    db.run("CREATE TABLE t (); SELECT sample_enable('t', 100)");
    db.run("INSERT INTO t SELECT FROM generate_series(1, 1000); SELECT sample_recompress('t')");
    db.assert_exact("t");
    assert_eq!(selectivity(&mut db, "t", "true"), Some(1.0));
}

#[test]
fn an_array_of_a_domain_serves_as_one_of_its_base_type() {
    let (_cluster, mut db) = server(&[]);
    db.run("CREATE DOMAIN price AS numeric; CREATE TABLE t AS SELECT g::price FROM generate_series(1, 100) g");
    let query = "SELECT percentile_disc(ARRAY[0.25, 0.5]) WITHIN GROUP (ORDER BY g) AS p FROM t";
    assert_eq!(db.value::<String>(&format!("SELECT p::text FROM sample_query('{query}') q (p numeric[])")), "{25,50}");
}
