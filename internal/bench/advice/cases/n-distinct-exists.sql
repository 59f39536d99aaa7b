-- modelled on: argotorg/sourcify#2917
-- about: a few huge groups make ANALYZE undercount the distinct keys, so each probe looks dear and a lookup of a few builds reads both big tables (a low statistics target stands in for tens of millions of rows)
-- setup
CREATE TABLE artifacts (id int PRIMARY KEY, prefix int NOT NULL);
CREATE TABLE attestations (id int PRIMARY KEY, artifact_id int NOT NULL, install_id int NOT NULL, note text);
CREATE TABLE installs (id int PRIMARY KEY, network int NOT NULL);
INSERT INTO artifacts SELECT n, n % 400 FROM generate_series(1, 40000) n;
INSERT INTO attestations SELECT n, CASE WHEN n % 10 = 0 THEN n / 10 ELSE 1 + 400 * (n % 50) END, 1 + (n::bigint * 7919) % 300000, 'checked' FROM generate_series(1, 400000) n;
INSERT INTO installs SELECT n, n % 5 FROM generate_series(1, 300000) n;
CREATE INDEX ON artifacts (prefix);
CREATE INDEX ON attestations (artifact_id);
ALTER TABLE attestations ALTER COLUMN artifact_id SET STATISTICS 5, ALTER COLUMN id SET STATISTICS 5, ALTER COLUMN install_id SET STATISTICS 5, ALTER COLUMN note SET STATISTICS 5;
VACUUM ANALYZE artifacts, attestations, installs;
-- query
SELECT a.id FROM artifacts a WHERE a.prefix = 77 AND EXISTS (SELECT 1 FROM attestations v JOIN installs i ON i.id = v.install_id WHERE v.artifact_id = a.id);
-- remedy
ALTER TABLE attestations ALTER COLUMN artifact_id SET (n_distinct = -0.1);
ANALYZE attestations;
