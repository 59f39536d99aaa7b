SELECT * FROM things WHERE kind = 3 \g /dev/null
\echo exact :ROW_COUNT kind = 3
SELECT count(*) FROM things WHERE word = 'it''s;' \gset
\echo exact :count 'word = ''it''''s;'''
SELECT * FROM things WHERE id < 30 \; SELECT * FROM things WHERE id < 40 \g /dev/null
\echo exact ? id < 30
\echo exact :ROW_COUNT id < 40
PREPARE p(int) AS SELECT * FROM things WHERE id > $1;
EXECUTE p(1500) \g /dev/null
\echo exact :ROW_COUNT id > 1500
\copy (SELECT * FROM things WHERE flag) TO '/dev/null'
\echo exact ? flag
UPDATE things SET kind = kind WHERE id <= 12;
\echo exact :ROW_COUNT id <= 12
SELECT * FROM things WHERE kind < 5 LIMIT 10 \g /dev/null
\echo at_least :ROW_COUNT kind < 5
\set FETCH_COUNT 70
SELECT * FROM things WHERE price < 100.5 \g /dev/null
\echo exact :ROW_COUNT price < 100.5
