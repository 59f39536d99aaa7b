-- modelled on: e2b-dev/infra#3393
-- about: a status missing from the statistics is estimated at one row, so UPDATE ... FROM starts from every waiting build instead of one project's tag
-- setup
CREATE TYPE build_phase AS ENUM ('waiting', 'ready', 'failed');
CREATE TABLE builds (id int PRIMARY KEY, phase build_phase NOT NULL, reason jsonb, touched timestamptz);
CREATE TABLE placements (build_id int NOT NULL, project text NOT NULL, tag text NOT NULL);
INSERT INTO builds SELECT n, CASE WHEN n % 10 = 0 THEN 'failed' ELSE 'ready' END::build_phase FROM generate_series(1, 120000) n;
INSERT INTO placements SELECT n, 'p' || n % 4001, 'default' FROM generate_series(1, 190000) n;
CREATE INDEX ON builds (phase);
CREATE INDEX ON placements (build_id);
CREATE INDEX ON placements (project, tag);
ANALYZE builds, placements;
INSERT INTO builds SELECT n, 'waiting' FROM generate_series(120001, 190000) n;
-- query
UPDATE public.builds b SET phase = 'failed', reason = jsonb_build_object('message', 'superseded'), touched = now() FROM public.placements a WHERE a.build_id = b.id AND a.project = 'p77' AND a.tag = ANY ('{default,latest}'::text[]) AND b.phase = 'waiting';
-- remedy
ANALYZE builds;
