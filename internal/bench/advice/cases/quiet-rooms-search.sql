-- modelled on: matrix-org/synapse#14409
-- about: ANALYZE sees too few of the quiet rooms, so each is taken for a busy one and a search in several of them reads the whole table
-- setup
CREATE TABLE messages (id int PRIMARY KEY, room int NOT NULL, body text NOT NULL);
INSERT INTO messages SELECT n, CASE WHEN n % 14 = 0 THEN 1000 + n ELSE n % 401 END, 'message ' || n FROM generate_series(1, 400000) n;
CREATE INDEX ON messages (room);
VACUUM ANALYZE messages;
-- query
SELECT id, body FROM messages WHERE room IN (1014, 1140, 2400, 3800, 5200, 6600, 8000, 9400, 15000, 29000, 43000, 57000, 71000, 85000, 99000, 113000) ORDER BY id DESC LIMIT 10;
-- remedy
ALTER TABLE messages ALTER COLUMN room SET (n_distinct = -0.07);
ANALYZE messages;
