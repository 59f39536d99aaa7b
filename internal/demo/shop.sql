-- A made-up shop. Its steps are parted by lines of three dashes; each runs in a
-- session of its own, so that the server has counted its writes before the next.
SELECT setseed(0.42);

CREATE TABLE cities (id int PRIMARY KEY, city text NOT NULL, country text NOT NULL);
INSERT INTO cities
SELECT n, split_part(place, '/', 1), split_part(place, '/', 2)
FROM unnest(ARRAY[
  'London/GB', 'Berlin/DE', 'Paris/FR', 'Madrid/ES', 'Rome/IT', 'Warsaw/PL', 'Vienna/AT', 'Amsterdam/NL',
  'Stockholm/SE', 'Lisbon/PT', 'Prague/CZ', 'Dublin/IE', 'Brussels/BE', 'Oslo/NO', 'Helsinki/FI', 'Athens/GR',
  'Zurich/CH', 'Copenhagen/DK', 'Budapest/HU', 'Bucharest/RO', 'Sofia/BG', 'Zagreb/HR', 'Riga/LV', 'Tallinn/EE',
  'Porto/PT', 'Krakow/PL', 'Gothenburg/SE', 'Antwerp/BE', 'Graz/AT', 'Bergen/NO', 'Cork/IE', 'Brno/CZ'
]) WITH ORDINALITY AS list(place, n);

-- The city decides the country. The first 400 customers took part in a pilot, and have not ordered since.
CREATE TABLE customers (id int NOT NULL, email text NOT NULL, city text NOT NULL, country text NOT NULL, segment text NOT NULL);
INSERT INTO customers
SELECT n, 'Customer' || n || '@example.com', city, country, CASE WHEN n <= 400 THEN 'pilot' ELSE 'retail' END
FROM (SELECT n, 1 + floor(32 * random() ^ 1.3)::int AS city_id FROM generate_series(1, 40000) n) AS drawn
JOIN cities ON cities.id = city_id ORDER BY n;

CREATE TABLE products (id int PRIMARY KEY, category text NOT NULL, price numeric(8, 2) NOT NULL);
INSERT INTO products
SELECT n, (ARRAY['books', 'kitchen', 'garden', 'toys', 'sports', 'music'])[1 + floor(6 * random() ^ 2)], 3 + 400 * random() ^ 3
FROM generate_series(1, 5000) n;

-- The table is small, so nobody has missed an index on product_id.
CREATE TABLE reviews (id int PRIMARY KEY, product_id int NOT NULL, stars int NOT NULL, source text NOT NULL);
INSERT INTO reviews SELECT n, 1 + floor(5000 * random()), 1 + floor(5 * random()), (ARRAY['web', 'email'])[1 + n % 2]
FROM generate_series(1, 6000) n;

-- Autovacuum was turned off for an import, and forgotten.
CREATE TABLE orders (
  id int GENERATED ALWAYS AS IDENTITY, customer_id int NOT NULL, product_id int NOT NULL,
  created_at timestamptz NOT NULL, coupon text, total numeric(8, 2) NOT NULL
) WITH (autovacuum_enabled = off);
INSERT INTO orders (customer_id, product_id, created_at, coupon, total)
SELECT CASE WHEN n <= 400 THEN n ELSE 401 + floor(39600 * random()) END, 1 + floor(5000 * random()),
       now() - interval '1 day' * (60 + 300 * (1 - (n / 100000.0) ^ 0.8)),
       (ARRAY['WELCOME', 'SPRING', 'FRIEND'])[floor(20 * random())], 5 + 900 * random() ^ 4
FROM generate_series(1, 100000) n;

-- Receipts are sent at once, so a poll for them finds nothing. Newsletters pile up.
CREATE TABLE jobs (id int NOT NULL, order_id int NOT NULL, kind text NOT NULL, done bool NOT NULL);
INSERT INTO jobs SELECT n, n, (ARRAY['receipt', 'newsletter'])[1 + n % 2], n % 2 = 0 FROM generate_series(1, 100000) n;

-- The page of an order shows its parcel's scans. PostgreSQL does not index a reference by itself.
CREATE TABLE scans (id int NOT NULL, order_id int NOT NULL, depot int NOT NULL, scanned_at timestamptz NOT NULL);
INSERT INTO scans SELECT n, 1 + n / 2, 1 + floor(32 * random()), now() - interval '1 minute' * (200000 - n) FROM generate_series(0, 199999) n;
---
ALTER TABLE scans ADD PRIMARY KEY (id);
ALTER TABLE jobs ADD PRIMARY KEY (id);
ALTER TABLE customers ADD PRIMARY KEY (id);
ALTER TABLE orders ADD PRIMARY KEY (id);
CREATE INDEX ON orders (customer_id);
CREATE INDEX ON orders (coupon);
CREATE INDEX ON orders (created_at);
CREATE INDEX ON customers (city);
ANALYZE cities, customers, products, reviews, orders, jobs, scans;
---
-- The last 60 days are newer than the statistics. They had a sale, with a coupon of its own.
SELECT setseed(0.24);
INSERT INTO orders (customer_id, product_id, created_at, coupon, total)
SELECT 401 + floor(39600 * random()), 1 + floor(5000 * random()),
       now() - interval '1 day' * age,
       CASE WHEN sale AND random() < 0.02 THEN 'BIGSALE' END, 5 + 900 * random() ^ 4
FROM (
  SELECT 60 * random() AS age, false AS sale FROM generate_series(1, 28000)
  UNION ALL
  SELECT 12 + 12 * (random() + random() + random()), true FROM generate_series(1, 18000)
) AS recent ORDER BY age DESC;
-- The shop's app is new too. Its reviews are too few for autovacuum to notice.
INSERT INTO reviews SELECT n, 1 + floor(5000 * random()), 1 + floor(5 * random()), 'app' FROM generate_series(6001, 6600) n;
COMMENT ON TABLE orders IS 'pgfeedback demo';
