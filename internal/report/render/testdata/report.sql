-- pgfeedback report, 2026-01-31 12:00:00 UTC. The plan of 1 query has changed for the worse. The
-- planner misestimates 4 of 40 queries, and probably 1 more. Another 4 are slow for different
-- reasons. Checked 85% of the 20 s of recorded query time: 78% misestimated, 4% suspected, 3%
-- estimated well, 15% not checked. Other findings: 1 resolved.
-- Warning: The observer may not read places.
-- Regression: query 6c000000, 0.3 ms → 143 ms a call, 477× slower. report --id 6c000000 has the way
-- back.

-- Run these in database places, as the owner of the tables and outside a transaction block. Each is
-- safe to run twice.

-- 1. Create statistics on places.
-- For query a1000000: SELECT * FROM places JOIN a USING (k) WHERE city = $1 AND country = $2
-- The columns of places agree.
-- 1.2 s → 3 ms a call, measured. Would save 72% of all query time.
-- Warning: It takes a lock on places.
-- Warning: It makes an estimate worse, from 1× to 3× off, for: TABLE places
CREATE STATISTICS IF NOT EXISTS s (dependencies) ON city, country FROM places;
-- Runs further down: ANALYZE places;
-- To undo it:
--   DROP STATISTICS places;

-- 2. Create a trigram index on places.
-- For query 28000000: SELECT k FROM places WHERE city LIKE $1
-- It reads 30,000,000 rows of places to keep 12.
-- 820 ms → about 2 ms a call, projected from a sample. Would save 8% of all query time.
-- About 900 MB; places has had 41,000 row writes. It makes places_city_idx redundant.
CREATE EXTENSION IF NOT EXISTS pg_trgm;
CREATE INDEX CONCURRENTLY IF NOT EXISTS by_city ON places USING gin (city gin_trgm_ops);
ANALYZE places;

-- 3. Turn JIT off for this query.
-- For query b2000000: SELECT * FROM a JOIN places USING (k) LIMIT $1
-- One key has most rows.
-- 990 ms → 290 ms a call, measured. Would save 4% of all query time.
-- Look places up first.
-- In the application, around this query only:
--   BEGIN;
--   SET LOCAL app."user" = 'places';
--   SET LOCAL jit = off;
--   -- the query
--   COMMIT;

-- 4. Write NOT IN as NOT EXISTS.
-- For query 39000000: SELECT k FROM a WHERE k NOT IN (SELECT k FROM places)
-- NOT IN reads places again for each row.
-- 210 ms → 10 ms a call, measured. Would save 1% of all query time.
-- In the application, replace:
--   k NOT IN (SELECT k FROM places)
-- with:
--   NOT EXISTS (SELECT FROM places t WHERE t.k = a.k)
-- which gives:
--   SELECT k FROM a WHERE NOT EXISTS (SELECT FROM places t WHERE t.k = a.k);

-- 5. Give the role more work_mem.
-- For query 4a000000: SELECT k FROM a ORDER BY note
-- Its sort writes 80 MB to disk.
-- Not timed, and not verified. At stake is <1% of all query time.
-- Left as a comment: it was not timed for the other queries of places.
-- ALTER ROLE places SET work_mem = '128MB';

-- 6. Create a trigram index on a.
-- For query 5b000000: SELECT k FROM a WHERE note LIKE $1
-- It reads 5,000 rows of a to keep about 1.
-- Untried: it rests on the plan alone. At stake is <1% of all query time.
-- a has had 0 row writes.
-- Ran above: CREATE EXTENSION IF NOT EXISTS pg_trgm;
CREATE INDEX CONCURRENTLY IF NOT EXISTS by_note ON a USING gin (note gin_trgm_ops);

-- Nothing to run for d4000000: SELECT max(k) FROM a WHERE kind = $1
-- No cause was found. No statistic helps.

-- Left out: 1 fix corrects an estimate but changes no plan. report --details has the SQL.

-- The replay ran out of time with 2 costly queries left; the next goes on from there. The whole
-- script would save 80% of the recorded query time (10% of that is projected from samples), and the
-- changes to the application another 4%.
