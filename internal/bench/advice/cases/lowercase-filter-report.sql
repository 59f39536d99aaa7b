-- modelled on: akash-network/console#3836
-- about: a filter on two lowercased columns is estimated at a few rows and keeps a fifth of the table, so the report starts from the wrong end of its joins
-- setup
CREATE TABLE polls (id int PRIMARY KEY, day date NOT NULL);
CREATE TABLE hosts (id int PRIMARY KEY, poll_id int NOT NULL);
CREATE TABLE cards (id int PRIMARY KEY, host_id int NOT NULL, maker text NOT NULL, model text NOT NULL);
INSERT INTO polls SELECT n, date '2026-01-01' + n / 100 FROM generate_series(1, 30000) n;
INSERT INTO hosts SELECT n, 1 + (n - 1) / 3 FROM generate_series(1, 90000) n;
INSERT INTO cards SELECT n, 1 + (n - 1) / 2, CASE WHEN n % 10 = 9 THEN 'Other' ELSE 'Acme' END, 'X' || n % 5 FROM generate_series(1, 180000) n;
CREATE INDEX ON polls (day);
CREATE INDEX ON hosts (poll_id);
CREATE INDEX ON cards (host_id);
VACUUM ANALYZE polls, hosts, cards;
-- query
SELECT p.day, count(*) FROM polls p JOIN hosts h ON h.poll_id = p.id JOIN cards c ON c.host_id = h.id WHERE p.day BETWEEN '2026-03-01' AND '2026-03-20' AND lower(c.maker) = 'acme' AND lower(c.model) = 'x1' GROUP BY p.day;
-- remedy
CREATE STATISTICS cards_lower ON (lower(maker)), (lower(model)) FROM cards;
ANALYZE cards;
