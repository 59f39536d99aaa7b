-- modelled on: osm2pgsql-dev/osm2pgsql#2056
-- about: an array overlap join is guessed to keep a fixed share of all pairs, so INSERT ... SELECT ... ON CONFLICT expects 24,000 touched lines, gets 75, and scans a large table for them (in the report the scanned table is the one with the arrays)
-- setup
CREATE TABLE lines (id bigint PRIMARY KEY, points bigint[] NOT NULL);
CREATE TABLE moved (id bigint);
CREATE TABLE dirty_routes (id bigint PRIMARY KEY);
INSERT INTO lines SELECT n, ARRAY[n * 4, n * 4 + 1, n * 4 + 2, n * 4 + 3, n * 4 + 4] FROM generate_series(1, 40000) n;
CREATE INDEX ON lines USING gin (points);
INSERT INTO moved SELECT n * 2503 FROM generate_series(1, 60) n;
CREATE TABLE memberships AS SELECT n::bigint AS route_id, (1 + n % 40000)::bigint AS line_id, 'outer'::text AS role FROM generate_series(1, 400000) n;
CREATE INDEX ON memberships (line_id);
ANALYZE lines, moved, memberships;
-- query
WITH batches AS (SELECT array_agg(id) AS ids, id >> 5 AS bucket FROM moved GROUP BY id >> 5) INSERT INTO dirty_routes SELECT m.route_id FROM memberships m WHERE lower(m.role) <> 'label' AND m.line_id IN (SELECT l.id FROM lines l, batches b WHERE l.points && b.ids) ON CONFLICT DO NOTHING;
-- remedy
SET enable_hashjoin = off;
SET enable_mergejoin = off;
