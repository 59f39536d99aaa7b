-- modelled on: HeliosSoftware/hfs#281
-- about: a parameter and a code that are each common but rare together are overestimated, so a keyset page walks all documents in date order probing EXISTS
-- setup
CREATE TABLE docs (tenant text, kind text, id text COLLATE "C", changed timestamptz, dropped bool, body jsonb, PRIMARY KEY (tenant, kind, id));
CREATE TABLE terms (tenant text, kind text, doc_id text COLLATE "C", param text, code text);
INSERT INTO docs SELECT 't', 'Lab', 'd' || n, timestamptz '2025-01-01 00:00+00' + n * interval '1 min', false, '{}' FROM generate_series(1, 60000) n;
INSERT INTO terms SELECT 't', 'Lab', 'd' || n, 'status', 'final' FROM generate_series(1, 60000) n UNION ALL SELECT 't', 'Lab', 'd' || n, 'code', CASE WHEN n % 9000 = 0 THEN 'final' ELSE 'c' || n % 20 END FROM generate_series(1, 60000) n;
CREATE INDEX ON docs (tenant, kind, changed DESC, id DESC);
CREATE INDEX ON terms (doc_id);
CREATE INDEX ON terms (param, code);
ANALYZE docs, terms;
-- query
SELECT id, body, changed FROM docs r WHERE tenant = 't' AND kind = 'Lab' AND dropped = FALSE AND (changed, id) < ('2025-02-10 00:00+00', 'd57600') AND EXISTS (SELECT 1 FROM terms s WHERE s.tenant = r.tenant AND s.kind = r.kind AND s.doc_id = r.id AND s.param = 'code' AND s.code = 'final') ORDER BY changed DESC, id DESC LIMIT 21;
-- remedy
CREATE STATISTICS terms_pair (mcv) ON param, code FROM terms;
ANALYZE terms;
