-- modelled on: hapifhir/hapi-fhir#8308
-- about: a tag is named through its lookup table, so the commonest tag is estimated like an average one and drives a nested loop of index probes
-- setup
CREATE TABLE rec_main (rec_id bigint PRIMARY KEY, rec_type varchar(40) NOT NULL, deleted_at timestamp);
CREATE TABLE rec_token (rec_id bigint NOT NULL, hash_value bigint NOT NULL);
CREATE TABLE rec_mark (rec_id bigint NOT NULL, mark_id bigint NOT NULL);
CREATE TABLE mark_def (mark_id bigint PRIMARY KEY, mark_system varchar(200), mark_code varchar(200));
INSERT INTO mark_def SELECT n, 'urn:marks', CASE n WHEN 1 THEN 'MASTER' ELSE 'code' || n END FROM generate_series(1, 5000) n;
INSERT INTO rec_main SELECT n, 'Client', NULL FROM generate_series(1, 150000) n;
INSERT INTO rec_token SELECT n, CASE WHEN n % 199 = 0 THEN 770077 ELSE 1000000 + n END FROM generate_series(1, 150000) n;
INSERT INTO rec_mark SELECT n, CASE WHEN n % 10 = 0 THEN 2 + (n / 10) % 4999 ELSE 1 END FROM generate_series(1, 150000) n;
CREATE INDEX ON rec_token (hash_value);
CREATE INDEX ON rec_token (rec_id);
CREATE INDEX ON rec_mark (mark_id, rec_id);
CREATE UNIQUE INDEX ON mark_def (mark_system, mark_code);
VACUUM ANALYZE rec_main, rec_token, rec_mark, mark_def;
-- query
SELECT t1.REC_ID FROM rec_main t1 INNER JOIN rec_token t0 ON (t1.REC_ID = t0.REC_ID) INNER JOIN rec_mark t2 ON (t1.REC_ID = t2.REC_ID) INNER JOIN mark_def t3 ON (t2.MARK_ID = t3.MARK_ID) WHERE ((t0.HASH_VALUE = 770077) AND (t1.REC_TYPE = 'Client') AND (t1.DELETED_AT IS NULL) AND ((t3.MARK_SYSTEM = 'urn:marks') AND (t3.MARK_CODE = 'MASTER'))) FETCH FIRST 2001 ROWS ONLY;
-- remedy
-- Look the tag's id up first, and put it in the query.
-- rewrite: SELECT t1.REC_ID FROM rec_main t1 INNER JOIN rec_token t0 ON (t1.REC_ID = t0.REC_ID) INNER JOIN rec_mark t2 ON (t1.REC_ID = t2.REC_ID) WHERE t0.HASH_VALUE = 770077 AND t1.REC_TYPE = 'Client' AND t1.DELETED_AT IS NULL AND t2.MARK_ID = 1 FETCH FIRST 2001 ROWS ONLY;
