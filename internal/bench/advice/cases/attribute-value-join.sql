-- modelled on: instantdb/instant#1081
-- about: in a table of triples each value belongs to one attribute, so both sides of a self-join are estimated at a row or two and meet in a nested loop
-- setup
CREATE TABLE triples (entity int NOT NULL, attribute int NOT NULL, value text NOT NULL);
INSERT INTO triples SELECT e, a, 'v' || a || '_' || (e / (1 + a)) % 2 FROM generate_series(1, 1000) e, generate_series(0, 299) a;
CREATE INDEX ON triples (attribute, value);
VACUUM ANALYZE triples;
-- query
SELECT count(*) FROM triples s JOIN triples p ON p.entity = s.entity WHERE s.attribute = 3 AND s.value = 'v3_1' AND p.attribute = 8 AND p.value = 'v8_0';
-- remedy
CREATE STATISTICS triples_pairs (mcv) ON attribute, value FROM triples;
ALTER STATISTICS triples_pairs SET STATISTICS 2500;
ANALYZE triples;
