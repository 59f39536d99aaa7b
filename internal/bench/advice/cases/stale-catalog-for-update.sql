-- modelled on: Snowflake-Labs/pg_lake#516
-- about: a mapping table analyzed while empty counts as one row, so a locking catalog read joins the mappings of all relations to all bounds before narrowing to one relation
-- setup
CREATE TABLE lake_files (id int PRIMARY KEY, rel int, path text);
CREATE TABLE file_bounds (file_id int, field int, lo text, hi text, PRIMARY KEY (file_id, field));
CREATE TABLE field_map (rel int, field int, type_name text);
INSERT INTO lake_files SELECT n, n % 400, 'part-' || n FROM generate_series(1, 10000) n;
INSERT INTO file_bounds SELECT n, f, 'a', 'z' FROM generate_series(1, 10000) n, generate_series(1, 6) f;
CREATE INDEX ON lake_files (rel);
INSERT INTO field_map SELECT n % 400, n / 400, 'int' FROM generate_series(1, 4000) n;
DELETE FROM field_map;
VACUUM (ANALYZE, TRUNCATE false) field_map;
ANALYZE lake_files, file_bounds;
INSERT INTO field_map SELECT n % 400, n / 400, 'int' FROM generate_series(1, 4000) n;
-- query
SELECT f.id, f.path, s.field, s.lo, s.hi, s.type_name FROM (SELECT * FROM lake_files WHERE rel = 17 FOR UPDATE) f LEFT JOIN (SELECT b.file_id, b.field, b.lo, b.hi, m.type_name, m.rel FROM file_bounds b JOIN field_map m USING (field)) s ON s.file_id = f.id AND s.rel = f.rel ORDER BY f.id, s.field;
-- remedy
ANALYZE field_map;
