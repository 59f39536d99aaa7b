-- modelled on: subsquid/squid-sdk#550
-- about: the NOT IN list is too big to hash in work_mem, so a repair that deletes nothing rescans it for every checkpoint
-- setup
CREATE SCHEMA indexer;
CREATE TABLE indexer.checkpoint (level int PRIMARY KEY, digest text NOT NULL);
CREATE TABLE indexer.undo_log (checkpoint_level int NOT NULL, pos int NOT NULL, change jsonb NOT NULL, PRIMARY KEY (checkpoint_level, pos));
INSERT INTO indexer.checkpoint SELECT n, md5(n::text) FROM generate_series(1, 40) n;
INSERT INTO indexer.undo_log SELECT 1 + n / 8000, n % 8000, '{"op": "put"}' FROM generate_series(0, 319999) n;
VACUUM ANALYZE indexer.checkpoint, indexer.undo_log;
-- query
DELETE FROM "indexer".checkpoint WHERE level NOT IN (SELECT checkpoint_level FROM "indexer".undo_log);
-- remedy
-- The cure was a rewrite to NOT EXISTS.
-- rewrite: DELETE FROM "indexer".checkpoint c WHERE NOT EXISTS (SELECT 1 FROM "indexer".undo_log u WHERE u.checkpoint_level = c.level);
