-- TPC-DS's primary keys, and indexes on the foreign keys that its queries follow most.
DO $$
DECLARE
    name text;
    key text;
BEGIN
    -- A dimension's key is its first column.
    FOR name, key IN
        SELECT table_name, column_name FROM information_schema.columns
        WHERE table_schema = 'public' AND ordinal_position = 1 AND table_name !~ '_sales|_returns|inventory'
    LOOP
        EXECUTE format('ALTER TABLE %I ADD PRIMARY KEY (%I)', name, key);
    END LOOP;
END $$;
ALTER TABLE store_sales ADD PRIMARY KEY (ss_item_sk, ss_ticket_number);
ALTER TABLE store_returns ADD PRIMARY KEY (sr_item_sk, sr_ticket_number);
ALTER TABLE catalog_sales ADD PRIMARY KEY (cs_item_sk, cs_order_number);
ALTER TABLE catalog_returns ADD PRIMARY KEY (cr_item_sk, cr_order_number);
ALTER TABLE web_sales ADD PRIMARY KEY (ws_item_sk, ws_order_number);
ALTER TABLE web_returns ADD PRIMARY KEY (wr_item_sk, wr_order_number);
ALTER TABLE inventory ADD PRIMARY KEY (inv_date_sk, inv_item_sk, inv_warehouse_sk);
CREATE INDEX ON store_sales (ss_sold_date_sk);
CREATE INDEX ON store_sales (ss_customer_sk);
CREATE INDEX ON store_returns (sr_returned_date_sk);
CREATE INDEX ON store_returns (sr_customer_sk);
CREATE INDEX ON catalog_sales (cs_sold_date_sk);
CREATE INDEX ON catalog_sales (cs_bill_customer_sk);
CREATE INDEX ON catalog_sales (cs_ship_customer_sk);
CREATE INDEX ON catalog_sales (cs_order_number);
CREATE INDEX ON catalog_returns (cr_returned_date_sk);
CREATE INDEX ON catalog_returns (cr_order_number);
CREATE INDEX ON web_sales (ws_sold_date_sk);
CREATE INDEX ON web_sales (ws_bill_customer_sk);
CREATE INDEX ON web_sales (ws_order_number);
CREATE INDEX ON web_returns (wr_returned_date_sk);
CREATE INDEX ON web_returns (wr_order_number);
CREATE INDEX ON inventory (inv_item_sk);
CREATE INDEX ON customer (c_current_addr_sk);
CREATE INDEX ON customer (c_current_cdemo_sk);
