-- modelled on: Soju06/codex-lb#277
-- about: DISTINCT ON reads and orders every reading to keep the newest one of a dozen meters
-- setup
CREATE TABLE meters (id varchar PRIMARY KEY);
CREATE TABLE meter_history (id int PRIMARY KEY, meter_id varchar NOT NULL REFERENCES meters, "window" varchar, taken_at timestamp NOT NULL, level float8 NOT NULL);
INSERT INTO meters SELECT 'meter-' || n FROM generate_series(0, 12) n;
INSERT INTO meter_history SELECT n, 'meter-' || n % 13, CASE n % 4 WHEN 0 THEN NULL WHEN 1 THEN 'short' ELSE 'long' END, timestamp '2025-01-01' + n * interval '20 seconds', n % 100 FROM generate_series(1, 150000) n;
CREATE INDEX ON meter_history (meter_id, taken_at);
VACUUM ANALYZE meters, meter_history;
-- query
SELECT DISTINCT ON (meter_history.meter_id) meter_history.id, meter_history.meter_id, meter_history.taken_at, meter_history.level FROM meter_history WHERE coalesce(meter_history."window", 'short') = 'short' ORDER BY meter_history.meter_id ASC, meter_history.taken_at DESC, meter_history.id DESC;
-- remedy
-- The cure was a rewrite: one LATERAL ... LIMIT 1 for each meter.
-- rewrite: SELECT h.* FROM meters m CROSS JOIN LATERAL (SELECT id, meter_id, taken_at, level FROM meter_history WHERE meter_id = m.id AND coalesce("window", 'short') = 'short' ORDER BY taken_at DESC, id DESC LIMIT 1) h ORDER BY h.meter_id;
