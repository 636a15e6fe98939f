-- The thesis's contention workload (5.5): each client slides a window over its own chunk of one table.
CREATE TABLE chunks (chunk int NOT NULL, id int NOT NULL) PARTITION BY HASH (chunk);
DO $$ BEGIN
    FOR i IN 0..7 LOOP
        EXECUTE format('CREATE TABLE chunks_%s PARTITION OF chunks FOR VALUES WITH (MODULUS 8, REMAINDER %1$s)', i);
    END LOOP;
END $$;
INSERT INTO chunks SELECT chunk, id FROM generate_series(0, 63) chunk, generate_series(1, 10000) id;
CREATE INDEX ON chunks (chunk, id);

CREATE PROCEDURE slide(own int) LANGUAGE plpgsql AS $$
DECLARE
    lowest int := (SELECT min(id) FROM chunks WHERE chunk = own);
BEGIN
    FOR i IN lowest .. lowest + 63 LOOP
        DELETE FROM chunks WHERE chunk = own AND id = i;
        INSERT INTO chunks VALUES (own, i + 10000);
    END LOOP;
END $$;
