-- modelled on: lakekeeper/lakekeeper#1095
-- about: one dataset is joined to its details, each join multiplies the estimate by an average that it is far below, and a one-row result is compiled
-- setup
DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET jit = on', current_database()); END $$;
CREATE TABLE datasets (id int PRIMARY KEY, name text NOT NULL UNIQUE);
INSERT INTO datasets SELECT n, 'set' || n FROM generate_series(1, 60) n;
CREATE TABLE snapshots AS SELECT n AS id, CASE WHEN n = 1 THEN 60 ELSE 1 + n % 59 END AS dataset_id, md5(n::text) AS note FROM generate_series(1, 12000) n;
CREATE TABLE layouts AS TABLE snapshots;
CREATE TABLE orderings AS TABLE snapshots;
CREATE TABLE labels AS TABLE snapshots;
CREATE INDEX ON snapshots (dataset_id);
CREATE INDEX ON layouts (dataset_id);
CREATE INDEX ON orderings (dataset_id);
CREATE INDEX ON labels (dataset_id);
VACUUM ANALYZE datasets, snapshots, layouts, orderings, labels;
-- query
SELECT d.id, s.note, y.note, o.note, l.note FROM datasets d LEFT JOIN snapshots s ON s.dataset_id = d.id LEFT JOIN layouts y ON y.dataset_id = d.id LEFT JOIN orderings o ON o.dataset_id = d.id LEFT JOIN labels l ON l.dataset_id = d.id WHERE d.name = 'set60';
-- remedy
-- The reporter added a LIMIT of the number of datasets asked for.
-- rewrite: SELECT d.id, s.note, y.note, o.note, l.note FROM datasets d LEFT JOIN snapshots s ON s.dataset_id = d.id LEFT JOIN layouts y ON y.dataset_id = d.id LEFT JOIN orderings o ON o.dataset_id = d.id LEFT JOIN labels l ON l.dataset_id = d.id WHERE d.name = 'set60' LIMIT 1;
