\set n :n + 150
SELECT count(*) FROM things WHERE id <= :n \gset
\shell echo exact :count id '<=' :n
UPDATE things SET kind = kind WHERE id = :n;
\shell echo exact 1 id = :n
