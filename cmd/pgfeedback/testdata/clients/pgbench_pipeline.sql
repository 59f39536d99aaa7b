\set n :n + 150
\startpipeline
SELECT * FROM things WHERE id < :n;
DELETE FROM things WHERE kind = :n;
SELECT count(*) FROM things WHERE price > :n;
\endpipeline
\shell echo exact '?' id '<' :n
\shell echo exact '?' kind = :n
\shell echo exact '?' price '>' :n
