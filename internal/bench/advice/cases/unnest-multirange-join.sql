-- modelled on: skyportal/healpix-alchemy#55
-- about: unnest(range_agg()) is guessed at 100 rows and gives many more, and the overlap join compares every pair instead of using the range index
-- setup
CREATE TABLE survey_strip (survey_id int NOT NULL, span int8range NOT NULL);
CREATE TABLE chart_cell (chart_id int NOT NULL, span int8range NOT NULL, density float8 NOT NULL);
INSERT INTO survey_strip SELECT 1, int8range(n * 100, n * 100 + 60) FROM generate_series(1, 2000) n;
INSERT INTO chart_cell SELECT c, int8range(n * 100, n * 100 + 100), n % 17 FROM generate_series(1, 30) c, generate_series(1, 3000) n;
CREATE INDEX ON chart_cell (chart_id);
CREATE INDEX ON chart_cell USING spgist (span);
VACUUM ANALYZE survey_strip, chart_cell;
-- query
SELECT sum(chart_cell.density * (upper(anon_1.span * chart_cell.span) - lower(anon_1.span * chart_cell.span))) AS sum_1 FROM chart_cell, (SELECT unnest(range_agg(survey_strip.span)) AS span FROM survey_strip WHERE survey_strip.survey_id = 1) AS anon_1 WHERE chart_cell.chart_id = 12 AND anon_1.span && chart_cell.span;
-- remedy
ALTER FUNCTION pg_catalog.unnest(anymultirange) ROWS 2000;
DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET random_page_cost = 1.1', current_database()); END $$;
SET random_page_cost = 1.1;
