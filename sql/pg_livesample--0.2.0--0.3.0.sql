\echo Use "ALTER EXTENSION pg_livesample UPDATE TO '0.3.0'" to load this file. \quit

-- Seals the WHEN clauses of the triggers that earlier releases made, so that no other trigger can capture a row.

CREATE FUNCTION livesample_convert() RETURNS void AS 'MODULE_PATHNAME' LANGUAGE C;
SELECT livesample_convert();
DROP FUNCTION livesample_convert();

-- What the extension itself calls, here and on shards, in place of the functions that take any type. Creating a function
-- needs USAGE on its arguments' types, and calling it does not. So no one else's overload can match as well as these.

CREATE TYPE livesample_exact AS ENUM ();
COMMENT ON TYPE livesample_exact IS 'internal: keeps a function from being overloaded';
REVOKE USAGE ON TYPE livesample_exact FROM PUBLIC;

CREATE FUNCTION livesample_exact_rows(rowtype anyelement, livesample_exact, livesample_exact) RETURNS SETOF anyelement
    AS 'MODULE_PATHNAME', 'sample_rows' LANGUAGE C ROWS 4096;
COMMENT ON FUNCTION livesample_exact_rows(anyelement, livesample_exact, livesample_exact) IS
    'internal: the same as sample_rows';

CREATE FUNCTION livesample_exact_winners(rowtype anyelement, ticket bigint, n int, livesample_exact, livesample_exact)
    RETURNS SETOF anyelement
    AS 'MODULE_PATHNAME', 'livesample_winners' LANGUAGE C;
COMMENT ON FUNCTION livesample_exact_winners(anyelement, bigint, int, livesample_exact, livesample_exact) IS
    'internal: the same as livesample_winners';

CREATE FUNCTION livesample_exact_summary_add(internal, anyelement, float8, livesample_exact, livesample_exact)
    RETURNS internal
    AS 'MODULE_PATHNAME', 'livesample_summary_add' LANGUAGE C PARALLEL SAFE;
COMMENT ON FUNCTION livesample_exact_summary_add(internal, anyelement, float8, livesample_exact, livesample_exact) IS
    'internal: a step of livesample_exact_summary';

CREATE AGGREGATE livesample_exact_summary(value anyelement, max_error float8, livesample_exact, livesample_exact) (
    STYPE = internal, SFUNC = livesample_exact_summary_add, COMBINEFUNC = livesample_summary_combine,
    SERIALFUNC = livesample_summary_serialize, DESERIALFUNC = livesample_summary_deserialize,
    FINALFUNC = livesample_summary_finish, PARALLEL = SAFE
);
COMMENT ON AGGREGATE livesample_exact_summary(anyelement, float8, livesample_exact, livesample_exact) IS
    'internal: the same as livesample_summary';

-- Default privileges must not break what worked before. These give only rows that the caller may SELECT.

GRANT EXECUTE ON FUNCTION livesample_exact_rows(anyelement, livesample_exact, livesample_exact),
    livesample_exact_winners(anyelement, bigint, int, livesample_exact, livesample_exact),
    livesample_exact_summary(anyelement, float8, livesample_exact, livesample_exact) TO PUBLIC;

-- Approximate answers with values for $1, $2 and so on. A call that gives none could mean either function, were the query not a
-- varchar here: text is the preferred type. An array as the second argument would make an untyped max_error ambiguous.

CREATE FUNCTION sample_estimate(
    query varchar, max_error float8 DEFAULT 0.01, confidence float8 DEFAULT 0.95, time_limit interval DEFAULT '1 s',
    params text[] DEFAULT NULL
) RETURNS TABLE (grp jsonb, aggregate text, estimate float8, low float8, high float8, samples bigint, converged bool)
    AS 'MODULE_PATHNAME' LANGUAGE C ROWS 10;
COMMENT ON FUNCTION sample_estimate(varchar, float8, float8, interval, text[]) IS
    'the same as sample_estimate(text, ...), with values for $1, $2 and so on';

CREATE FUNCTION sample_query(
    query varchar, max_error float8 DEFAULT 0.01, confidence float8 DEFAULT 0.95, time_limit interval DEFAULT '1 s',
    params text[] DEFAULT NULL
) RETURNS SETOF record
    AS 'MODULE_PATHNAME' LANGUAGE C ROWS 10;
COMMENT ON FUNCTION sample_query(varchar, float8, float8, interval, text[]) IS
    'the same as sample_query(text, ...), with values for $1, $2 and so on';

-- The history of each statement, and what it all comes to. The view keeps its identity, as users' own may be built on it.

CREATE FUNCTION livesample_history() RETURNS TABLE (
    userid oid, dbid oid, queryid bigint, plans bigint, changed bigint, mean_factor float8, max_factor float8,
    sample_time float8, runs_with bigint, mean_time_with float8, runs_without bigint, mean_time_without float8,
    gain_low float8, gain_high float8, suspended_until timestamptz, query text, textid bigint, changed_plans bigint,
    stock_runs bigint, stock_time float8, changed_runs bigint, changed_time float8, saved_measured float8,
    saved_inferred float8, cures bigint, vetoes bigint, verdict text, reason text, verdict_at timestamptz
)
    AS 'MODULE_PATHNAME', 'livesample_statements' LANGUAGE C;
COMMENT ON FUNCTION livesample_history() IS 'internal: the rows of sample_statements';
GRANT EXECUTE ON FUNCTION livesample_history() TO PUBLIC;
COMMENT ON FUNCTION livesample_statements() IS 'internal: the first columns of sample_statements';

CREATE OR REPLACE VIEW sample_statements AS SELECT * FROM livesample_history();
COMMENT ON VIEW sample_statements IS 'each statement''s plans, runs and verdicts, and the results of the trial';

CREATE FUNCTION sample_statements_reset(dbid oid) RETURNS void AS 'MODULE_PATHNAME', 'livesample_reset_database' LANGUAGE C;
COMMENT ON FUNCTION sample_statements_reset(oid) IS 'removes one database from sample_statements and sample_savings';
REVOKE EXECUTE ON FUNCTION sample_statements_reset(oid) FROM PUBLIC;

CREATE FUNCTION livesample_savings() RETURNS TABLE (
    dbid oid, net_saved float8, saved_measured float8, saved_inferred float8, lost_measured float8, lost_inferred float8,
    check_time float8, since timestamptz
)
    AS 'MODULE_PATHNAME' LANGUAGE C ROWS 10;
COMMENT ON FUNCTION livesample_savings() IS 'internal: the rows of sample_savings';
REVOKE EXECUTE ON FUNCTION livesample_savings() FROM PUBLIC;
GRANT EXECUTE ON FUNCTION livesample_savings() TO pg_read_all_stats;

CREATE VIEW sample_savings AS
SELECT d.datname, s.* FROM livesample_savings() s JOIN pg_catalog.pg_database d ON d.oid OPERATOR(pg_catalog.=) s.dbid;
COMMENT ON VIEW sample_savings IS 'for each database, the time that changed plans have saved and lost, and that checks have taken';
GRANT SELECT ON sample_savings TO pg_read_all_stats;
