-- modelled on: nicia-ai/typegraph#647
-- about: bulk-loaded tables were never analyzed, so both sides of NOT EXISTS are guessed at one row and every lease is compared with every link
-- setup
CREATE TABLE links (space text NOT NULL, id text NOT NULL, sort text NOT NULL, src_sort text NOT NULL, removed_at timestamptz, PRIMARY KEY (space, id));
CREATE TABLE link_leases (space text NOT NULL, axis text NOT NULL, slot text NOT NULL, link_id text NOT NULL, PRIMARY KEY (space, axis, slot));
CREATE TABLE space_versions (space text PRIMARY KEY, version int NOT NULL);
CREATE INDEX ON links (space, sort, src_sort);
INSERT INTO space_versions VALUES ('main', 3);
INSERT INTO links SELECT 'main', 'l' || n, 'owns', 'Team', NULL FROM generate_series(1, 6000) n;
INSERT INTO link_leases SELECT 'main', 'one:owns', 's' || n, 'l' || n * 4 FROM generate_series(1, 1200) n;
-- query
WITH "fence" AS (SELECT version FROM space_versions WHERE space = 'main' AND version = 3 FOR SHARE) DELETE FROM "link_leases" WHERE ("link_leases"."space" = 'main' AND "link_leases"."axis" = 'one:owns' AND "link_leases"."link_id" <> 'l0' AND EXISTS (SELECT 1 FROM "fence") AND NOT EXISTS (SELECT 1 FROM "links" WHERE "links"."space" = "link_leases"."space" AND "links"."id" = "link_leases"."link_id" AND "links"."removed_at" IS NULL AND "links"."sort" = 'owns' AND "links"."src_sort" = 'Team'));
-- remedy
ANALYZE links, link_leases;
