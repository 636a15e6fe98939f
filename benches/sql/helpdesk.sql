-- A help desk. A power of random() skews each foreign key: the first 1% of the accounts have a fifth of the tickets.
SELECT setseed(0.25);

CREATE TABLE agents AS SELECT id, 'agent ' || id AS name, id % 12 AS team FROM generate_series(1, 300) id;

CREATE TABLE accounts AS
SELECT id, md5(id::text) || '@example.com' AS email, floor(4 * random() ^ 4)::int AS tier, 0 AS visits
FROM generate_series(1, 20000) id;

CREATE TABLE tickets AS
SELECT id, 1 + floor(20000 * random() ^ 3)::int AS account,
       CASE WHEN random() < 0.9 THEN 1 + floor(300 * random() ^ 2)::int END AS agent,
       CASE WHEN random() < (id / 100000.0) ^ 20 THEN 'open' WHEN random() < 0.05 THEN 'spam' ELSE 'solved' END AS status,
       floor(5 * random() ^ 3)::int AS priority, timestamp '2024-01-01' + id * interval '5 min' AS opened,
       md5(random()::text) AS subject, 0 AS views
FROM generate_series(1, 100000) id;

CREATE TABLE replies AS
SELECT id, 100000 - floor(100000 * random() ^ 2)::int AS ticket, 1 + floor(300 * random() ^ 2)::int AS agent,
       floor(600 * random() ^ 4)::int AS minutes, md5(random()::text) AS body
FROM generate_series(1, 200000) id;

ALTER TABLE agents ADD PRIMARY KEY (id);
ALTER TABLE accounts ADD PRIMARY KEY (id);
ALTER TABLE tickets ADD PRIMARY KEY (id), ADD FOREIGN KEY (account) REFERENCES accounts;
ALTER TABLE replies ADD PRIMARY KEY (id);
CREATE INDEX ON tickets (account);
CREATE INDEX ON replies (ticket);
