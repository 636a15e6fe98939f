\echo Use "CREATE EXTENSION pg_livesample" to load this file. \quit

-- Each function checks its caller's privileges on the table that it is given, so all are open to everyone.

CREATE FUNCTION sample_enable(tbl regclass, size int DEFAULT NULL) RETURNS void
    AS 'MODULE_PATHNAME' LANGUAGE C;
COMMENT ON FUNCTION sample_enable(regclass, int) IS
    'starts sampling a table, with its partitions or children, or changes the size of its sample';

CREATE FUNCTION sample_enable_all(schema regnamespace) RETURNS int
    AS 'MODULE_PATHNAME' LANGUAGE C;
COMMENT ON FUNCTION sample_enable_all(regnamespace) IS
    'starts sampling each table of a schema that the caller owns, and returns how many';

CREATE FUNCTION sample_disable(tbl regclass) RETURNS void
    AS 'MODULE_PATHNAME' LANGUAGE C;
COMMENT ON FUNCTION sample_disable(regclass) IS 'stops sampling a table and frees its memory';

CREATE FUNCTION sample_rebuild(tbl regclass) RETURNS void
    AS 'MODULE_PATHNAME' LANGUAGE C;
COMMENT ON FUNCTION sample_rebuild(regclass) IS 'draws a new sample from the table';

CREATE FUNCTION sample_recompress(tbl regclass) RETURNS void
    AS 'MODULE_PATHNAME' LANGUAGE C;
COMMENT ON FUNCTION sample_recompress(regclass) IS 'rebuilds the compressed sample now';

CREATE FUNCTION sample_rows(rowtype anyelement) RETURNS SETOF anyelement
    AS 'MODULE_PATHNAME' LANGUAGE C ROWS 4096;
COMMENT ON FUNCTION sample_rows(anyelement) IS 'the sampled rows of a table, as in sample_rows(NULL::orders)';

CREATE FUNCTION sample_count(tbl regclass) RETURNS bigint
    AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
COMMENT ON FUNCTION sample_count(regclass) IS 'the live row count of a sampled table, without a scan';

CREATE FUNCTION sample_selectivity(tbl regclass, predicate text) RETURNS float8
    AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
COMMENT ON FUNCTION sample_selectivity(regclass, text) IS
    'the fraction of the sampled rows for which a boolean expression is true';

CREATE FUNCTION sample_drift(tbl regclass) RETURNS float8
    AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
COMMENT ON FUNCTION sample_drift(regclass) IS
    'the estimated Jaccard distance between the live and the compressed sample';

CREATE FUNCTION sample_explain(query text)
    RETURNS TABLE (relations text, stock_rows float8, rows float8, source text, hits bigint, examined bigint, kind text)
    AS 'MODULE_PATHNAME' LANGUAGE C STRICT ROWS 10;
COMMENT ON FUNCTION sample_explain(text) IS
    'plans a query without running it, and tells where the estimate for each scan, join and grouping came from';

CREATE FUNCTION sample_estimate(
    query text, max_error float8 DEFAULT 0.01, confidence float8 DEFAULT 0.95, time_limit interval DEFAULT '1 s'
) RETURNS TABLE (grp jsonb, aggregate text, estimate float8, low float8, high float8, samples bigint, converged bool)
    AS 'MODULE_PATHNAME' LANGUAGE C ROWS 10;
COMMENT ON FUNCTION sample_estimate(text, float8, float8, interval) IS
    'estimates the aggregates of a SELECT from random rows, with confidence intervals';

CREATE FUNCTION sample_draw(rowtype anyelement, n int, predicate text DEFAULT NULL) RETURNS SETOF anyelement
    AS 'MODULE_PATHNAME' LANGUAGE C;
COMMENT ON FUNCTION sample_draw(anyelement, int, text) IS
    'n distinct, uniformly random rows that meet a predicate, as in sample_draw(NULL::orders, 10)';

CREATE FUNCTION sample_sketch(tbl regclass, columns name[]) RETURNS void
    AS 'MODULE_PATHNAME' LANGUAGE C;
COMMENT ON FUNCTION sample_sketch(regclass, name[]) IS
    'keeps sketches of these columns of a sampled table, and of no others';

CREATE FUNCTION sample_distinct(tbl regclass, VARIADIC columns name[]) RETURNS float8
    AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
COMMENT ON FUNCTION sample_distinct(regclass, name[]) IS
    'the estimated number of distinct values of a column, or of combinations of several';

CREATE FUNCTION sample_weighted_rows(rowtype anyelement, weight text, k int) RETURNS SETOF anyelement
    AS 'MODULE_PATHNAME' LANGUAGE C;
COMMENT ON FUNCTION sample_weighted_rows(anyelement, text, int) IS
    'k rows drawn without replacement in proportion to a column, for which shards send only the rows drawn';

CREATE FUNCTION livesample_weighted_add(internal, anyelement, float8, int) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C PARALLEL SAFE;
COMMENT ON FUNCTION livesample_weighted_add(internal, anyelement, float8, int) IS 'internal: a step of sample_weighted';

CREATE FUNCTION livesample_weighted_combine(internal, internal) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C PARALLEL SAFE;
COMMENT ON FUNCTION livesample_weighted_combine(internal, internal) IS 'internal: a step of sample_weighted';

CREATE FUNCTION livesample_weighted_serialize(internal) RETURNS bytea
    AS 'MODULE_PATHNAME' LANGUAGE C STRICT PARALLEL SAFE;
COMMENT ON FUNCTION livesample_weighted_serialize(internal) IS 'internal: a step of sample_weighted';

CREATE FUNCTION livesample_weighted_deserialize(bytea, internal) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C STRICT PARALLEL SAFE;
COMMENT ON FUNCTION livesample_weighted_deserialize(bytea, internal) IS 'internal: a step of sample_weighted';

CREATE FUNCTION livesample_weighted_finish(internal, anyelement, float8, int) RETURNS anyarray
    AS 'MODULE_PATHNAME' LANGUAGE C PARALLEL SAFE;
COMMENT ON FUNCTION livesample_weighted_finish(internal, anyelement, float8, int) IS 'internal: a step of sample_weighted';

CREATE AGGREGATE sample_weighted(value anyelement, weight float8, k int) (
    STYPE = internal, SFUNC = livesample_weighted_add, COMBINEFUNC = livesample_weighted_combine,
    SERIALFUNC = livesample_weighted_serialize, DESERIALFUNC = livesample_weighted_deserialize,
    FINALFUNC = livesample_weighted_finish, FINALFUNC_EXTRA, PARALLEL = SAFE
);
COMMENT ON AGGREGATE sample_weighted(anyelement, float8, int) IS
    'k values drawn without replacement, each draw in proportion to the weights';

CREATE FUNCTION livesample_status(
    OUT relid regclass, OUT state text, OUT capacity int, OUT sampled int,
    OUT row_count bigint, OUT row_count_exact bool, OUT drift float8, OUT compressed_at timestamptz, OUT bytes bigint,
    OUT deleted_sampled bigint, OUT deleted_unsampled bigint,
    OUT refills bigint, OUT rebuilds bigint, OUT recompressions bigint,
    OUT drawn_at timestamptz, OUT count_progress float8, OUT shard_age interval, OUT shard_error text
) RETURNS SETOF record
    AS 'MODULE_PATHNAME' LANGUAGE C;
COMMENT ON FUNCTION livesample_status() IS 'internal: the rows of sample_status';

CREATE VIEW sample_status AS SELECT * FROM livesample_status();
COMMENT ON VIEW sample_status IS 'a row for each sampled table that the caller may read';
GRANT SELECT ON sample_status TO PUBLIC;

-- What a coordinator calls on its shards. It may be of another release, so results only ever gain columns at the end.

CREATE FUNCTION livesample_poll(tbl regclass, known bigint)
    RETURNS TABLE (rows bigint, exact bool, pages bigint, sampled int, version bigint, sketched bigint, sketch text)
    AS 'MODULE_PATHNAME' LANGUAGE C ROWS 1;
COMMENT ON FUNCTION livesample_poll(regclass, bigint) IS
    'internal: the counts of a table, and the OddSketch of its sample unless that is at the known version';

CREATE FUNCTION livesample_sketches(tbl regclass) RETURNS TABLE (name text, method bigint, sketch text)
    AS 'MODULE_PATHNAME' LANGUAGE C ROWS 1;
COMMENT ON FUNCTION livesample_sketches(regclass) IS 'internal: the sketches of columns that other servers can merge';

CREATE FUNCTION livesample_bid(tbl regclass, ticket bigint, weight text, k int) RETURNS TABLE (rank int, key float8)
    AS 'MODULE_PATHNAME' LANGUAGE C ROWS 10;
COMMENT ON FUNCTION livesample_bid(regclass, bigint, text, int) IS 'internal: a step of sample_weighted_rows';

CREATE FUNCTION livesample_keys(tbl regclass, ticket bigint, bound float8) RETURNS TABLE (rank int, key float8)
    AS 'MODULE_PATHNAME' LANGUAGE C;
COMMENT ON FUNCTION livesample_keys(regclass, bigint, float8) IS 'internal: a step of sample_weighted_rows';

CREATE FUNCTION livesample_winners(rowtype anyelement, ticket bigint, n int) RETURNS SETOF anyelement
    AS 'MODULE_PATHNAME' LANGUAGE C;
COMMENT ON FUNCTION livesample_winners(anyelement, bigint, int) IS 'internal: a step of sample_weighted_rows';

-- What the triggers on sampled tables call. Dumps name these, so they stay as they are.

CREATE FUNCTION livesample_inserted(oid, tid) RETURNS bool
    AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
COMMENT ON FUNCTION livesample_inserted(oid, tid) IS 'internal: captures an insert';

CREATE FUNCTION livesample_updated(oid, tid, xid, tid) RETURNS bool
    AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
COMMENT ON FUNCTION livesample_updated(oid, tid, xid, tid) IS 'internal: captures an update';

CREATE FUNCTION livesample_deleted(oid, tid, xid) RETURNS bool
    AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
COMMENT ON FUNCTION livesample_deleted(oid, tid, xid) IS 'internal: captures a delete';

CREATE FUNCTION livesample_trigger() RETURNS trigger
    AS 'MODULE_PATHNAME' LANGUAGE C;
COMMENT ON FUNCTION livesample_trigger() IS 'internal: marks a table as sampled, and captures TRUNCATE';

CREATE FUNCTION livesample_size(size int) RETURNS int
    AS 'int4up' LANGUAGE internal IMMUTABLE STRICT;
COMMENT ON FUNCTION livesample_size(int) IS 'internal: marks a materialized view or foreign table as sampled';

CREATE FUNCTION livesample_inherited_size(size int) RETURNS int
    AS 'int4up' LANGUAGE internal IMMUTABLE STRICT;
COMMENT ON FUNCTION livesample_inherited_size(int) IS 'internal: marks a foreign table as sampled because its parent is';

CREATE FUNCTION livesample_sketched("any") RETURNS int
    AS 'pg_num_nulls' LANGUAGE internal IMMUTABLE;
COMMENT ON FUNCTION livesample_sketched("any") IS 'internal: marks a column as sketched';

-- Writers need these even where default privileges keep new functions from PUBLIC.
GRANT EXECUTE ON FUNCTION livesample_inserted(oid, tid), livesample_updated(oid, tid, xid, tid),
    livesample_deleted(oid, tid, xid), livesample_trigger(), livesample_size(int), livesample_sketched("any"),
    livesample_inherited_size(int), livesample_status() TO PUBLIC;
