-- modelled on: vm0-ai/vm0#12641
-- about: row_number() ranks everyone's replies before the join keeps one member's topics, and rn = 1 is guessed to keep almost none
-- setup
CREATE TABLE topics (id uuid PRIMARY KEY, member_id text NOT NULL, org_id text NOT NULL, title text);
CREATE TABLE replies (id int PRIMARY KEY, topic_id uuid NOT NULL, created_at timestamp NOT NULL, body text);
INSERT INTO topics SELECT md5(n::text)::uuid, 'member_' || n % 60, 'org_' || n % 60, 'topic ' || n FROM generate_series(1, 9000) n;
INSERT INTO replies SELECT n, md5((1 + n % 9000)::text)::uuid, timestamp '2025-01-01' + n * interval '1 minute', repeat('word ', 30) FROM generate_series(1, 160000) n;
CREATE INDEX ON topics (member_id);
CREATE INDEX ON replies (topic_id, created_at);
VACUUM ANALYZE topics, replies;
-- query
select "topics"."id", "topics"."title", "last_reply"."created_at" from "topics" left join (select "topic_id", "id", "created_at", ROW_NUMBER() OVER (PARTITION BY "replies"."topic_id" ORDER BY "replies"."created_at" DESC, "replies"."id" DESC) as "rn" from "replies") "last_reply" on ("last_reply"."topic_id" = "topics"."id" and "rn" = 1) where ("topics"."member_id" = 'member_7' and "topics"."org_id" = 'org_7') order by "last_reply"."created_at" desc;
-- remedy
-- The cure was a rewrite to LEFT JOIN LATERAL ... LIMIT 1.
-- rewrite: select t.id, t.title, l.created_at from topics t left join lateral (select created_at from replies r where r.topic_id = t.id order by r.created_at desc, r.id desc limit 1) l on true where t.member_id = 'member_7' and t.org_id = 'org_7' order by l.created_at desc;
