-- modelled on: gramps-project/addons-source#1024
-- about: every index of the shared tables starts with the tree, and a tree that was just imported is too small a part to set off auto-analyze, so any index looks as good as another
-- setup
CREATE TABLE persons (tree int NOT NULL, handle text NOT NULL, surname text NOT NULL);
CREATE TABLE mentions (tree int NOT NULL, person text NOT NULL, source text NOT NULL);
INSERT INTO persons SELECT n % 12, md5(n::text), 'name' || n % 500 FROM generate_series(1, 40000) n;
INSERT INTO mentions SELECT n % 12, md5(n::text), 'source' || n % 40 FROM generate_series(1, 40000) n;
ALTER TABLE persons ADD PRIMARY KEY (tree, handle);
CREATE INDEX ON persons (tree, surname);
CREATE INDEX ON mentions (tree, source);
VACUUM ANALYZE persons, mentions;
INSERT INTO persons SELECT 40, md5(n::text), 'name' || n % 500 FROM generate_series(1, 1500) n;
INSERT INTO mentions SELECT 40, md5(n::text), 'source' || n % 40 FROM generate_series(1, 1500) n;
-- query
SELECT p.surname, count(m.source) FROM persons p LEFT JOIN mentions m ON m.tree = p.tree AND m.person = p.handle WHERE p.tree = 40 GROUP BY p.surname ORDER BY p.surname LIMIT 200;
-- remedy
ANALYZE persons, mentions;
