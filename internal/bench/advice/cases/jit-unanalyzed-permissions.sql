-- modelled on: hasura/graphql-engine#3672
-- about: tiny tables that were never analyzed are taken for hundreds of rows each, so nested JSON subqueries with permission checks are costed high enough for optimized JIT compilation
-- setup
DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET jit = on', current_database()); END $$;
SET jit = on;
CREATE TABLE club (id int PRIMARY KEY, name text);
CREATE TABLE seat (club_id int, login text, role text);
CREATE TABLE course (id int PRIMARY KEY, club_id int, name text);
CREATE TABLE lesson (id int PRIMARY KEY, course_id int, name text);
CREATE TABLE handout (id int PRIMARY KEY, lesson_id int, name text);
INSERT INTO club SELECT n, 'club ' || n FROM generate_series(1, 4) n;
INSERT INTO seat SELECT 1 + n % 4, 'u' || n % 5, 'member' FROM generate_series(1, 12) n;
INSERT INTO course SELECT n, 1 + n % 4, 'course ' || n FROM generate_series(1, 10) n;
INSERT INTO lesson SELECT n, 1 + n % 10, 'lesson ' || n FROM generate_series(1, 30) n;
INSERT INTO handout SELECT n, 1 + n % 30, 'handout ' || n FROM generate_series(1, 40) n;
-- query
SELECT coalesce(json_agg("root"), '[]') AS "root" FROM (SELECT row_to_json((SELECT "_e" FROM (SELECT "_0_base"."name", "_1"."courses") AS "_e")) AS "root" FROM (SELECT * FROM "public"."club" WHERE "club"."name" IS NULL OR EXISTS (SELECT 1 FROM "public"."seat" AS "_be_0" WHERE "_be_0"."club_id" = "club"."id" AND "_be_0"."login" = 'u2')) AS "_0_base" LEFT OUTER JOIN LATERAL (SELECT coalesce(json_agg(json_build_object('name', "_1_base"."name", 'lessons', "_2"."lessons")), '[]') AS "courses" FROM (SELECT * FROM "public"."course" WHERE "_0_base"."id" = "club_id") AS "_1_base" LEFT OUTER JOIN LATERAL (SELECT coalesce(json_agg(json_build_object('name', "_2_base"."name", 'handouts', "_3"."handouts")), '[]') AS "lessons" FROM (SELECT * FROM "public"."lesson" WHERE "_1_base"."id" = "course_id") AS "_2_base" LEFT OUTER JOIN LATERAL (SELECT coalesce(json_agg("name"), '[]') AS "handouts" FROM "public"."handout" WHERE "_2_base"."id" = "lesson_id") AS "_3" ON ('true')) AS "_2" ON ('true')) AS "_1" ON ('true')) AS "_4_root";
-- remedy
ANALYZE club, seat, course, lesson, handout;
