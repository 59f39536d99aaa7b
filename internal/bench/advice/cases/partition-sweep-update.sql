-- modelled on: NangoHQ/nango#6200
-- about: ids unnested from daily partitions are guessed at ten per array and the account at one record, so a writing CTE that retires unseen records compares every record with every id
-- setup
CREATE TABLE items (account int, model text, id int, retired_at timestamptz, PRIMARY KEY (account, model, id)) PARTITION BY HASH (account);
DO $$ BEGIN FOR i IN 0..3 LOOP EXECUTE format('CREATE TABLE items_p%s PARTITION OF items FOR VALUES WITH (MODULUS 4, REMAINDER %s)', i, i); END LOOP; END $$;
CREATE TABLE sightings (day date, account int, model text, run int, ids int[]) PARTITION BY RANGE (day);
CREATE TABLE sightings_d1 PARTITION OF sightings FOR VALUES FROM ('2025-03-01') TO ('2025-03-02');
CREATE TABLE sightings_d2 PARTITION OF sightings FOR VALUES FROM ('2025-03-02') TO ('2025-03-03');
CREATE INDEX ON sightings (account, model, run);
INSERT INTO items SELECT n % 60, 'm' || n % 60, n FROM generate_series(1, 50000) n;
INSERT INTO sightings SELECT date '2025-03-01' + n % 2, n % 61, 'm' || n % 61, n, ARRAY[n] FROM generate_series(1, 5000) n;
ANALYZE items, sightings;
INSERT INTO items SELECT 777, 'Star', n FROM generate_series(1, 3000) n;
INSERT INTO sightings SELECT '2025-03-02', 777, 'Star', 9000, array_agg(n) FROM generate_series(21, 3000) n GROUP BY n / 100;
-- query
WITH seen AS (SELECT unnest(ids) AS id FROM sightings WHERE account = 777 AND model = 'Star' AND run >= 9000), gone AS (UPDATE items i SET retired_at = clock_timestamp() WHERE i.account = 777 AND i.model = 'Star' AND i.retired_at IS NULL AND NOT EXISTS (SELECT 1 FROM seen s WHERE s.id = i.id) RETURNING i.id) SELECT count(*), min(id), max(id) FROM gone;
-- remedy
ANALYZE items, sightings;
