-- modelled on: oban-bg/oban#713
-- about: each key of a jsonb containment is common but the combination is absent, so a duplicate check with ORDER BY id DESC LIMIT 1 walks the primary key and not the GIN index
-- setup
CREATE TYPE chore_state AS ENUM ('ready', 'planned', 'running', 'retrying', 'finished', 'dropped');
CREATE TABLE chores (id bigserial PRIMARY KEY, state chore_state NOT NULL, lane text NOT NULL, handler text NOT NULL, params jsonb NOT NULL, inserted_at timestamp NOT NULL);
INSERT INTO chores (state, lane, handler, params, inserted_at) SELECT CASE WHEN n % 10 = 0 THEN 'finished' ELSE 'ready' END::chore_state, 'default', 'Shop.Sync', jsonb_build_object('shop', n % 40, 'feed', 'f' || n % 20), localtimestamp - (380000 - n) * interval '0.1 second' FROM generate_series(1, 380000) n;
CREATE INDEX chores_params_index ON chores USING gin (params);
VACUUM ANALYZE chores;
-- query
SELECT c0."id", c0."state", c0."lane", c0."handler", c0."params", c0."inserted_at" FROM "public"."chores" AS c0 WHERE (c0."state" = ANY ('{ready,planned,running,retrying,finished}')) AND (c0."params" @> '{"shop": 7}') AND (c0."params" @> '{"feed": "f12"}') AND (c0."lane" = 'default') AND (c0."handler" = 'Shop.Sync') AND (c0."inserted_at" >= now() - interval '7 days') ORDER BY c0."id" DESC LIMIT 1;
-- remedy
-- The report dropped the ORDER BY; here the sort key is hidden, which keeps the result.
-- rewrite: SELECT c0."id", c0."state", c0."lane", c0."handler", c0."params", c0."inserted_at" FROM "public"."chores" AS c0 WHERE (c0."state" = ANY ('{ready,planned,running,retrying,finished}')) AND (c0."params" @> '{"shop": 7}') AND (c0."params" @> '{"feed": "f12"}') AND (c0."lane" = 'default') AND (c0."handler" = 'Shop.Sync') AND (c0."inserted_at" >= now() - interval '7 days') ORDER BY c0."id" + 0 DESC LIMIT 1;
