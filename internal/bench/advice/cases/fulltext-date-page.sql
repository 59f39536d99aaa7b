-- modelled on: s1t5/mail-archiver#445
-- about: a prefix search is taken to match evenly over time, so the newest-first page walks the date index and parses every letter again; the matches are all old
-- setup
CREATE SCHEMA post_room;
CREATE TABLE post_room."Letters" ("Id" int PRIMARY KEY, "BoxId" int NOT NULL, "Title" text, "Text" text, "PostedOn" timestamp NOT NULL);
INSERT INTO post_room."Letters" SELECT n, n % 3, 'note ' || n % 500, 'about parcel w' || n % 3001 || ' for depot d' || n % 97 || CASE WHEN n < 3000 AND n % 5 = 0 THEN ' zeppelin freight' ELSE ' road freight' END, timestamp '2020-01-01' + n * interval '1 hour' FROM generate_series(1, 40000) n;
CREATE INDEX ON post_room."Letters" ("PostedOn");
CREATE INDEX letters_words ON post_room."Letters" USING gin (to_tsvector('simple', COALESCE("Title", '') || ' ' || COALESCE("Text", '')));
VACUUM ANALYZE post_room."Letters";
-- query
SELECT e."Id", e."Title", e."PostedOn" FROM post_room."Letters" e WHERE to_tsvector('simple', COALESCE("Title", '') || ' ' || COALESCE("Text", '')) @@ to_tsquery('simple', 'zeppel:*') AND e."BoxId" = ANY ('{0,1,2}') ORDER BY e."PostedOn" DESC LIMIT 10 OFFSET 0;
-- remedy
-- Find the matches first, then sort them.
-- rewrite: WITH found AS MATERIALIZED (SELECT e."Id", e."Title", e."PostedOn" FROM post_room."Letters" e WHERE to_tsvector('simple', COALESCE("Title", '') || ' ' || COALESCE("Text", '')) @@ to_tsquery('simple', 'zeppel:*') AND e."BoxId" = ANY ('{0,1,2}')) SELECT * FROM found ORDER BY "PostedOn" DESC LIMIT 10 OFFSET 0;
