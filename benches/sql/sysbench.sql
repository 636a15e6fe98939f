-- A table like that of sysbench's oltp_read_write.
CREATE TABLE items (id int PRIMARY KEY, rank int NOT NULL, note char(120) NOT NULL, filler char(60) NOT NULL);
INSERT INTO items SELECT id, abs(hashint4(id) % 100000), repeat(md5(id::text), 3), md5((-id)::text) FROM generate_series(1, 100000) id;
CREATE INDEX ON items (rank);
