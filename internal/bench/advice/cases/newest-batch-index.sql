-- modelled on: yugabyte/yugabyte-db#29000
-- about: the newest batch lies beyond the statistics, so the index on the batch alone looks as selective as the one with the device, and all of the batch is read for each lookup
-- setup
CREATE TABLE samples (device int NOT NULL, batch int NOT NULL, value int NOT NULL);
INSERT INTO samples SELECT n / 16, n % 4, n FROM generate_series(1, 240000) n;
CREATE INDEX ON samples (device, value, batch);
CREATE INDEX ON samples (batch);
VACUUM ANALYZE samples;
INSERT INTO samples SELECT n / 4, 9, n FROM generate_series(1, 80000) n;
-- query
SELECT sum(value) FROM samples WHERE device BETWEEN 7000 AND 7100 AND batch = 9;
-- remedy
ANALYZE samples;
