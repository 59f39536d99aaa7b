SELECT setseed(0.42);
CREATE FUNCTION pg_temp.store_of(id bigint) RETURNS bigint LANGUAGE sql IMMUTABLE
  AS 'SELECT 1 + floor(1000 * (((id % $slots) * 2377 % $slots)::float8 / $slots) ^ 4)::bigint';
-- A word of three syllables for each number below 4096.
CREATE FUNCTION pg_temp.word(n int) RETURNS text LANGUAGE sql IMMUTABLE
  AS 'SELECT substr(''bacodufagihokulamenoparisotuvexo'', 1 + 2 * (n % 16), 2) || substr(''bacodufagihokulamenoparisotuvexo'', 1 + 2 * (n / 16 % 16), 2)
          || substr(''bacodufagihokulamenoparisotuvexo'', 1 + 2 * (n / 256 % 16), 2) || ''k''';
CREATE TEMPORARY TABLE vocabulary AS SELECT array_agg(pg_temp.word(n)::name ORDER BY n) AS words FROM generate_series(0, 4095) n;
INSERT INTO shop_store (id, slug, plan)
SELECT n, 'store-' || n, CASE WHEN n <= 20 THEN 'enterprise' WHEN n % 3 = 0 THEN 'pro' ELSE 'free' END FROM generate_series(1, 1000) n;
INSERT INTO shop_customer (id, store_id, email, name, country, joined_at)
SELECT n, pg_temp.store_of(n), initcap(pg_temp.word(n % 4093)) || n || '@example.com',
       initcap(pg_temp.word(n % 4093) || ' ' || pg_temp.word(n / 7 % 4091)),
       (ARRAY['US', 'DE', 'GB', 'FR', 'BR', 'IN', 'JP', 'NZ'])[1 + floor(8 * random() ^ 2)],
       timestamptz '2026-06-01 UTC' - (1 - n::float8 / $customers) * interval '1000 days'
FROM generate_series(1, $customers) n;
INSERT INTO shop_product (id, store_id, title, price, stock, tags, attributes, archived_at)
SELECT n, pg_temp.store_of(n), initcap(pg_temp.word(n % 4079) || ' ' || pg_temp.word(n / 3 % 4073)), 1 + 300 * random() ^ 3, floor(500 * random()),
       ARRAY['tag' || floor(40 * random()), 'tag' || 40 + floor(3000 * random() ^ 2), 'tag' || 3040 + floor(3000 * random())],
       jsonb_build_object('brand', 'brand' || floor(2000 * random() ^ 2), 'colour', 'colour' || floor(12 * random()), 'grams', floor(5000 * random())),
       CASE WHEN random() < 0.15 THEN timestamptz '2026-06-01 UTC' - random() * interval '700 days' END
FROM generate_series(1, $products) n;
-- Orders come in the order of time, and only the newest are still open.
INSERT INTO shop_order (id, store_id, customer_id, number, status, total, coupon, payment_reference, placed_at, updated_at)
SELECT n, pg_temp.store_of(customer), customer, 'SO-' || 10000000 + n::bigint * 7919 % 89999999,
       CASE WHEN n > 0.99 * $orders AND luck < 0.3 THEN 'pending' WHEN n > 0.98 * $orders AND luck < 0.6 THEN 'paid'
            WHEN luck > 0.999 THEN 'disputed' WHEN luck > 0.96 THEN 'refunded' ELSE 'delivered' END,
       5 + 900 * random() ^ 4, CASE WHEN random() < 0.05 THEN 'SAVE' || floor(2000 * random()) END, md5(n::text)::uuid,
       placed, least(placed + random() * interval '9 days', timestamptz '2026-06-01 UTC')
FROM (SELECT n, 1 + floor($customers * random() ^ 1.5)::bigint AS customer, random() AS luck,
             timestamptz '2026-06-01 UTC' - (1 - n::float8 / $orders) * interval '730 days' AS placed
      FROM generate_series(1, $orders) n) drawn;
INSERT INTO shop_line (order_id, product_id, quantity, price)
SELECT o.id, 1 + (o.customer_id - 1) % $slots + $slots * floor($products / $slots * random() ^ 3), 1 + floor(4 * random() ^ 3), o.total / 2
FROM shop_order o, LATERAL (SELECT 1 UNION ALL SELECT 2 WHERE o.id % 2 = 0) lines;
INSERT INTO shop_review (product_id, stars, body, written_at)
SELECT 1 + floor($products * random() ^ 3), 5 - floor(5 * random() ^ 2),
       array_to_string(ARRAY(SELECT words[1 + floor(4096 * random() ^ 2)] FROM generate_series(1, 6 + n % 12)), ' '),
       timestamptz '2026-06-01 UTC' - (1 - n::float8 / $reviews) * interval '730 days'
FROM vocabulary, generate_series(1, $reviews) n;
INSERT INTO shop_event (store_id, kind, subject_type, subject_id, payload, created_at)
SELECT pg_temp.store_of(n),
       CASE WHEN luck < 0.002 THEN 'webhook.failed' WHEN luck < 0.02 THEN 'refund.created' WHEN luck < 0.5 THEN 'order.updated' ELSE 'page.viewed' END,
       CASE WHEN luck < 0.5 THEN 'order' ELSE 'product' END, 1 + floor(random() * CASE WHEN luck < 0.5 THEN $orders ELSE $products END),
       ('{"session": "s' || n / 8 || '", "channel": "' || (ARRAY['web', 'app', 'api'])[1 + n % 3] || '"}')::jsonb,
       timestamptz '2026-06-01 UTC' - (1 - n::float8 / $events) * interval '180 days'
FROM (SELECT n, random() AS luck FROM generate_series(1, $events) n) drawn;
INSERT INTO shop_job (queue, state, priority, arguments, run_at, locked_at)
SELECT (ARRAY['mail', 'webhooks', 'exports', 'billing'])[1 + floor(4 * random() ^ 2)], state, floor(3 * random()), jsonb_build_object('order', n), due,
       CASE WHEN state <> 'ready' THEN due END
FROM (SELECT n, timestamptz '2026-06-01 UTC' - (1 - n::float8 / $jobs) * interval '30 days' AS due,
             CASE WHEN n > $jobs - 3000 THEN 'ready' WHEN n % 5000 = 0 THEN 'running' WHEN n % 200 = 1 THEN 'failed' ELSE 'done' END AS state
      FROM generate_series(1, $jobs) n) drawn;
SELECT setval('shop_order_id_seq', $orders)
