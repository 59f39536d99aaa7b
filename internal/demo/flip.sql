-- A plan that flips. A seller's archive is imported, which makes the seller look common. The planner
-- then expects to fill the page soon by walking the primary key backwards, and reads the whole table.
-- setup
CREATE TABLE tickets (id int PRIMARY KEY, seller_id int NOT NULL, status int NOT NULL, subject text NOT NULL) WITH (autovacuum_enabled = off);
INSERT INTO tickets SELECT n, 1 + (n::bigint * 7919) % 2999, n % 4, md5(n::text) FROM generate_series(1, 200000) n;
CREATE INDEX ON tickets (seller_id, status);
ANALYZE tickets;
-- query
SELECT * FROM tickets WHERE seller_id = 77 AND status IN (0, 1, 2) ORDER BY id DESC LIMIT 100;
-- flip
INSERT INTO tickets SELECT n, 77, 9, 'archived' FROM generate_series(200001, 230000) n;
ANALYZE tickets;
-- repair
DELETE FROM tickets WHERE status = 9;
ANALYZE tickets;
