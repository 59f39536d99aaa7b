-- modelled on: PrefectHQ/prefect#22916
-- about: the last week is far denser than the statistics know, so a SQLAlchemy page reads and sorts the whole window instead of walking the index on its sort expression
-- setup
CREATE TABLE runs (id int PRIMARY KEY, name text, planned timestamptz, began timestamptz, parent_id int);
INSERT INTO runs SELECT n, 'run ' || n, timestamptz '2024-01-01 00:00+00' + n * interval '10 min', timestamptz '2024-01-01 00:01+00' + n * interval '10 min' FROM generate_series(1, 30000) n;
CREATE INDEX ON runs (planned);
CREATE INDEX ON runs (coalesce(began, planned) DESC);
ANALYZE runs;
INSERT INTO runs SELECT n, 'run ' || n, timestamptz '2025-03-01 00:00+00' + n * interval '1 s', timestamptz '2025-03-01 00:01+00' + n * interval '1 s' FROM generate_series(30001, 250000) n;
-- query
SELECT runs.id AS runs_id, runs.name AS runs_name, runs.planned AS runs_planned FROM runs WHERE runs.planned <= '2025-03-08 00:00+00'::TIMESTAMP WITH TIME ZONE AND runs.planned >= '2025-03-01 00:00+00'::TIMESTAMP WITH TIME ZONE AND runs.parent_id IS NULL ORDER BY coalesce(runs.began, runs.planned) DESC LIMIT 40 OFFSET 0;
-- remedy
ANALYZE runs;
