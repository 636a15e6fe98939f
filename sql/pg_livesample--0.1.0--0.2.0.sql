\echo Use "ALTER EXTENSION pg_livesample UPDATE TO '0.2.0'" to load this file. \quit

-- Reading and writing a sampled table runs these, so they must be open to everyone, whatever was revoked under 0.1.0.
GRANT EXECUTE ON FUNCTION livesample_inserted(oid, tid), livesample_updated(oid, tid, xid, tid),
    livesample_deleted(oid, tid, xid), livesample_trigger(), livesample_size(int), livesample_sketched("any"),
    livesample_inherited_size(int) TO PUBLIC;

-- Approximate answers in the query's own shape.
CREATE FUNCTION sample_query(
    query text, max_error float8 DEFAULT 0.01, confidence float8 DEFAULT 0.95, time_limit interval DEFAULT '1 s'
) RETURNS SETOF record
    AS 'MODULE_PATHNAME' LANGUAGE C ROWS 10;
COMMENT ON FUNCTION sample_query(text, float8, float8, interval) IS
    'estimates the rows of a SELECT, as in sample_query(...) AS t (region text, total numeric, total_low numeric)';

-- Advice and monitoring.

CREATE FUNCTION sample_advice() RETURNS TABLE (relid regclass, reason text, detail text, bytes bigint)
    AS 'MODULE_PATHNAME' LANGUAGE C ROWS 100;
COMMENT ON FUNCTION sample_advice() IS 'the tables that would gain from a sample, with the reasons and the memory needed';

CREATE FUNCTION livesample_health(
    OUT used_bytes bigint, OUT free_bytes bigint, OUT tables int, OUT max_tables int,
    OUT tables_out_of_memory int, OUT tables_waiting int, OUT largest_owner regrole, OUT largest_owner_bytes bigint,
    OUT launcher_pid int, OUT launcher_seen_at timestamptz, OUT workers int, OUT worker_finished_at timestamptz,
    OUT worker_start_failed_at timestamptz, OUT worker_error_at timestamptz
) RETURNS SETOF record
    AS 'MODULE_PATHNAME' LANGUAGE C ROWS 1;
COMMENT ON FUNCTION livesample_health() IS 'internal: the row of sample_health';

CREATE VIEW sample_health AS SELECT * FROM livesample_health();
COMMENT ON VIEW sample_health IS 'the shared memory and the background workers of the whole server';
REVOKE EXECUTE ON FUNCTION livesample_health() FROM PUBLIC;
GRANT EXECUTE ON FUNCTION livesample_health() TO pg_read_all_stats;
GRANT SELECT ON sample_health TO pg_read_all_stats;

-- Dumps of 0.1.0 had its triggers and statistics objects. From here on they have a label in place of each table's.

CREATE FUNCTION livesample_convert() RETURNS void AS 'MODULE_PATHNAME' LANGUAGE C;
SELECT livesample_convert();
DROP FUNCTION livesample_convert();
