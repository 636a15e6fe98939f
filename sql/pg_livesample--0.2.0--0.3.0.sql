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
