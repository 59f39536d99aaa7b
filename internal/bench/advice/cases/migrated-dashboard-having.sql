-- modelled on: umami-software/umami#4353
-- about: a migration rewrote the columns and so dropped their statistics; the filtered visitors and the site's grouped page views are both estimated at one row and meet in a nested loop
-- setup
CREATE TABLE visitors (id int NOT NULL, site int, country varchar(2), device varchar(20));
CREATE TABLE hits (id int, site int, visitor int, kind int, at timestamptz);
INSERT INTO visitors SELECT n, n % 2, CASE WHEN n % 60 = 1 THEN 'NZ' ELSE 'US' END, 'laptop' FROM generate_series(1, 3000) n;
INSERT INTO hits SELECT n, (1 + n % 3000) % 2, 1 + n % 3000, 1, now() - (n % 8000) * interval '1 min' FROM generate_series(1, 40000) n;
CREATE INDEX ON hits (site, at);
ANALYZE visitors, hits;
ALTER TABLE visitors ALTER site TYPE bigint, ALTER country TYPE char(2), ALTER device TYPE text;
ALTER TABLE hits ALTER site TYPE bigint, ALTER kind TYPE smallint, ALTER at TYPE timestamptz(3);
-- query
select sum(t.c) as "pageviews", count(distinct t.visitor) as "visitors", sum(case when t.c = 1 then 1 else 0 end) as "bounces", sum(floor(extract(epoch from (t.hi - t.lo)))) as "totaltime" from (select visitor, count(*) as c, min(at) as lo, max(at) as hi from hits where site = 1 and at between now() - interval '7 days' and now() + interval '1 hour' and kind = 1 group by visitor having count(*) > 0) as t join visitors v on v.id = t.visitor where v.site = 1 and v.country = 'NZ' and v.device = 'laptop';
-- remedy
ANALYZE visitors, hits;
