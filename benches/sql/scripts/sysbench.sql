-- Each client keeps to its own rows, so that none can deadlock.
\set id random(0, 1500) * 64 + :client_id + 1
BEGIN;
SELECT note FROM items WHERE id = :id + 97;
SELECT note FROM items WHERE id = :id + 194;
SELECT note FROM items WHERE id = :id + 291;
SELECT note FROM items WHERE id = :id + 388;
SELECT note FROM items WHERE id = :id + 485;
SELECT note FROM items WHERE id = :id + 582;
SELECT note FROM items WHERE id = :id + 679;
SELECT note FROM items WHERE id = :id + 776;
SELECT note FROM items WHERE id = :id + 873;
SELECT note FROM items WHERE id = :id + 970;
SELECT note FROM items WHERE id BETWEEN :id AND :id + 99;
SELECT sum(rank) FROM items WHERE id BETWEEN :id + 100 AND :id + 199;
SELECT note FROM items WHERE id BETWEEN :id + 200 AND :id + 299 ORDER BY note;
SELECT DISTINCT note FROM items WHERE id BETWEEN :id + 300 AND :id + 399 ORDER BY note;
UPDATE items SET rank = rank + 1 WHERE id = :id + 640;
UPDATE items SET note = reverse(note) WHERE id = :id + 1280;
DELETE FROM items WHERE id = :id;
INSERT INTO items VALUES (:id, :id / 2, repeat(md5(CAST(:id AS text)), 3), 'put back');
COMMIT;
