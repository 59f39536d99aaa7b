SET synchronous_commit = on
SET jit = off
SET max_parallel_workers_per_gather = 0
CREATE EXTENSION pg_trgm
CREATE TYPE job_state AS ENUM ('waiting', 'running', 'done')
CREATE FUNCTION folded(text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN lower($1); END'
CREATE TABLE people (id int PRIMARY KEY, shop_id int NOT NULL, email varchar(200) NOT NULL, "Phone" text, name text NOT NULL, left_at timestamptz, notes text)
INSERT INTO people SELECT n, n % 200, 'Person' || n || '@example.com', '+1' || n * 7, md5(n::text), CASE WHEN n % 50 = 0 THEN timestamptz '2025-01-01Z' END, repeat('x', 100) FROM generate_series(1, 15000) n
CREATE TABLE orders (id int PRIMARY KEY, shop_id int NOT NULL, person_id int NOT NULL, status varchar(20) NOT NULL, urgency int NOT NULL, total int NOT NULL, paid int NOT NULL, made timestamptz NOT NULL, due timestamp, archived bool NOT NULL, notes text)
INSERT INTO orders SELECT n, CASE WHEN n % 3 = 0 THEN 1 ELSE 2 + n % 199 END, 1 + n * 7 % 15000, CASE WHEN n % 47 = 0 THEN 'open' WHEN n % 53 = 0 THEN 'held' ELSE 'shipped' END, n % 5, n % 997, n % 997 - (n % 1999 = 0)::int, timestamptz '2025-01-01Z' + n * 7919 % 40000 * interval '10 minutes', timestamp '2025-01-01' + n * 31 % 40000 * interval '1 hour', n % 41 = 0, repeat('x', 150) FROM generate_series(1, 40000) n
CREATE INDEX ON orders (shop_id)
CREATE TABLE lines (id int PRIMARY KEY, order_id int NOT NULL, product_id int NOT NULL, amount int NOT NULL, notes text)
INSERT INTO lines SELECT n, 1 + n * 13 % 40000, n % 1009, n % 7, repeat('x', 60) FROM generate_series(1, 60000) n
CREATE INDEX ON lines (product_id, amount)
CREATE TABLE jobs (id int PRIMARY KEY, queue text NOT NULL, state job_state NOT NULL, priority int NOT NULL, run_at timestamptz NOT NULL, finished_at timestamptz, tries int NOT NULL, payload json)
INSERT INTO jobs SELECT n, 'queue' || n % 3, CASE WHEN n > 19700 THEN 'waiting' ELSE 'done' END::job_state, n % 10, timestamptz '2025-01-01Z' + n * interval '1 minute', CASE WHEN n <= 19700 THEN timestamptz '2025-06-01Z' END, n % 4, json_build_object('text', repeat('x', 100)) FROM generate_series(1, 20000) n
CREATE TABLE pages (id int PRIMARY KEY, doc jsonb NOT NULL, tags text[] NOT NULL, body text NOT NULL, shown tstzrange NOT NULL, deleted_at timestamptz)
INSERT INTO pages SELECT n, jsonb_build_object('sku', 's' || n, 'size', n % 2000, 'k' || n % 900, true), ARRAY['t' || n % 1500], 'word' || n % 3000 || ' text', tstzrange(timestamptz '2025-01-01Z' + n * interval '1 hour', timestamptz '2025-01-02Z' + n * interval '1 hour'), NULL FROM generate_series(1, 10000) n
CREATE TABLE events (at date NOT NULL, person_id int NOT NULL, kind int NOT NULL, notes text) PARTITION BY RANGE (at)
CREATE TABLE events_early PARTITION OF events FOR VALUES FROM (MINVALUE) TO ('2025-07-01')
CREATE TABLE events_late PARTITION OF events DEFAULT
INSERT INTO events SELECT date '2025-01-01' + n % 365, n * 11 % 3000, n % 9, repeat('x', 100) FROM generate_series(1, 30000) n
VACUUM ANALYZE
