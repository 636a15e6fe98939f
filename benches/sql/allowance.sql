-- Tables for queries that run quickly, but whose clauses or joins are expensive to estimate.
SELECT setseed(0.5);
CREATE EXTENSION pg_trgm;

-- Long texts. The indexes spare the executor from parsing most of them.
CREATE TABLE articles AS
SELECT id, id % 2000 AS writer, md5(id::text) || ' ' || md5((-id)::text) AS title,
       (SELECT string_agg('w' || floor(20000 * random() ^ 2), ' ') FROM generate_series(1, 120 + id % 2)) AS body
FROM generate_series(1, 6000) id;
CREATE INDEX ON articles (writer);
CREATE INDEX ON articles USING gin (to_tsvector('english', body));
CREATE INDEX ON articles USING gin (title gin_trgm_ops);

-- Thirty partitions. The keys are bigint, and the queries' lists are of int.
CREATE TABLE readings (id bigint, day int, meter bigint) PARTITION BY LIST (day);
DO $$ BEGIN
    FOR day IN 0..29 LOOP
        EXECUTE format('CREATE TABLE readings_%s PARTITION OF readings FOR VALUES IN (%1$s)', day);
    END LOOP;
END $$;
INSERT INTO readings SELECT id, id % 30, floor(50000 * random()) FROM generate_series(1, 150000) id;
CREATE INDEX ON readings (meter);

-- A star: a table of facts, with a skewed foreign key to each of eleven dimensions.
DO $$ BEGIN
    EXECUTE (SELECT format('CREATE TABLE facts AS SELECT id, %s FROM generate_series(1, 100000) id',
                           string_agg(format('1 + floor(%s * random() ^ 2)::int AS key%s', 500 * n, n), ', '))
             FROM generate_series(1, 11) n);
    FOR n IN 1..11 LOOP
        EXECUTE format('CREATE TABLE dimension%s AS SELECT id, id %% 20 AS kind FROM generate_series(1, %s) id', n, 500 * n);
        EXECUTE format('ALTER TABLE dimension%s ADD PRIMARY KEY (id)', n);
        EXECUTE format('CREATE INDEX ON facts (key%s)', n);
    END LOOP;
END $$;
