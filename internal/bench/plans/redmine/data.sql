-- Made-up data for Redmine 5: a few projects and people own most issues, old issues are
-- closed, and the newest project was imported after the last ANALYZE.
SELECT setseed(0.42) \g /dev/null

UPDATE users SET must_change_passwd = false;
INSERT INTO users (id, login, hashed_password, salt, firstname, lastname, status, type, language, mail_notification, created_on, updated_on)
SELECT n, 'user' || n, a.hashed_password, a.salt, 'User', 'No. ' || n, CASE WHEN n > 400 THEN 3 ELSE 1 END, 'User', 'en', 'none', now(), now()
FROM generate_series(10, 509) n, users a WHERE a.login = 'admin';
INSERT INTO email_addresses (user_id, address, is_default, created_on, updated_on)
SELECT id, login || '@example.com', true, now(), now() FROM users WHERE id >= 10;

INSERT INTO projects (id, name, identifier, is_public, status, lft, rgt, created_on, updated_on)
SELECT n, 'Project ' || n, 'p' || n, n % 3 = 0, CASE WHEN n BETWEEN 150 AND 199 THEN 9 ELSE 1 END, 2 * n - 1, 2 * n, now(), now()
FROM generate_series(1, 200) n;
INSERT INTO enabled_modules (project_id, name)
SELECT id, unnest(ARRAY['issue_tracking', 'time_tracking', 'news', 'calendar', 'gantt']) FROM projects;
INSERT INTO projects_trackers SELECT p.id, t.id FROM projects p, trackers t;
INSERT INTO members (user_id, project_id, created_on)
SELECT u.id, p.id, now() FROM users u, projects p WHERE u.id >= 10 AND (u.id < 13 OR p.id <= 2 OR random() < 0.03);
INSERT INTO member_roles (member_id, role_id) SELECT id, (SELECT id FROM roles WHERE name = 'Manager') + id % 2 FROM members;
INSERT INTO versions (id, project_id, name, status, effective_date, created_on, updated_on)
SELECT 5 * p + v, p, v || '.0', CASE WHEN v < 3 THEN 'closed' ELSE 'open' END, current_date + 90 * (v - 3), now(), now()
FROM generate_series(1, 200) p, generate_series(0, 4) v;
INSERT INTO custom_fields (id, type, name, field_format, possible_values, is_for_all, is_filter, searchable)
VALUES (1, 'IssueCustomField', 'Severity', 'list', '[low, high, outage]', true, true, false),
       (2, 'IssueCustomField', 'Customer', 'string', NULL, true, true, true);
INSERT INTO custom_fields_trackers SELECT f.id, t.id FROM custom_fields f, trackers t;

CREATE PROCEDURE pg_temp.add_issues(low int, high int, only_project int) LANGUAGE sql AS $$
  INSERT INTO issues (id, root_id, lft, rgt, project_id, fixed_version_id, tracker_id, status_id, priority_id, author_id, assigned_to_id,
    subject, description, is_private, created_on, updated_on, closed_on, start_date, due_date)
  SELECT n, n, 1, 2, project, 5 * project + least(n / 17000, 4), 1 + floor(3 * random() ^ 2),
    CASE WHEN closed THEN 5 + (random() < 0.1)::int ELSE 1 + floor(4 * random() ^ 2) END,
    (SELECT min(id) FROM enumerations WHERE type = 'IssuePriority') + 1 + floor(4 * random() ^ 6),
    10 + floor(500 * random() ^ 3), CASE WHEN random() < 0.8 THEN 10 + (project + floor(30 * random() ^ 4)::int - 1) % 500 END,
    (ARRAY['Error in', 'Improve', 'Question on', 'Timeout in'])[1 + floor(4 * random() ^ 3)] || ' part ' || n % 997, repeat(md5(n::text), 6), random() < 0.01,
    at, at + interval '1 day', CASE WHEN closed THEN at + interval '1 day' END, at::date, CASE WHEN NOT closed THEN at::date + 30 END
  FROM (
    SELECT n, coalesce(only_project, 1 + floor(199 * random() ^ 4)::int) AS project, random() < 0.97 AND n < 72000 AS closed,
      now() - interval '2 days' - (85000 - n) * interval '30 minutes' AS at
    FROM generate_series(low, high) n
  ) issue;
  INSERT INTO journals (journalized_id, journalized_type, user_id, notes, created_on)
  SELECT id, 'Issue', coalesce(assigned_to_id, author_id), 'Note ' || k, created_on + k * interval '1 hour'
  FROM issues, generate_series(1, 1 + id % 3) k WHERE id BETWEEN low AND high;
  INSERT INTO journal_details (journal_id, property, prop_key, old_value, value)
  SELECT id, 'attr', 'status_id', '1', '2' FROM journals WHERE journalized_id BETWEEN low AND high AND id % 2 = 0;
  INSERT INTO custom_values (customized_type, customized_id, custom_field_id, value)
  SELECT 'Issue', id, f, CASE WHEN f = 1 THEN (ARRAY['low', 'high', 'outage'])[1 + floor(3 * random() ^ 8)] ELSE 'customer ' || project_id END
  FROM issues, generate_series(1, 2) f WHERE id BETWEEN low AND high;
  INSERT INTO watchers (watchable_type, watchable_id, user_id) SELECT 'Issue', id, author_id FROM issues WHERE id BETWEEN low AND high AND id % 4 = 0;
  INSERT INTO time_entries (project_id, issue_id, user_id, author_id, hours, activity_id, spent_on, tyear, tmonth, tweek, created_on, updated_on)
  SELECT project_id, id, assigned_to_id, assigned_to_id, 1 + id % 7, (SELECT min(id) FROM enumerations WHERE type = 'TimeEntryActivity') + id % 2,
    start_date, extract(year FROM start_date), extract(month FROM start_date), extract(week FROM start_date), created_on, created_on
  FROM issues WHERE id BETWEEN low AND high AND assigned_to_id IS NOT NULL AND id % 3 > 0;
$$;

CALL pg_temp.add_issues(1, 80000, NULL);
SET client_min_messages = error;
VACUUM ANALYZE;
CALL pg_temp.add_issues(80001, 85000, 200);
SELECT setval('issues_id_seq', 85000), setval('users_id_seq', 509), setval('projects_id_seq', 200) \g /dev/null
