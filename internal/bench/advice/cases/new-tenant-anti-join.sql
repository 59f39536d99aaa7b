-- modelled on: nightscout/nocturne#1174
-- about: a tenant that is newer than the statistics is estimated at one row, so hiding its duplicates compares every reading with every link
-- setup
CREATE TABLE readings (id int PRIMARY KEY, tenant int NOT NULL, taken timestamptz NOT NULL, level int NOT NULL);
CREATE TABLE links (id int PRIMARY KEY, tenant int NOT NULL, reading_id int NOT NULL, main bool NOT NULL, made timestamptz NOT NULL);
INSERT INTO readings SELECT n, n % 25, timestamptz '2026-01-01 00:00+00' + n * interval '10 s', 70 + n % 110 FROM generate_series(1, 100000) n;
INSERT INTO links SELECT n, n % 25, n, n % 3 <> 0, timestamptz '2026-01-01 00:00+00' + n * interval '10 s' FROM generate_series(1, 100000) n;
CREATE INDEX ON readings (tenant, taken);
CREATE INDEX ON links (tenant, made);
VACUUM ANALYZE readings, links;
INSERT INTO readings SELECT 100000 + n, 77, timestamptz '2026-02-01 00:00+00' + n * interval '10 s', 70 + n % 110 FROM generate_series(1, 2000) n;
INSERT INTO links SELECT 100000 + n, 77, 100000 + n, n % 3 <> 0, timestamptz '2026-02-01 00:00+00' + n * interval '10 s' FROM generate_series(1, 2000) n;
-- query
SELECT avg(r.level) FROM readings r WHERE r.tenant = 77 AND NOT EXISTS (SELECT 1 FROM links l WHERE l.tenant = r.tenant AND l.reading_id = r.id AND NOT l.main);
SELECT avg(r.level) FROM readings r WHERE r.tenant = 4 AND NOT EXISTS (SELECT 1 FROM links l WHERE l.tenant = r.tenant AND l.reading_id = r.id AND NOT l.main);
-- remedy
ANALYZE readings, links;
