-- modelled on: authzed/spicedb#3306
-- about: a batched soft delete finds its rows again by their whole key through the by-holder index, where one holder has thousands of grants and the average holder one
-- setup
CREATE TABLE grants (realm text NOT NULL, item text NOT NULL, verb text NOT NULL, holder_realm text NOT NULL, holder text NOT NULL, born bigint NOT NULL, died bigint NOT NULL DEFAULT 9223372036854775807);
INSERT INTO grants SELECT 'folder', md5(n::text) || md5((-n)::text), 'read', 'person', 'p' || n, n FROM generate_series(1, 120000) n;
INSERT INTO grants SELECT 'sheet', md5(n::text) || md5((-n)::text), 'read', 'person', 'everyone', n FROM generate_series(1, 8000) n;
ALTER TABLE grants ADD PRIMARY KEY (realm, item, verb, holder_realm, holder, born, died);
CREATE INDEX grants_by_holder ON grants (holder, holder_realm, realm, verb);
VACUUM ANALYZE grants;
-- query
WITH chosen AS (SELECT realm, item, verb, holder_realm, holder, born FROM grants WHERE realm = 'sheet' AND verb = 'read' AND died = 9223372036854775807 LIMIT 200) UPDATE grants SET died = 500000 WHERE (realm, item, verb, holder_realm, holder, born) IN (SELECT * FROM chosen);
-- remedy
-- The cure was a rewrite: find the rows again by ctid.
-- rewrite: WITH chosen AS (SELECT ctid FROM grants WHERE realm = 'sheet' AND verb = 'read' AND died = 9223372036854775807 LIMIT 200) UPDATE grants SET died = 500000 WHERE ctid = ANY (ARRAY(SELECT ctid FROM chosen));
