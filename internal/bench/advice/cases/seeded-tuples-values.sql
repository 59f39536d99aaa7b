-- modelled on: valtuutus/valtuutus#248
-- about: right after a bulk seed every equality is guessed at half a percent, so a permission lookup with a VALUES list reruns its IN subquery for each candidate
-- setup
CREATE TABLE grants (object_type text, object_id text, relation text, subject_type text, subject_id text, revoked_tx bigint);
CREATE INDEX ON grants (object_type, relation);
INSERT INTO grants SELECT 'project', 'p' || n, CASE WHEN n % 2 = 0 THEN 'team' ELSE 'guest' END, 'team', 't' || n % 300 FROM generate_series(1, 1200) n;
INSERT INTO grants SELECT 'team', 't' || n % 300, 'member', 'user', 'u' || n % 997 FROM generate_series(1, 3000) n;
-- query
SELECT g.object_id, g.relation FROM grants g WHERE g.object_type = 'project' AND g.relation IN (VALUES ('team'), ('guest')) AND g.subject_type = 'team' AND g.revoked_tx IS NULL AND g.subject_id IN (SELECT m.object_id FROM grants m WHERE m.object_type = 'team' AND m.relation = 'member' AND m.subject_type = 'user' AND m.subject_id = 'u5' AND m.revoked_tx IS NULL);
-- remedy
ANALYZE grants;
