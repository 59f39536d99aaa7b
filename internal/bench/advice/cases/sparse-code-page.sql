-- modelled on: HeliosSoftware/hfs#426
-- about: a page of the newest resources with some code walks all resources and probes the search table for each, and the code is common only among resources of another kind
-- setup
CREATE TABLE resources (id int PRIMARY KEY, kind text NOT NULL, changed timestamptz NOT NULL);
CREATE TABLE tokens (resource_id int NOT NULL, kind text NOT NULL, code text NOT NULL);
INSERT INTO resources SELECT n, CASE WHEN n % 4 = 0 THEN 'visit' ELSE 'result' END, timestamptz '2026-01-01 00:00+00' + n * interval '1 min' FROM generate_series(1, 100000) n;
INSERT INTO tokens SELECT id, kind, CASE WHEN kind = 'visit' OR id < 12 THEN 'routine' ELSE 'code' || id % 50 END FROM resources;
CREATE INDEX ON resources (kind, changed);
CREATE INDEX ON tokens (resource_id);
CREATE INDEX ON tokens (kind, code);
VACUUM ANALYZE resources, tokens;
-- query
SELECT r.id FROM resources r WHERE r.kind = 'result' AND EXISTS (SELECT 1 FROM tokens t WHERE t.resource_id = r.id AND t.kind = 'result' AND t.code = 'routine') ORDER BY r.changed DESC LIMIT 21;
SELECT r.id FROM resources r WHERE r.kind = 'visit' AND EXISTS (SELECT 1 FROM tokens t WHERE t.resource_id = r.id AND t.kind = 'visit' AND t.code = 'routine') ORDER BY r.changed DESC LIMIT 21;
-- remedy
CREATE INDEX ON tokens (kind, code) INCLUDE (resource_id);
CREATE STATISTICS tokens_pairs (mcv) ON kind, code FROM tokens;
ALTER STATISTICS tokens_pairs SET STATISTICS 4000;
ANALYZE tokens;
