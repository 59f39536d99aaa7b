-- pgfeedback report, 2026-01-31 12:00:00 UTC. The planner misjudges 3 of 31 query shapes by 10× and
-- 100 rows or more. Resolved: 1; muted: 0.
-- Warning: The observer may not read places.

-- Run these in database places, as the owner of the tables. Each is safe to run twice.

-- Create statistics on places. Mends 1 finding in places (correlated columns): up to 271× off, in
-- executions that took 1.23 s.
-- 00000000000000a1: SELECT * FROM places WHERE city = $1 AND country = $2
-- Verified.
CREATE STATISTICS IF NOT EXISTS s (dependencies) ON city, country FROM places;
ANALYZE places;

-- Nothing to run for 00000000000000b2: SELECT * FROM a JOIN places USING (k) LIMIT $1
-- One key has most rows. The keys' frequencies allow this join from 2 to 90,000 rows. No statistic
-- helps.
