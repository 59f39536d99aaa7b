SELECT setseed(0.42);
INSERT INTO ledger_payment (id, account, merchant, cents, batch, made_at, settled_at, reverses, risk, state, country, reference, rules, dispute)
SELECT n, 1 + floor($accounts * random() ^ 2), 1 + floor($merchants * random() ^ 4), 50 + 100 / (0.0001 + random()), n / 2000, made,
       CASE WHEN luck >= 0.0005 THEN made + interval '1 day' END, CASE WHEN n % 100 = 0 THEN n - 37 END, floor(1000 * random()),
       CASE WHEN luck < 0.0005 THEN 'held' WHEN luck < 0.03 THEN 'declined' ELSE 'settled' END,
       (ARRAY['US', 'DE', 'GB', 'FR', 'BR', 'IN', 'JP', 'NZ'])[1 + floor(8 * random() ^ 2)], 'R' || to_hex(n::bigint * 2654435761 % 4294967296),
       CASE WHEN luck > 0.95 THEN ARRAY[floor(5000 * random())::int, floor(5000 * random())::int] END,
       CASE WHEN n % 200 = 1 THEN jsonb_build_object('case', n / 200, 'reason', n % 7) END
FROM (SELECT n, random() AS luck, timestamptz '2026-06-01 UTC' - (1 - n::float8 / $payments) * interval '730 days' AS made
      FROM (SELECT generate_series(1, $payments) AS n) numbers) drawn
