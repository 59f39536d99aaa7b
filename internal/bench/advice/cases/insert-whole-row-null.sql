-- modelled on: mara/mara-pipelines#21
-- about: a whole-row IS NULL after LEFT JOIN is not seen as an anti-join, so an incremental load builds a row value for every row of the partitioned target
-- setup
CREATE SCHEMA mart;
CREATE TABLE mart.visit (id bigint NOT NULL, chunk int NOT NULL, page text, agent text, seconds int) PARTITION BY LIST (chunk);
DO $$ BEGIN FOR i IN 0..3 LOOP EXECUTE format('CREATE TABLE mart.visit_%s PARTITION OF mart.visit FOR VALUES IN (%s)', i, i); END LOOP; END $$;
INSERT INTO mart.visit SELECT n, n % 4, '/page/' || n % 900, repeat('agent ', 20), n % 300 FROM generate_series(1, 400000) n;
CREATE INDEX ON mart.visit (id);
CREATE TABLE mart.visit_delta AS SELECT * FROM mart.visit WHERE id > 398500;
VACUUM ANALYZE mart.visit, mart.visit_delta;
-- query
INSERT INTO mart.visit SELECT src.* FROM mart.visit_delta src LEFT JOIN mart.visit dst ON dst."id" = src."id" WHERE dst.* IS NULL;
-- remedy
-- The cure was a rewrite to NOT EXISTS.
-- rewrite: INSERT INTO mart.visit SELECT src.* FROM mart.visit_delta src WHERE NOT EXISTS (SELECT 1 FROM mart.visit dst WHERE dst."id" = src."id");
