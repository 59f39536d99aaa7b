-- modelled on: rails/rails#46592
-- about: a uniqueness check wraps a citext column in lower(), which has neither the index nor statistics, so LIMIT 1 expects an early hit and reads everything
-- setup
CREATE EXTENSION IF NOT EXISTS citext;
CREATE TABLE subscribers (id bigint PRIMARY KEY, handle citext NOT NULL, created_at timestamp NOT NULL);
INSERT INTO subscribers SELECT n, 'Reader' || lpad(n::text, 6, '0') || '@Example.org', timestamp '2024-01-01' + n * interval '1 minute' FROM generate_series(1, 200000) n;
CREATE UNIQUE INDEX index_subscribers_on_handle ON subscribers (handle);
VACUUM ANALYZE subscribers;
-- query
SELECT 1 AS one FROM "subscribers" WHERE LOWER("subscribers"."handle") = LOWER('Newcomer@example.org') AND "subscribers"."id" != 42 LIMIT 1;
-- remedy
-- The cure was a rewrite: citext needs no lower().
-- rewrite: SELECT 1 AS one FROM "subscribers" WHERE "subscribers"."handle" = 'Newcomer@example.org' AND "subscribers"."id" != 42 LIMIT 1;
