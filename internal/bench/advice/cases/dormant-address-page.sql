-- modelled on: blockscout/blockscout#3012
-- about: the newest transfers from or to an address are sought by walking back through all blocks, and this address was busy only long ago
-- setup
CREATE TABLE blocks (id int PRIMARY KEY, mined timestamptz NOT NULL);
CREATE TABLE transfers (id int PRIMARY KEY, block_id int NOT NULL, sender int NOT NULL, receiver int NOT NULL, amount numeric NOT NULL);
INSERT INTO blocks SELECT n, timestamptz '2023-01-01 00:00+00' + n * interval '12 s' FROM generate_series(0, 15000) n;
INSERT INTO transfers SELECT n, n / 20, CASE WHEN n < 9000 AND n % 4 = 0 THEN 0 ELSE 1 + (n * 31) % 20011 END, 1 + (n * 57) % 19997, n % 1000 FROM generate_series(1, 300000) n;
CREATE INDEX ON transfers (block_id);
CREATE INDEX ON transfers (sender);
CREATE INDEX ON transfers (receiver);
VACUUM ANALYZE blocks, transfers;
-- query
SELECT t.id, t.amount, b.mined FROM transfers t JOIN blocks b ON b.id = t.block_id WHERE t.sender = 0 OR t.receiver = 0 ORDER BY t.block_id DESC LIMIT 20;
SELECT t.id, t.amount, b.mined FROM transfers t JOIN blocks b ON b.id = t.block_id WHERE t.sender = 500 OR t.receiver = 500 ORDER BY t.block_id DESC LIMIT 20;
-- remedy
-- The report moves the transfers into a subquery.
-- rewrite: WITH own AS MATERIALIZED (SELECT * FROM transfers WHERE sender = 0 OR receiver = 0) SELECT t.id, t.amount, b.mined FROM own t JOIN blocks b ON b.id = t.block_id ORDER BY t.block_id DESC LIMIT 20;
