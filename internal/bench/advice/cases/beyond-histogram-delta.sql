-- modelled on: internxt/drive-server-wip#707
-- about: changes newer than the histogram look rare, so a Sequelize delta query reads everybody's recent files through the time index and filters for one owner
-- setup
CREATE TABLE blobs (id int PRIMARY KEY, owner_id int, plain_name text, updated_at timestamp);
INSERT INTO blobs SELECT n, n % 500, 'f' || n, timestamp '2024-01-01' + n * interval '1 min' FROM generate_series(1, 100000) n;
CREATE INDEX ON blobs (owner_id);
CREATE INDEX ON blobs (updated_at);
CREATE TABLE previews (id int PRIMARY KEY, blob_id int, width int);
INSERT INTO previews SELECT n, n * 10, 300 FROM generate_series(1, 39000) n;
CREATE INDEX ON previews (blob_id);
ANALYZE blobs, previews;
INSERT INTO blobs SELECT n, CASE WHEN n % 20000 = 0 THEN 7 ELSE 500 + n % 40 END, 'f' || n, timestamp '2025-01-01' + (n::bigint * 7919 % 290000) * interval '1 s' FROM generate_series(100001, 390000) n;
-- query
SELECT "BlobModel".*, "previews"."id" AS "previews.id", "previews"."width" AS "previews.width" FROM (SELECT "BlobModel"."id", "BlobModel"."plain_name" AS "plainName", "BlobModel"."updated_at" AS "updatedAt" FROM "blobs" AS "BlobModel" WHERE "BlobModel"."owner_id" = 7 AND "BlobModel"."updated_at" BETWEEN '2025-01-01' AND '2025-01-05' ORDER BY "BlobModel"."updated_at" ASC LIMIT 50 OFFSET 0) AS "BlobModel" LEFT OUTER JOIN "previews" AS "previews" ON "BlobModel"."id" = "previews"."blob_id" ORDER BY "updatedAt" ASC;
-- remedy
CREATE INDEX ON blobs (owner_id, updated_at);
