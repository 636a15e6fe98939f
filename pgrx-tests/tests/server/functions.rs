//! The contract of the SQL interface.

use livesample_tests::SqlState;

use crate::fixtures::*;

#[test]
fn a_sample_is_usable_in_the_transaction_that_enables_it() {
    let (_cluster, mut db) = server(&[]);
    db.run("BEGIN");
    create_sampled(&mut db, "t", 1000, 100);
    assert_eq!(sampled_ids(&mut db, "t").len(), 100);
    assert_follows_writes(&mut db, "t");
    db.run("COMMIT");
    assert_follows_writes(&mut db, "t");
}

#[test]
fn enabling_again_resizes_or_does_nothing() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 1000, 100);
    let before = sampled_ids(&mut db, "t");
    db.run("SELECT sample_enable('t'); SELECT sample_enable(tbl => 't', size => 100)");
    assert_eq!(sampled_ids(&mut db, "t"), before);
    for size in [300, 1] {
        db.run(&format!("SELECT sample_enable('t', {size})"));
        assert_eq!(db.status::<Vec<i32>>("t", "ARRAY[capacity, sampled]"), [size, size]);
        assert_current(&mut db, "t");
    }
}

#[test]
fn the_size_defaults_to_the_setting() {
    let (_cluster, mut db) = server(&[]);
    db.run("CREATE TABLE a (); CREATE TABLE b (); SELECT sample_enable('a')");
    db.run("SET livesample.default_size = 77; SELECT sample_enable('b', NULL)");
    assert_eq!(db.column::<i32>("SELECT capacity FROM sample_status ORDER BY relid"), [4096, 77]);
}

#[test]
fn a_size_out_of_range_is_refused() {
    let (_cluster, mut db) = server(&[]);
    db.run("CREATE TABLE t (id int)");
    for size in [0, -1, 1_000_001] {
        db.refuses(&format!("SELECT sample_enable('t', {size})"), SqlState::INVALID_PARAMETER_VALUE);
    }
    db.run("SELECT sample_enable('t', 1000000)");
}

#[test]
fn disabling_leaves_nothing_on_the_table() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 100, 10);
    db.run("SELECT sample_disable('t'); DELETE FROM t");
    assert_eq!(db.value::<i64>("SELECT count(*) FROM pg_trigger WHERE tgrelid = 't'::regclass"), 0);
    assert!(sampled_tables(&mut db).is_empty());
    db.run("SELECT sample_enable('t')");
    assert_eq!(count(&mut db, "t"), 0);
}

#[test]
fn a_table_that_is_not_sampled_is_refused_with_the_remedy() {
    let (_cluster, mut db) = server(&[]);
    db.run("CREATE TABLE t (id int)");
    for call in
        ["rows(NULL::t)", "count('t')", "selectivity('t', 'true')", "drift('t')", "recompress('t')", "rebuild('t')"]
    {
        let hint = db.refuses(&format!("SELECT sample_{call}"), SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE);
        assert!(hint.contains("sample_enable"), "{hint}");
    }
}

#[test]
fn arguments_that_name_no_table_are_refused() {
    let (_cluster, mut db) = server(&[]);
    db.refuses("SELECT sample_rows(1)", SqlState::WRONG_OBJECT_TYPE);
    db.refuses("SELECT sample_rows(ROW(1, 2))", SqlState::WRONG_OBJECT_TYPE);
    for function in ["enable", "disable", "count", "drift", "recompress", "rebuild"] {
        db.fails(&format!("SELECT sample_{function}(4000000000::oid)"), SqlState::UNDEFINED_TABLE);
    }
    for function in ["enable", "enable_all", "disable", "recompress", "rebuild"] {
        db.refuses(&format!("SELECT sample_{function}(NULL)"), SqlState::NULL_VALUE_NOT_ALLOWED);
    }
    assert!(
        db.value::<bool>("SELECT num_nulls(sample_count(NULL), sample_drift(NULL), sample_selectivity(NULL, '')) = 3")
    );
}

#[test]
fn rebuilding_draws_a_new_sample() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 1000, 100);
    let before = sampled_ids(&mut db, "t");
    let rebuilds = db.status::<i64>("t", "rebuilds");
    db.run("SELECT sample_rebuild('t')");
    assert_ne!(sampled_ids(&mut db, "t"), before);
    assert_eq!(db.status::<i64>("t", "rebuilds"), rebuilds + 1);
    assert_follows_writes(&mut db, "t");
}

#[test]
fn status_has_the_documented_columns() {
    let (_cluster, mut db) = server(&[]);
    let columns = "SELECT attname || ' ' || atttypid::regtype FROM pg_attribute
                   WHERE attrelid = 'sample_status'::regclass ORDER BY attnum LIMIT 9";
    assert_eq!(
        db.column::<String>(columns).join(", "),
        "relid regclass, state text, capacity integer, sampled integer, row_count bigint, row_count_exact boolean, \
         drift double precision, compressed_at timestamp with time zone, bytes bigint"
    );
}

#[test]
fn the_pairing_counters_count_deletes_until_inserts_make_up_for_them() {
    let (_cluster, mut db) = server(&[NEVER_REFILL]);
    create_sampled(&mut db, "t", 1000, 100);
    let counters = "ARRAY[sampled, deleted_sampled, deleted_unsampled]::int[]";
    let hit = sampled_ids(&mut db, "t").iter().filter(|&&id| id <= 300).count() as i32;
    db.run("DELETE FROM t WHERE id <= 300");
    assert_eq!(db.status::<Vec<i32>>("t", counters), [100 - hit, hit, 300 - hit]);
    db.run(&insert("t", 1, 300));
    assert_eq!(db.status::<Vec<i32>>("t", counters), [100, 0, 0]);
}

#[test]
fn every_function_and_view_has_a_comment() {
    let (_cluster, mut db) = server(&[]);
    let members = "SELECT pg_describe_object(classid, objid, 0) FROM pg_depend
                   WHERE refobjid = (SELECT oid FROM pg_extension WHERE extname = 'pg_livesample') AND deptype = 'e'
                     AND classid IN ('pg_proc'::regclass, 'pg_class'::regclass)";
    assert!(db.column::<String>(members).len() >= 10);
    let bare = format!("{members} AND obj_description(objid, classid::regclass::text) IS NULL");
    assert_eq!(db.column::<String>(&bare), [""; 0]);
}

#[test]
fn a_function_that_borrows_the_servers_code_is_declared_as_the_server_does() {
    let (_cluster, mut db) = server(&[]);
    let alike = "SELECT (ours.provolatile, ours.proisstrict) = (theirs.provolatile, theirs.proisstrict)
                 FROM pg_proc ours JOIN pg_proc theirs USING (prosrc) WHERE ours.oid >= 16384 AND theirs.oid < 16384
                 AND ours.prokind = 'f'";
    assert_eq!(db.column::<bool>(alike), [true; 3]);
}

#[test]
fn the_extension_works_from_a_schema_outside_the_search_path() {
    let (_cluster, mut db) = server(&[]);
    db.run("DROP EXTENSION pg_livesample; CREATE SCHEMA \"Ext\"; CREATE EXTENSION pg_livesample SCHEMA \"Ext\"");
    db.run("CREATE TABLE t (id int, v int); SELECT \"Ext\".sample_enable('t')");
    db.run(&insert("t", 1, 100));
    assert_eq!(db.value::<i64>("SELECT row_count FROM \"Ext\".sample_status"), 100);
}

#[test]
fn reading_functions_work_in_read_only_and_parallel_queries() {
    let (_cluster, mut db) = server(&["parallel_setup_cost = 0", "min_parallel_table_scan_size = 0"]);
    create_sampled(&mut db, "t", 1000, 5000);
    db.run("BEGIN; DELETE FROM t WHERE id > 500; SET TRANSACTION READ ONLY");
    assert_eq!(db.value::<i64>("SELECT count(*) FROM t WHERE sample_count('t') + id = 501"), 1);
    assert_complete(&mut db, "t");
}
