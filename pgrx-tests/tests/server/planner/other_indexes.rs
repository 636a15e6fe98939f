//! Joins through indexes that are not B-trees.

use super::*;
use crate::fixtures::*;

/// Each booking overlaps its two neighbours, each network holds one host, and each tag is on two rows.
const SITES: &str = "
    CREATE TABLE sites AS SELECT g AS id, int4range(10 * g, 10 * g + 15) AS booked, ARRAY[g, g + 1] AS tags,
        set_masklen('10.0.0.0'::inet + 4 * g, 30) AS network, '10.0.0.0'::inet + 4 * g + 1 AS host,
        point(g % 200, g / 200) AS spot, md5(g::text) AS code, CASE WHEN g % 5 = 0 THEN md5(g::text) ELSE 'none' END AS link
    FROM generate_series(1, 40000) g;
    CREATE INDEX ON sites USING gist (booked); CREATE INDEX ON sites USING gin (tags);
    CREATE INDEX ON sites USING spgist (network); CREATE INDEX ON sites USING gist (spot) WHERE id > 0;
    CREATE INDEX ON sites USING hash (code); ANALYZE; SELECT sample_enable('sites')";

const JOINS: [&str; 5] = [
    "b.booked && a.booked",
    "a.host << b.network",
    "b.tags @> ARRAY[a.id]",
    "b.spot <@ circle(a.spot, 1.2) AND b.id > 0",
    "b.code = a.link",
];

fn join(condition: &str) -> String {
    format!("SELECT 1 FROM sites a JOIN sites b ON {condition}")
}

#[test]
fn walks_go_through_gist_spgist_gin_and_hash_indexes() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(SITES);
    for condition in JOINS {
        assert_corrected(&mut db, &join(condition), 1.25);
    }
    let alone = "SELECT 1 FROM sites a WHERE NOT EXISTS (SELECT FROM sites b WHERE b.booked && a.booked AND b.id = a.id + a.id / 4000)";
    assert_near(&mut db, alone, 1.5);
}

#[test]
fn they_count_as_no_scan_and_take_no_predicate_lock() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(SITES);
    db.run("BEGIN ISOLATION LEVEL SERIALIZABLE");
    for condition in JOINS {
        assert!(explained(&mut db, &join(condition)).contains("walks"), "{condition}");
    }
    let scans =
        "SELECT sum(pg_stat_get_xact_numscans(indexrelid))::int FROM pg_index WHERE indrelid = 'sites'::regclass";
    assert_eq!(db.value::<i32>(scans), 0);
    assert_eq!(db.value::<i64>("SELECT count(*) FROM pg_locks WHERE mode = 'SIReadLock' AND relation >= 16384"), 0);
    db.run("SELECT FROM sites WHERE code = 'x'");
    assert_eq!(db.value::<i32>(scans), 1);
}

#[test]
fn a_search_with_too_many_matches_is_given_up_and_lowers_nothing() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(SITES);
    let query = format!("{} WHERE a.id <= 20", join("b.booked && int4range(0, a.id * 20000)"));
    assert_not_lowered_on_a_miss(&mut db, &query);
}

#[test]
fn a_function_is_served_by_the_index_that_its_support_names_only_with_postgis() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE EXTENSION postgis;
         CREATE TABLE sites AS SELECT ST_Point(g % 200, g / 200) AS spot FROM generate_series(1, 40000) g;
         CREATE INDEX ON sites USING gist (spot); ANALYZE sites; SELECT sample_enable('sites')",
    );
    assert_corrected(&mut db, &join("ST_DWithin(a.spot, b.spot, 0.9)"), 1.5);
    assert_near(&mut db, &join("ST_Intersects(b.spot, a.spot)"), 1.5);
}
