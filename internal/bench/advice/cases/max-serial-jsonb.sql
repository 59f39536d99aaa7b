-- modelled on: factcast/factcast#4972
-- about: two jsonb containments that rarely hold together are overestimated, so max() walks the primary key backwards through the whole log
-- setup
CREATE TABLE journal (serial bigint PRIMARY KEY, header jsonb NOT NULL);
INSERT INTO journal SELECT n, jsonb_build_object('ns', CASE WHEN n % 8 = 0 OR n = 41 THEN 'billing' ELSE 'users' END, 'type', CASE WHEN n % 8 = 1 THEN 'Renamed' ELSE 'Touched' END) FROM generate_series(1, 250000) n;
CREATE INDEX ON journal USING gin (header jsonb_path_ops);
ANALYZE journal;
-- query
SELECT coalesce(max(serial), 0) FROM journal WHERE (1=1 AND header @> '{"ns": "billing"}'::jsonb AND header @> '{"type": "Renamed"}'::jsonb) AND serial > 0;
-- remedy
SET enable_indexscan = off;
