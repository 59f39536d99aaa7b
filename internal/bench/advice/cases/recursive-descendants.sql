-- modelled on: dimagi/commcare-hq#19862
-- about: a recursive CTE of a few rows is estimated at a great many, so joining it back to the table reads all of it
-- setup
CREATE TABLE places_place (id int PRIMARY KEY, parent_id int, name text NOT NULL, details text);
INSERT INTO places_place SELECT n, CASE WHEN n <= 500 THEN NULL WHEN n <= 299994 THEN 1 + n % 499 ELSE 500 END, 'place ' || n, repeat('d', 100) FROM generate_series(1, 300000) n;
CREATE INDEX ON places_place (parent_id);
VACUUM ANALYZE places_place;
-- query
WITH RECURSIVE "cte" AS ((SELECT "places_place"."id", ARRAY["places_place"."name"] AS "_path" FROM "places_place" WHERE "places_place"."id" = 500) UNION ALL (SELECT "places_place"."id", array_append("cte"."_path", "places_place"."name") AS "_path" FROM "places_place" INNER JOIN "cte" ON "places_place"."parent_id" = ("cte"."id"))) SELECT "places_place"."id", "places_place"."name", "places_place"."details" FROM "places_place" INNER JOIN "cte" ON "places_place"."id" = ("cte"."id") ORDER BY "cte"."_path" ASC;
-- remedy
-- The report added an EXISTS; here the rows are fetched by key, one at a time.
-- rewrite: WITH RECURSIVE cte AS (SELECT id, name, details, ARRAY[name] AS _path FROM places_place WHERE id = 500 UNION ALL SELECT p.id, p.name, p.details, array_append(cte._path, p.name) FROM cte CROSS JOIN LATERAL (SELECT * FROM places_place WHERE parent_id = cte.id OFFSET 0) p) SELECT id, name, details FROM cte ORDER BY _path;
