-- modelled on: digitallyinduced/haskell-agent#582
-- about: a full-text match is ORed with ILIKE fallbacks that have no index, so the GIN index goes unused and every exchange is read
-- setup
CREATE EXTENSION IF NOT EXISTS pg_trgm;
CREATE TABLE chats (id int PRIMARY KEY, title text, deleted_at timestamptz);
CREATE TABLE exchanges (id int PRIMARY KEY, chat_id int NOT NULL, asked text NOT NULL, answered text, words tsvector GENERATED ALWAYS AS (to_tsvector('simple', asked || ' ' || coalesce(answered, ''))) STORED);
INSERT INTO chats SELECT n, 'chat ' || n, NULL FROM generate_series(1, 200) n;
INSERT INTO exchanges SELECT n, 1 + n % 200, 'How do I tune part p' || n % 4001 || CASE WHEN n % 1500 = 0 THEN ' of the gyroscope' ELSE ' of the engine' END, CASE WHEN n % 9 <> 0 THEN repeat('Loosen the bolt and turn it slowly. ', 4) END FROM generate_series(1, 45000) n;
CREATE INDEX ON exchanges USING gin (words);
VACUUM ANALYZE chats, exchanges;
-- query
WITH needle AS (SELECT websearch_to_tsquery('simple', 'gyroscope') AS value) SELECT c.title, t.id, ts_rank_cd(t.words, needle.value) AS rank FROM exchanges t JOIN chats c ON c.id = t.chat_id CROSS JOIN needle WHERE c.deleted_at IS NULL AND (t.words @@ needle.value OR t.asked ILIKE '%' || 'gyroscope' || '%' OR coalesce(t.answered, '') ILIKE '%' || 'gyroscope' || '%') ORDER BY rank DESC, t.id DESC LIMIT 20;
-- remedy
-- The report also dropped the coalesce(); here the index is on that expression.
CREATE INDEX ON exchanges USING gin (asked gin_trgm_ops);
CREATE INDEX ON exchanges USING gin (coalesce(answered, '') gin_trgm_ops);
ANALYZE exchanges;
