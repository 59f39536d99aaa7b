-- modelled on: dimagi/commcare-cloud#3404
-- about: region and district filters say the same thing twice, so a window rollup expects one session of an inheritance child, finds 80, and scans the meals for each
-- setup
CREATE TABLE sessions (form int, month date, region int, district int, held bool);
CREATE TABLE sessions_oct (CHECK (month = '2024-10-01')) INHERITS (sessions);
CREATE TABLE sessions_nov (CHECK (month = '2024-11-01')) INHERITS (sessions);
CREATE TABLE meals (form int, child int, region int, district int, ended timestamp, lunch int);
INSERT INTO sessions_oct SELECT n, '2024-10-01', n % 200, n % 200, true FROM generate_series(1, 20000) n;
INSERT INTO sessions_nov SELECT n, '2024-11-01', n % 200, n % 200, true FROM generate_series(20001, 36000) n;
INSERT INTO meals SELECT 1 + n % 36000, n % 9000, (1 + n % 36000) % 200, (1 + n % 36000) % 200, timestamp '2024-10-01' + n * interval '30 s', n % 2 FROM generate_series(1, 72000) n;
ANALYZE sessions, sessions_oct, sessions_nov, meals;
-- query
SELECT DISTINCT ON (m.child) m.child, max(m.ended) OVER w AS latest, sum(m.lunch) OVER w AS lunches FROM meals m INNER JOIN ONLY sessions_nov s ON m.form = s.form AND s.month = '2024-11-01' WHERE m.region = 7 AND m.district = 7 AND s.region = 7 AND s.district = 7 WINDOW w AS (PARTITION BY m.child) ORDER BY m.child;
-- remedy
SET enable_nestloop = off;
