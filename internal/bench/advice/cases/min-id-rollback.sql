-- modelled on: IntersectMBO/cardano-db-sync#2084
-- about: the first id at or after a recent batch is sought along the primary key, as if the matches were spread evenly; they are all at its far end (the report's slow query was ORDER BY id LIMIT 1 and it proposed min(), which gets the same bad plan here)
-- setup
CREATE TABLE posting (id bigint PRIMARY KEY, batch_id bigint NOT NULL, fee numeric NOT NULL, memo text);
INSERT INTO posting SELECT n, n / 20, n % 977, repeat('m', 300) FROM generate_series(1, 400000) n;
CREATE INDEX idx_posting_batch_id ON posting (batch_id);
VACUUM ANALYZE posting;
-- query
SELECT MIN("posting"."id") FROM "posting" WHERE "posting"."batch_id" >= 19800;
-- remedy
-- This cure is not the report's: hide the column from the min/max shortcut.
-- rewrite: SELECT MIN("posting"."id" + 0) FROM "posting" WHERE "posting"."batch_id" >= 19800;
