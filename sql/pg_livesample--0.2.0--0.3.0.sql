\echo Use "ALTER EXTENSION pg_livesample UPDATE TO '0.3.0'" to load this file. \quit

-- Seals the WHEN clauses of the triggers that earlier releases made, so that no other trigger can capture a row.

CREATE FUNCTION livesample_convert() RETURNS void AS 'MODULE_PATHNAME' LANGUAGE C;
SELECT livesample_convert();
DROP FUNCTION livesample_convert();
