-- modelled on: timgit/pg-boss#228
-- about: name and state are taken as independent, but the waiting rows are all other queues' notices; the fetch reads the whole table to lock one of a few
-- setup
CREATE SCHEMA foreman;
CREATE TYPE foreman.stage AS ENUM ('new', 'again', 'busy', 'done', 'failed');
CREATE TABLE foreman.work (id uuid PRIMARY KEY, name text NOT NULL, priority int NOT NULL DEFAULT 0, stage foreman.stage NOT NULL, notbefore timestamptz NOT NULL, madeon timestamptz NOT NULL, startedon timestamptz, data jsonb);
INSERT INTO foreman.work SELECT lpad(to_hex(n), 32, '0')::uuid, CASE WHEN n % 4 = 0 THEN 'notice:' ELSE '' END || CASE WHEN n % 11 = 0 THEN 'mail' ELSE 'resize' END, 0, CASE WHEN n % 4 = 0 OR n > 399940 THEN 'new' ELSE 'done' END::foreman.stage, now() - (400001 - n) * interval '1 second', now() - (400001 - n) * interval '1 second', NULL, jsonb_build_object('source', repeat('upload ', 45)) FROM generate_series(1, 400000) n;
CREATE INDEX work_name ON foreman.work (name text_pattern_ops);
VACUUM ANALYZE foreman.work;
-- query
WITH next_one AS (SELECT id FROM foreman.work WHERE name LIKE 'resize' AND notBefore < now() AND stage < 'busy' ORDER BY priority desc, madeOn, id LIMIT 1 FOR UPDATE SKIP LOCKED) UPDATE foreman.work w SET startedOn = now() FROM next_one WHERE w.id = next_one.id RETURNING w.id, name, data;
-- remedy
CREATE INDEX ON foreman.work (name, priority DESC, madeon, id) WHERE stage < 'busy';
