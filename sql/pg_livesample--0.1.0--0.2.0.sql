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
