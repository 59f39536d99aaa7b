-- modelled on: kagkarlsson/db-scheduler#441
-- about: the schedule was vacuumed while nearly empty but still long, so it counts as one row after a refill and the SKIP LOCKED subquery is rerun for every task (the slow plan also claims more rows than its LIMIT)
-- setup
CREATE TABLE timers (kind text, instance text, due timestamptz NOT NULL, taken bool NOT NULL, taken_by text, version bigint, PRIMARY KEY (kind, instance));
INSERT INTO timers SELECT 'mail', 'old' || n, timestamptz '2025-01-01 00:00+00', false, NULL, 1 FROM generate_series(1, 16000) n;
DELETE FROM timers WHERE instance <> 'old16000';
VACUUM ANALYZE timers;
INSERT INTO timers SELECT 'mail', 'new' || n, timestamptz '2025-02-01 00:00+00' + n * interval '1 s', false, NULL, 1 FROM generate_series(1, 12000) n;
-- query
UPDATE timers t1 SET taken = true, taken_by = 'node-a', version = version + 1 WHERE (t1.kind, t1.instance) IN (SELECT t2.kind, t2.instance FROM timers t2 WHERE taken = false AND due <= now() ORDER BY due ASC FOR UPDATE SKIP LOCKED LIMIT 20) RETURNING t1.*;
-- remedy
ANALYZE timers;
