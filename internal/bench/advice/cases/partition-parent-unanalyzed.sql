-- modelled on: hatchet-dev/hatchet#5005
-- about: only the partitions were analyzed, as autovacuum does, so a join to the partitioned log is overestimated and every run is read for a few waiting entries
-- setup
CREATE TABLE runs (id bigint NOT NULL, day date NOT NULL, ext uuid NOT NULL, label text, PRIMARY KEY (id, day)) PARTITION BY RANGE (day);
CREATE TABLE run_log (run_id bigint NOT NULL, day date NOT NULL, step int NOT NULL, met bool NOT NULL, PRIMARY KEY (run_id, day, step)) PARTITION BY RANGE (day);
DO $$ BEGIN FOR i IN 0..3 LOOP EXECUTE format('CREATE TABLE runs_%s PARTITION OF runs FOR VALUES FROM (%L) TO (%L)', i, date '2025-03-01' + i, date '2025-03-02' + i); EXECUTE format('CREATE TABLE run_log_%s PARTITION OF run_log FOR VALUES FROM (%L) TO (%L)', i, date '2025-03-01' + i, date '2025-03-02' + i); END LOOP; END $$;
CREATE TABLE waits (worker int NOT NULL, run_id bigint NOT NULL, step int NOT NULL);
INSERT INTO runs SELECT n, date '2025-03-01' + n / 50000, md5(n::text)::uuid, 'run ' || n FROM generate_series(0, 199999) n;
INSERT INTO run_log SELECT n, date '2025-03-01' + n / 50000, 1, n % 10 <> 0 FROM generate_series(0, 199999) n;
INSERT INTO waits SELECT n % 10, n * 499, 1 FROM generate_series(1, 400) n;
ANALYZE waits, runs, run_log_0, run_log_1, run_log_2, run_log_3;
-- query
WITH asked AS (SELECT run_id, step FROM waits WHERE worker = 3), entries AS MATERIALIZED (SELECT e.* FROM run_log e JOIN asked a ON e.run_id = a.run_id WHERE e.met) SELECT e.run_id, e.step, r.ext, r.label FROM entries e JOIN runs r ON r.id = e.run_id ORDER BY e.run_id;
-- remedy
ANALYZE run_log;
