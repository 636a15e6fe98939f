\set account random(1, 20000)
\set product random(1, 10000)
BEGIN;
SELECT id, email, name, seen FROM account WHERE id = :account LIMIT 21;
SELECT p.*, c.* FROM product p JOIN category c ON c.id = p.category_id WHERE p.id = :product LIMIT 21;
INSERT INTO visit VALUES (:account, 'shop', 1) ON CONFLICT (account_id, page) DO UPDATE SET hits = visit.hits + 1;
INSERT INTO basket (account_id, state, total, created) VALUES (:account, 'open', 0, now()) RETURNING id AS basket \gset
INSERT INTO basket_line (basket_id, product_id, quantity) VALUES (:basket, :product, 1), (:basket, 10001 - :product, 2) RETURNING id;
SELECT l.*, p.* FROM basket_line l JOIN product p ON p.id = l.product_id WHERE l.basket_id = :basket ORDER BY l.id;
UPDATE product SET stock = stock - 1 WHERE id = :product RETURNING stock;
UPDATE basket SET state = 'paid', total = 30 WHERE id = :basket;
UPDATE account SET seen = now() WHERE id = :account;
SELECT * FROM basket WHERE account_id = :account ORDER BY created DESC LIMIT 5;
COMMIT;
