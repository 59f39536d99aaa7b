-- modelled on: trade-tariff/trade-tariff-backend#3740
-- about: after a restore neither the log nor the materialized view has statistics, so 80 chapter rows are estimated at one and a view on a latest-version view is deduplicated again for each
-- setup
CREATE TABLE duty_log (seq int, duty int, code int, op char(1), rate numeric);
CREATE TABLE goods_raw (code int, chapter text, suffix text, ends date);
INSERT INTO duty_log SELECT n, n % 6000, n % 2000, CASE WHEN n % 50 = 0 THEN 'D' ELSE 'U' END, n % 17 FROM generate_series(1, 24000) n;
INSERT INTO goods_raw SELECT n, 'c' || n % 25, '80' FROM generate_series(1, 2000) n;
CREATE MATERIALIZED VIEW goods AS SELECT * FROM goods_raw;
CREATE VIEW duty_latest AS SELECT DISTINCT ON (duty) * FROM duty_log ORDER BY duty, seq DESC;
CREATE VIEW duties AS SELECT duty, code, rate FROM duty_latest WHERE op <> 'D';
CREATE VIEW goods_duties AS SELECT g.code, g.chapter, g.suffix, g.ends, d.duty, d.rate FROM goods g LEFT JOIN duties d ON d.code = g.code;
-- query
SELECT "goods_duties".* FROM "goods_duties" WHERE (("goods_duties"."chapter" = 'c7') AND ("goods_duties"."suffix" = '80') AND (("ends" IS NULL) OR ("ends" >= CURRENT_DATE))) ORDER BY "code" ASC, "duty" ASC;
-- remedy
ANALYZE goods, duty_log;
