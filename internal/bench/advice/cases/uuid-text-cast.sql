-- modelled on: raphaelmansuy/edgequake#362
-- about: a uuid key is cast to text to meet a substring, so a check of a few leftover keys cannot probe the primary key
-- setup
CREATE TABLE papers (id uuid PRIMARY KEY, title text);
CREATE TABLE old_store (key text PRIMARY KEY, value jsonb);
INSERT INTO papers SELECT md5(n::text)::uuid, 'paper ' || n FROM generate_series(1, 250000) n;
INSERT INTO old_store SELECT md5((n * 900)::text)::uuid || CASE WHEN n % 2 = 0 THEN '-header' ELSE '-text' END, '{}' FROM generate_series(1, 300) n;
VACUUM ANALYZE papers, old_store;
-- query
SELECT count(*) FILTER (WHERE k.key LIKE '%-header') AS headers, count(*) AS total FROM old_store k WHERE NOT EXISTS (SELECT 1 FROM public.papers d WHERE d.id::text = substring(k.key from '^[0-9a-f-]{36}'));
-- remedy
-- The cure was a rewrite: cast the other side.
-- rewrite: SELECT count(*) FILTER (WHERE k.key LIKE '%-header') AS headers, count(*) AS total FROM old_store k WHERE NOT EXISTS (SELECT 1 FROM public.papers d WHERE d.id = substring(k.key from '^[0-9a-f-]{36}')::uuid);
