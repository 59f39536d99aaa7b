-- modelled on: internxt/drive-server-wip#1053
-- about: many files are trashed and many are old but hardly any are both, so a batched DELETE ... USING expects to fill its LIMIT at once and scans the table
-- setup
CREATE TYPE file_state AS ENUM ('EXISTS', 'TRASHED');
CREATE TABLE uploads (id int PRIMARY KEY, state file_state, updated_at timestamptz, name text);
INSERT INTO uploads SELECT n, CASE WHEN n > 240000 OR n % 30000 = 0 THEN 'TRASHED' ELSE 'EXISTS' END::file_state, CASE WHEN n > 240000 THEN now() ELSE now() - interval '400 days' END - n * interval '1 s', 'upload ' || n FROM generate_series(1, 400000) n;
CREATE INDEX ON uploads (updated_at) WHERE state = 'TRASHED';
ANALYZE uploads;
-- query
DELETE FROM uploads u USING (SELECT id FROM uploads WHERE updated_at < current_date - interval '6 months' AND state = 'TRASHED' LIMIT 100) batch WHERE u.id = batch.id RETURNING u.id;
-- remedy
SET enable_seqscan = off;
