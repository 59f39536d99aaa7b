-- modelled on: matrix-org/synapse#10359
-- about: a few huge groups hide the many small ones from the sample (the low n_distinct is pinned here to stand in for a far bigger table), so = ANY of 150 small groups is overestimated and scans the table
-- setup
DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET max_parallel_workers_per_gather = 0', current_database()); END $$;
SET max_parallel_workers_per_gather = 0;
CREATE TABLE snapshot_entries (snapshot bigint NOT NULL, room text, kind text, entry text, note text DEFAULT repeat('x', 60));
INSERT INTO snapshot_entries SELECT CASE WHEN n % 5 = 0 THEN 1000 + n / 10 ELSE n % 99 END, 'room' || n % 50, 'member', 'e' || n FROM generate_series(1, 400000) n;
CREATE INDEX ON snapshot_entries (snapshot);
ALTER TABLE snapshot_entries ALTER snapshot SET (n_distinct = 120);
ANALYZE snapshot_entries;
-- query
SELECT DISTINCT ON (kind, entry) kind, entry, snapshot FROM snapshot_entries WHERE snapshot = ANY (ARRAY[1251, 1502, 1753, 2004, 2255, 2506, 2757, 3008, 3259, 3510, 3761, 4012, 4263, 4514, 4765, 5016, 5267, 5518, 5769, 6020, 6271, 6522, 6773, 7024, 7275, 7526, 7777, 8028, 8279, 8530, 8781, 9032, 9283, 9534, 9785, 10036, 10287, 10538, 10789, 11040, 11291, 11542, 11793, 12044, 12295, 12546, 12797, 13048, 13299, 13550, 13801, 14052, 14303, 14554, 14805, 15056, 15307, 15558, 15809, 16060, 16311, 16562, 16813, 17064, 17315, 17566, 17817, 18068, 18319, 18570, 18821, 19072, 19323, 19574, 19825, 20076, 20327, 20578, 20829, 21080, 21331, 21582, 21833, 22084, 22335, 22586, 22837, 23088, 23339, 23590, 23841, 24092, 24343, 24594, 24845, 25096, 25347, 25598, 25849, 26100, 26351, 26602, 26853, 27104, 27355, 27606, 27857, 28108, 28359, 28610, 28861, 29112, 29363, 29614, 29865, 30116, 30367, 30618, 30869, 31120, 31371, 31622, 31873, 32124, 32375, 32626, 32877, 33128, 33379, 33630, 33881, 34132, 34383, 34634, 34885, 35136, 35387, 35638, 35889, 36140, 36391, 36642, 36893, 37144, 37395, 37646, 37897, 38148, 38399, 38650]::bigint[]) AND room ILIKE 'room%' ORDER BY kind, entry, snapshot DESC;
-- remedy
ALTER TABLE snapshot_entries ALTER snapshot SET (n_distinct = -0.1);
ANALYZE snapshot_entries;
