-- modelled on: dagster-io/dagster#32828
-- about: label name and value go together, so self-joins of the label table are estimated at a row or so and all matching builds are fetched and sorted for one page
-- setup
CREATE TABLE builds (id int PRIMARY KEY, build_id varchar(40) NOT NULL UNIQUE, status text NOT NULL, body text);
CREATE TABLE build_labels (id serial PRIMARY KEY, build_id varchar(40) NOT NULL, key text NOT NULL, value text NOT NULL);
INSERT INTO builds SELECT n, 'b' || lpad(n::text, 7, '0'), 'DONE', repeat('x', 80) FROM generate_series(1, 40000) n;
INSERT INTO build_labels (build_id, key, value) SELECT 'b' || lpad(n::text, 7, '0'), CASE k WHEN 1 THEN 'repo' WHEN 2 THEN 'trigger' WHEN 3 THEN 'pool' ELSE 'extra' || (n + k) % 50 END, CASE WHEN k = 1 AND n % 10 <> 0 THEN 'core' WHEN k = 2 AND n % 2 = 1 THEN 'nightly' WHEN k = 3 AND n % 7 <> 0 THEN 'shared' ELSE 'v' || n END FROM generate_series(1, 40000) n, generate_series(1, 7) k;
CREATE INDEX ON build_labels (key, value);
CREATE INDEX ON build_labels (build_id);
VACUUM ANALYZE builds, build_labels;
-- query
SELECT builds.id, builds.body, builds.status FROM builds JOIN build_labels AS build_labels_1 ON builds.build_id = build_labels_1.build_id AND build_labels_1.key = 'repo' AND build_labels_1.value = 'core' JOIN build_labels AS build_labels_2 ON builds.build_id = build_labels_2.build_id AND build_labels_2.key = 'trigger' AND build_labels_2.value = 'nightly' JOIN build_labels AS build_labels_3 ON builds.build_id = build_labels_3.build_id AND build_labels_3.key = 'pool' AND build_labels_3.value = 'shared' ORDER BY builds.id DESC LIMIT 26;
-- remedy
CREATE STATISTICS build_labels_pairs (mcv, dependencies) ON key, value FROM build_labels;
ANALYZE build_labels;
