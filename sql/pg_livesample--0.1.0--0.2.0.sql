\echo Use "ALTER EXTENSION pg_livesample UPDATE TO '0.2.0'" to load this file. \quit

-- Reading and writing a sampled table runs these, so they must be open to everyone, whatever was revoked under 0.1.0.
GRANT EXECUTE ON FUNCTION livesample_inserted(oid, tid), livesample_updated(oid, tid, xid, tid),
    livesample_deleted(oid, tid, xid), livesample_trigger(), livesample_size(int), livesample_sketched("any"),
    livesample_inherited_size(int) TO PUBLIC;
