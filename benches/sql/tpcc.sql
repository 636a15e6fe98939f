-- Tables and transactions in the style of TPC-C, a tenth of the size: 8 warehouses of 10 districts of 300 customers, and
-- 10,000 items. Districts are numbered through, from 0.
CREATE TABLE warehouse (w int PRIMARY KEY, tax numeric, ytd numeric);
CREATE TABLE district (d int PRIMARY KEY, tax numeric, ytd numeric, next_order int);
CREATE TABLE customer (d int, c int, name text, discount numeric, balance numeric, notes text, PRIMARY KEY (d, c));
CREATE TABLE history (d int, c int, paid timestamptz, amount numeric);
CREATE TABLE item (i int PRIMARY KEY, name text, price numeric);
CREATE TABLE stock (w int, i int, quantity int, ytd int, notes text, PRIMARY KEY (w, i));
CREATE TABLE orders (d int, o int, c int, entered timestamptz, carrier int, PRIMARY KEY (d, o));
CREATE TABLE new_order (d int, o int, PRIMARY KEY (d, o));
CREATE TABLE order_line (d int, o int, line int, i int, amount numeric, delivered timestamptz, PRIMARY KEY (d, o, line));
CREATE INDEX ON orders (d, c, o);

INSERT INTO warehouse SELECT w, 0.1, 0 FROM generate_series(0, 7) w;
INSERT INTO district SELECT d, 0.1, 0, 301 FROM generate_series(0, 79) d;
INSERT INTO customer SELECT d, c, md5(c::text), 0.05, 0, repeat('x', 300) FROM district, generate_series(1, 300) c;
INSERT INTO item SELECT i, md5(i::text), 1 + i % 100 FROM generate_series(1, 10000) i;
INSERT INTO stock SELECT w, i, 10 + i % 90, 0, repeat('x', 250) FROM warehouse, item;
INSERT INTO orders SELECT d, c, c, now(), CASE WHEN c <= 210 THEN 1 END FROM customer;
INSERT INTO new_order SELECT d, o FROM orders WHERE carrier IS NULL;
INSERT INTO order_line SELECT d, o, line, 1 + (d * 131 + o * 31 + line) % 10000, 5 FROM orders, generate_series(1, 10) line;

CREATE PROCEDURE place_order(my_d int, my_c int) LANGUAGE plpgsql AS $$
DECLARE
    my_o int;
    my_i int;
    my_line int := 0;
    rate numeric;
    cost numeric;
BEGIN
    SELECT (1 + tax) * (1 - discount) INTO rate FROM warehouse, customer WHERE w = my_d / 10 AND d = my_d AND c = my_c;
    UPDATE district SET next_order = next_order + 1 WHERE d = my_d RETURNING next_order - 1 INTO my_o;
    INSERT INTO orders VALUES (my_d, my_o, my_c, now());
    INSERT INTO new_order VALUES (my_d, my_o);
    -- In order, so that two orders cannot deadlock.
    FOR my_i IN SELECT 1 + floor(random() * 10000) FROM generate_series(1, 5 + my_o % 11) ORDER BY 1 LOOP
        my_line := my_line + 1;
        SELECT price * rate INTO cost FROM item WHERE i = my_i;
        UPDATE stock SET quantity = quantity + CASE WHEN quantity < 15 THEN 86 ELSE -5 END, ytd = ytd + 5
            WHERE w = my_d / 10 AND i = my_i;
        INSERT INTO order_line VALUES (my_d, my_o, my_line, my_i, 5 * cost);
    END LOOP;
END $$;

CREATE PROCEDURE pay(my_d int, my_c int) LANGUAGE plpgsql AS $$
BEGIN
    UPDATE warehouse SET ytd = ytd + 50 WHERE w = my_d / 10;
    UPDATE district SET ytd = ytd + 50 WHERE d = my_d;
    UPDATE customer SET balance = balance - 50 WHERE d = my_d AND c = my_c;
    INSERT INTO history VALUES (my_d, my_c, now(), 50);
END $$;

CREATE PROCEDURE order_status(my_d int, my_c int) LANGUAGE plpgsql AS $$
BEGIN
    PERFORM name, balance FROM customer WHERE d = my_d AND c = my_c;
    PERFORM * FROM order_line WHERE d = my_d AND o = (SELECT max(o) FROM orders WHERE d = my_d AND c = my_c);
END $$;

CREATE PROCEDURE deliver(any_d int, my_carrier int) LANGUAGE plpgsql AS $$
DECLARE
    my_o int;
    my_c int;
    total numeric;
BEGIN
    FOR my_d IN any_d / 10 * 10 .. any_d / 10 * 10 + 9 LOOP
        DELETE FROM new_order WHERE d = my_d AND o = (SELECT min(o) FROM new_order WHERE d = my_d) RETURNING o INTO my_o;
        CONTINUE WHEN my_o IS NULL;
        UPDATE orders SET carrier = my_carrier WHERE d = my_d AND o = my_o RETURNING c INTO my_c;
        WITH lines AS (UPDATE order_line SET delivered = now() WHERE d = my_d AND o = my_o RETURNING amount)
            SELECT sum(amount) INTO total FROM lines;
        UPDATE customer SET balance = balance + total WHERE d = my_d AND c = my_c;
    END LOOP;
END $$;

CREATE PROCEDURE stock_level(my_d int, seed int) LANGUAGE plpgsql AS $$
DECLARE
    latest int := (SELECT next_order FROM district WHERE d = my_d);
BEGIN
    PERFORM count(DISTINCT i) FROM order_line JOIN stock USING (i)
        WHERE d = my_d AND o >= latest - 20 AND w = my_d / 10 AND quantity < 10 + seed % 11;
END $$;
