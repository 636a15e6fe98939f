//! Joins in which only some of the tables are sampled.

use super::*;
use crate::fixtures::*;

/// Half of all trips start at station 1, which is the only hub.
const TRANSIT: &str = "
    CREATE TABLE trips AS SELECT g AS id, CASE WHEN g % 2 = 0 THEN 1 ELSE g % 2000 END AS station FROM generate_series(1, 40000) g;
    CREATE TABLE stations AS SELECT g AS id, g = 1 AS is_hub, g % 10 AS zone FROM generate_series(1, 2000) g;
    ALTER TABLE stations ADD PRIMARY KEY (id); CREATE INDEX ON trips (station); ANALYZE";
const FROM_HUBS: &str = "SELECT 1 FROM trips JOIN stations s ON s.id = station WHERE is_hub";

#[test]
fn walks_lead_into_a_table_without_a_sample_and_out_of_one() {
    for sampled in ["trips", "stations"] {
        let (_cluster, mut db) = seeded_server(&[]);
        db.run(&format!("{TRANSIT}; SELECT sample_enable('{sampled}')"));
        assert_corrected(&mut db, FROM_HUBS, 2.0);
        assert_corrected(&mut db, "SELECT 1 FROM stations s LEFT JOIN trips ON s.id = station WHERE is_hub", 2.0);
    }
}

#[test]
fn a_query_without_a_sampled_table_is_left_alone() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(TRANSIT);
    create_sampled(&mut db, "t", 100, 100);
    assert_eq!(db.estimate(FROM_HUBS), stock_estimate(&mut db, FROM_HUBS));
}

#[test]
fn hidden_rows_of_a_table_without_a_sample_are_not_read() {
    let (_cluster, mut db) = seeded_server(&["autovacuum = off"]);
    db.run(TRANSIT);
    db.run(
        "SELECT sample_enable('trips'); CREATE ROLE rider;
         CREATE VIEW listed WITH (security_barrier) AS SELECT * FROM stations WHERE id > 1;
         ALTER TABLE stations ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON stations USING (id > 1);
         GRANT SELECT ON trips, stations, listed TO rider",
    );
    let mut estimates = |is_hub: bool| {
        db.run(&format!("RESET ROLE; UPDATE stations SET is_hub = {is_hub} WHERE id = 1"));
        db.run("VACUUM FULL stations");
        db.run("SET ROLE rider");
        ["stations", "listed"].map(|name| db.estimate(&FROM_HUBS.replace("stations", name)))
    };
    assert_eq!(estimates(true), estimates(false));
}
