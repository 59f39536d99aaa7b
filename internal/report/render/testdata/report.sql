-- pgfeedback report, 2026-01-31 12:00:00 UTC. The planner misestimates 4 of 40 queries, and is
-- suspected of 1 more. Checked 85% of the 20 s of recorded query time: 78% misestimated, 4%
-- suspected, 3% estimated well, 15% not checked. Other findings: 1 resolved.
-- Warning: The observer may not read places.

-- Run these in database places, as the owner of the tables and outside a transaction block. Each is
-- safe to run twice.

-- Create statistics on places. For 1 finding in places (correlated columns). It would have saved
-- about 14.4 s of the recorded traffic.
-- 00000000000000a1: SELECT * FROM places JOIN a USING (k) WHERE city = $1 AND country = $2
-- 1.2 s → 3 ms, measured. Timed on a copy of places.
-- Verified to correct the estimate.
-- Warning: It takes a lock on places.
-- Warning: It makes an estimate worse, from q-error 1 to 3, for: TABLE places
CREATE STATISTICS IF NOT EXISTS s (dependencies) ON city, country FROM places;
ANALYZE places;
-- To undo it:
--   DROP STATISTICS places;

-- Turn JIT off for this query. For 1 finding in places (skewed join), up to 500× off, in executions
-- that took 990 ms.
-- 00000000000000b2: SELECT * FROM a JOIN places USING (k) LIMIT $1
-- 990 ms → 290 ms, measured.
-- Look places up first.
-- In the application, around this query only:
--   BEGIN;
--   SET LOCAL app."user" = 'places';
--   SET LOCAL jit = off;
--   -- the query
--   COMMIT;

-- Nothing to run for 00000000000000d4: SELECT max(k) FROM a WHERE kind = $1
-- No cause was found. No statistic helps.

-- Left out, as a replay showed no change of plan: 1 fix. The other formats have the SQL.
