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

-- Quantiles and frequent values.

CREATE FUNCTION livesample_quantile_add(internal, anyelement, float8, float8) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C PARALLEL SAFE;
COMMENT ON FUNCTION livesample_quantile_add(internal, anyelement, float8, float8) IS 'internal: a step of sample_quantile';

CREATE FUNCTION livesample_quantile_finish(internal, anyelement, float8, float8) RETURNS anyelement
    AS 'MODULE_PATHNAME' LANGUAGE C PARALLEL SAFE;
COMMENT ON FUNCTION livesample_quantile_finish(internal, anyelement, float8, float8) IS 'internal: a step of sample_quantile';

CREATE FUNCTION livesample_quantiles_add(internal, anyelement, float8[], float8) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C PARALLEL SAFE;
COMMENT ON FUNCTION livesample_quantiles_add(internal, anyelement, float8[], float8) IS 'internal: a step of sample_quantiles';

CREATE FUNCTION livesample_quantiles_finish(internal, anyelement, float8[], float8) RETURNS anyarray
    AS 'MODULE_PATHNAME' LANGUAGE C PARALLEL SAFE;
COMMENT ON FUNCTION livesample_quantiles_finish(internal, anyelement, float8[], float8) IS 'internal: a step of sample_quantiles';

CREATE FUNCTION livesample_summary_add(internal, anyelement, float8) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C PARALLEL SAFE;
COMMENT ON FUNCTION livesample_summary_add(internal, anyelement, float8) IS 'internal: a step of livesample_summary';

CREATE FUNCTION livesample_summary_finish(internal) RETURNS bytea
    AS 'MODULE_PATHNAME' LANGUAGE C PARALLEL SAFE;
COMMENT ON FUNCTION livesample_summary_finish(internal) IS 'internal: a step of livesample_summary';

CREATE FUNCTION livesample_summary_combine(internal, internal) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C PARALLEL SAFE;
COMMENT ON FUNCTION livesample_summary_combine(internal, internal) IS 'internal: a step of the aggregates for quantiles';

CREATE FUNCTION livesample_summary_serialize(internal) RETURNS bytea
    AS 'MODULE_PATHNAME' LANGUAGE C STRICT PARALLEL SAFE;
COMMENT ON FUNCTION livesample_summary_serialize(internal) IS 'internal: a step of the aggregates for quantiles';

CREATE FUNCTION livesample_summary_deserialize(bytea, internal) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C STRICT PARALLEL SAFE;
COMMENT ON FUNCTION livesample_summary_deserialize(bytea, internal) IS 'internal: a step of the aggregates for quantiles';

CREATE AGGREGATE sample_quantile(value anyelement, fraction float8, max_error float8) (
    STYPE = internal, SFUNC = livesample_quantile_add, COMBINEFUNC = livesample_summary_combine,
    SERIALFUNC = livesample_summary_serialize, DESERIALFUNC = livesample_summary_deserialize,
    FINALFUNC = livesample_quantile_finish, FINALFUNC_EXTRA, PARALLEL = SAFE
);
COMMENT ON AGGREGATE sample_quantile(anyelement, float8, float8) IS
    'a value whose rank is within max_error of the fraction, found in bounded memory';

CREATE AGGREGATE sample_quantiles(value anyelement, fractions float8[], max_error float8) (
    STYPE = internal, SFUNC = livesample_quantiles_add, COMBINEFUNC = livesample_summary_combine,
    SERIALFUNC = livesample_summary_serialize, DESERIALFUNC = livesample_summary_deserialize,
    FINALFUNC = livesample_quantiles_finish, FINALFUNC_EXTRA, PARALLEL = SAFE
);
COMMENT ON AGGREGATE sample_quantiles(anyelement, float8[], float8) IS
    'the same as sample_quantile, for several fractions from one summary';

CREATE AGGREGATE livesample_summary(value anyelement, max_error float8) (
    STYPE = internal, SFUNC = livesample_summary_add, COMBINEFUNC = livesample_summary_combine,
    SERIALFUNC = livesample_summary_serialize, DESERIALFUNC = livesample_summary_deserialize,
    FINALFUNC = livesample_summary_finish, PARALLEL = SAFE
);
COMMENT ON AGGREGATE livesample_summary(anyelement, float8) IS
    'internal: a summary for sample_table_quantiles, which a coordinator of any release may ask for';

CREATE FUNCTION livesample_summary_thin(summary bytea, level int) RETURNS bytea
    AS 'MODULE_PATHNAME' LANGUAGE C STRICT PARALLEL SAFE;
COMMENT ON FUNCTION livesample_summary_thin(bytea, int) IS 'internal: makes a summary smaller before a shard sends it';

CREATE FUNCTION sample_table_quantiles(tbl regclass, col text, fractions float8[], max_error float8 DEFAULT 0.001)
    RETURNS TABLE (fraction float8, value float8, low float8, high float8)
    AS 'MODULE_PATHNAME' LANGUAGE C ROWS 10;
COMMENT ON FUNCTION sample_table_quantiles(regclass, text, float8[], float8) IS
    'the quantiles of a column, with bounds, for which shards send only summaries';

CREATE FUNCTION sample_table_quantiles(tbl regclass, col text, fractions float8[], max_error float8, as_type anyelement)
    RETURNS TABLE (fraction float8, value anyelement, low anyelement, high anyelement)
    AS 'MODULE_PATHNAME' LANGUAGE C ROWS 10;
COMMENT ON FUNCTION sample_table_quantiles(regclass, text, float8[], float8, anyelement) IS
    'the same with values of another type than float8, as in as_type => NULL::timestamptz';

CREATE FUNCTION sample_frequent(tbl regclass, col text, k int DEFAULT 10, max_error float8 DEFAULT 0.001)
    RETURNS TABLE (value text, count bigint, low bigint, high bigint)
    AS 'MODULE_PATHNAME' LANGUAGE C ROWS 10;
COMMENT ON FUNCTION sample_frequent(regclass, text, int, float8) IS
    'the k most frequent values of a column, with bounds on their counts, for which shards send only some counts';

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

-- What samples do for single statements.

CREATE FUNCTION sample_explain(query text, params text[])
    RETURNS TABLE (relations text, stock_rows float8, rows float8, source text, hits bigint, examined bigint, kind text)
    AS 'MODULE_PATHNAME' LANGUAGE C ROWS 10;
COMMENT ON FUNCTION sample_explain(text, text[]) IS 'the same as sample_explain(text), with values for $1, $2 and so on';

CREATE FUNCTION sample_compare(query text, params text[] DEFAULT NULL, time_limit interval DEFAULT '10 s')
    RETURNS TABLE (
        samples bool, timed_out bool, plan_time float8, exec_time float8, rows bigint, buffers bigint,
        worst_error float8, plan text
    )
    AS 'MODULE_PATHNAME' LANGUAGE C ROWS 2;
COMMENT ON FUNCTION sample_compare(text, text[], interval) IS 'runs a SELECT without samples and with, and measures both';

CREATE FUNCTION livesample_statements() RETURNS TABLE (
    userid oid, dbid oid, queryid bigint, plans bigint, changed bigint, mean_factor float8, max_factor float8,
    sample_time float8, runs_with bigint, mean_time_with float8, runs_without bigint, mean_time_without float8,
    gain_low float8, gain_high float8, suspended_until timestamptz
)
    AS 'MODULE_PATHNAME' LANGUAGE C;
COMMENT ON FUNCTION livesample_statements() IS 'internal: the rows of sample_statements';

CREATE VIEW sample_statements AS SELECT * FROM livesample_statements();
COMMENT ON VIEW sample_statements IS 'what samples have changed for each statement, and the results of the trial';
GRANT SELECT ON sample_statements TO PUBLIC;

CREATE FUNCTION sample_statements_reset() RETURNS void AS 'MODULE_PATHNAME' LANGUAGE C;
COMMENT ON FUNCTION sample_statements_reset() IS 'empties sample_statements';
REVOKE EXECUTE ON FUNCTION sample_statements_reset() FROM PUBLIC;

CREATE TABLE sample_exclusions (queryid bigint PRIMARY KEY, reason text) USING heap;
COMMENT ON TABLE sample_exclusions IS 'the statements that are planned without samples';
SELECT pg_catalog.pg_extension_config_dump('sample_exclusions', '');
-- Whoever dumps the database has to read it.
GRANT SELECT ON sample_exclusions TO PUBLIC;
-- And whoever restores it copies into it, if only no rows. A row takes the privilege on the whole table.
GRANT INSERT (queryid, reason) ON sample_exclusions TO PUBLIC;
ALTER TABLE sample_exclusions
    ADD CONSTRAINT needs_insert_privilege CHECK (pg_catalog.has_table_privilege(tableoid, 'INSERT'));

CREATE FUNCTION livesample_exclusions_changed() RETURNS trigger AS 'MODULE_PATHNAME' LANGUAGE C;
COMMENT ON FUNCTION livesample_exclusions_changed() IS 'internal: has all connections read sample_exclusions again';
REVOKE EXECUTE ON FUNCTION livesample_exclusions_changed() FROM PUBLIC;
CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE ON sample_exclusions
    FOR EACH ROW EXECUTE FUNCTION livesample_exclusions_changed();
CREATE TRIGGER truncated AFTER TRUNCATE ON sample_exclusions EXECUTE FUNCTION livesample_exclusions_changed();
ALTER TABLE sample_exclusions ENABLE ALWAYS TRIGGER changed, ENABLE ALWAYS TRIGGER truncated;
