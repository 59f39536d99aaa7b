-- modelled on: steemit/hivemind#189
-- about: a busy author wrote almost only top-level posts, so their replies are overestimated and the newest-first page walks the primary key backwards
-- setup
CREATE TABLE posts (id int PRIMARY KEY, author varchar(16), slug text, depth smallint, is_deleted bool, teaser text DEFAULT repeat('word ', 30));
INSERT INTO posts SELECT n, CASE WHEN n % 25 = 0 THEN 'newsbot' ELSE 'a' || n % 3000 END, 's' || n, CASE WHEN n % 25 = 0 AND n > 300 THEN 0 ELSE 1 + n % 3 END, false FROM generate_series(1, 400000) n ORDER BY hashint4(n);
CREATE INDEX ON posts (author, depth) WHERE NOT is_deleted;
CREATE TABLE head_state AS SELECT max(id) AS newest FROM posts;
ANALYZE posts, head_state;
-- query
SELECT id FROM posts WHERE author = 'newsbot' AND depth > 0 AND is_deleted = '0' AND id <= (SELECT newest FROM head_state) ORDER BY id DESC LIMIT 20;
-- remedy
SET enable_indexscan = off;
