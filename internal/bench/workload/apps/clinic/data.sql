SELECT setseed(0.7);
CREATE TYPE visit_state AS ENUM ('booked', 'arrived', 'done', 'cancelled', 'missed');
CREATE TABLE practices AS SELECT n AS id, 'Practice ' || n AS name, (ARRAY['free', 'team', 'chain'])[1 + n % 3] AS plan FROM generate_series(1, $practices) n;
CREATE TABLE doctors AS SELECT n AS id, 1 + floor($practices * (n::float8 / ($doctors + 1)) ^ 2)::int AS practice_id, 'Dr ' || md5(n::text) AS name, n % 9 > 0 AS active
FROM generate_series(1, $doctors) n;
CREATE TABLE patients AS SELECT n::bigint AS id, md5('p' || n)::uuid AS public_id, 1 + floor($practices * random() ^ 3)::int AS practice_id,
  initcap(translate(substr(md5('l' || n % 90000), 1, 8), '0123456789', 'ghiklmnors'))::varchar(80) AS last_name,
  initcap(translate(substr(md5('f' || n % 3000), 1, 6), '0123456789', 'ghiklmnors'))::varchar(80) AS first_name,
  ('+1 555 ' || lpad((n::bigint * 7919 % 10000000)::text, 7, '0'))::varchar(30) AS phone, date '1940-01-01' + floor(30000 * random())::int AS born,
  jsonb_build_object('insurer', 'I' || floor(60 * random() ^ 2), 'member', 'M' || n, 'language', (ARRAY['en', 'es', 'vi'])[1 + floor(3 * random() ^ 3)]) AS profile,
  CASE WHEN random() < 0.06 THEN timestamptz '2026-01-01 UTC' END AS deleted_at
FROM generate_series(1, $patients) n;
CREATE TABLE visits AS SELECT n::bigint AS id, d.practice_id, d.id AS doctor_id, (1 + floor($patients * random()))::bigint AS patient_id, starts AS starts_at,
  starts + interval '30 minutes' AS ends_at,
  (CASE WHEN starts > '2026-06-01 UTC' THEN 'booked' WHEN luck < 0.001 THEN 'arrived' WHEN luck < 0.04 THEN 'missed' WHEN luck < 0.12 THEN 'cancelled' ELSE 'done' END)::visit_state AS state,
  repeat(md5(n::text), 1 + n % 3) AS note, CASE WHEN luck > 0.997 THEN NULL ELSE starts + interval '1 hour' END AS signed_at,
  CASE WHEN n % 50 = 0 THEN starts END AS deleted_at
FROM (SELECT n, random() AS luck, 1 + floor($doctors * random() ^ 1.5)::int AS doctor,
        timestamptz '2026-07-01 UTC' - (1 - n::float8 / $visits) * interval '900 days' - random() * interval '20 days' AS starts
      FROM generate_series(1, $visits) n) drawn JOIN doctors d ON d.id = doctor ORDER BY n;
CREATE TABLE invoices AS SELECT row_number() OVER () AS id, practice_id, patient_id, id AS visit_id, round((20 + 400 * random() ^ 3)::numeric, 2) AS amount,
  starts_at::date AS issued_on, starts_at::date + 30 AS due_on, CASE WHEN random() > 0.015 THEN starts_at + interval '9 days' END AS paid_at
FROM visits WHERE state = 'done' AND random() < 1.2 * $invoices / $visits;
CREATE TABLE messages AS SELECT n::bigint AS id, (ARRAY['Patient', 'Visit', 'Invoice'])[1 + n % 3]::varchar AS about_type, (1 + floor($patients * random()))::bigint AS about_id,
  1 + floor($doctors * random() ^ 2)::int AS sender_id, 1 + floor($doctors * random() ^ 2)::int AS recipient_id, md5(n::text) || md5('b' || n) AS body,
  sent AS sent_at, CASE WHEN random() > 0.02 THEN sent + interval '2 hours' END AS read_at
FROM (SELECT n, timestamptz '2026-06-01 UTC' - (1 - n::float8 / $messages) * interval '700 days' AS sent FROM generate_series(1, $messages) n) drawn;
CREATE TABLE audits (id bigint NOT NULL, at timestamptz NOT NULL, doctor_id int NOT NULL, patient_id bigint, action text NOT NULL, address inet NOT NULL) PARTITION BY RANGE (at);
CREATE TABLE audits_2025a PARTITION OF audits FOR VALUES FROM ('2025-01-01 UTC') TO ('2025-07-01 UTC');
CREATE TABLE audits_2025b PARTITION OF audits FOR VALUES FROM ('2025-07-01 UTC') TO ('2026-01-01 UTC');
CREATE TABLE audits_2026a PARTITION OF audits FOR VALUES FROM ('2026-01-01 UTC') TO ('2026-07-01 UTC');
INSERT INTO audits SELECT n, timestamptz '2026-06-01 UTC' - (1 - n::float8 / $audits) * interval '500 days', 1 + floor($doctors * random() ^ 2), 1 + floor($patients * random()),
  CASE WHEN random() < 0.002 THEN 'export' ELSE (ARRAY['view', 'edit', 'print'])[1 + floor(3 * random() ^ 3)] END, inet '10.0.0.0' + floor(200000 * random())::int
FROM generate_series(1, $audits) n;
CREATE TABLE reminders AS SELECT n::bigint AS id, (1 + floor($visits * random()))::bigint AS visit_id, (ARRAY['sms', 'mail'])[1 + n % 2] AS channel, n % 4 AS attempts,
  timestamptz '2026-06-03 UTC' - (1 - n::float8 / $reminders) * interval '300 days' AS due_at, n < 0.99 * $reminders AS sent
FROM generate_series(1, $reminders) n;
ALTER TABLE practices ADD PRIMARY KEY (id);
ALTER TABLE doctors ADD PRIMARY KEY (id), ALTER practice_id SET NOT NULL;
ALTER TABLE patients ADD PRIMARY KEY (id), ALTER practice_id SET NOT NULL;
ALTER TABLE visits ADD PRIMARY KEY (id), ALTER patient_id SET NOT NULL, ALTER doctor_id SET NOT NULL, ALTER starts_at SET NOT NULL;
ALTER TABLE invoices ADD PRIMARY KEY (id), ALTER visit_id SET NOT NULL;
ALTER TABLE messages ADD PRIMARY KEY (id), ALTER sent_at SET NOT NULL;
ALTER TABLE audits ADD PRIMARY KEY (id, at);
ALTER TABLE reminders ADD PRIMARY KEY (id);
CREATE INDEX ON patients (practice_id);
CREATE INDEX ON visits (practice_id);
CREATE INDEX ON visits (starts_at);
CREATE INDEX ON invoices (practice_id);
CREATE INDEX ON messages (sent_at);
CREATE VIEW live_visits AS SELECT * FROM visits WHERE deleted_at IS NULL
