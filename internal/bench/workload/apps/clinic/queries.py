"""Constants are written into the statements, as people do, and values are bound."""

import datetime
import hashlib

from django.db import connection

from traffic import NOW, query


def run(sql, *values):
    with connection.cursor() as cursor:
        cursor.execute(sql, values)


def md5(text):
    return hashlib.md5(text.encode()).hexdigest()


def skewed(v, table):
    return 1 + int(v.sizes[table] * v.random.random() ** 2)


def week(v):
    start = v.days_ago(0, 60)
    return start, start + datetime.timedelta(days=7)


@query(20)
def patient(v):
    run("SELECT * FROM patients WHERE id = %s", v.id("patients"))


@query(10)
def doctors_of_practice(v):
    run("SELECT id, name FROM doctors WHERE practice_id = %s AND active ORDER BY name", skewed(v, "practices"))


@query(4)
def patient_by_link(v):
    run("SELECT * FROM patients WHERE public_id = %s::uuid AND deleted_at IS NULL LIMIT 1", md5(f"p{v.id('patients')}"))


@query(2)
def caller(v):
    run("SELECT id, last_name FROM patients WHERE regexp_replace(phone, '[^0-9]', '', 'g') = %s", f"1555{v.id('patients') * 7919 % 10**7:07}")


@query(3)
def name_completion(v):
    start = md5(f"l{v.id('patients') % 90000}")[:3].translate(str.maketrans("0123456789", "ghiklmnors"))
    run("SELECT id, last_name, first_name FROM patients WHERE practice_id = %s AND lower(last_name) LIKE %s AND deleted_at IS NULL"
        " ORDER BY last_name, first_name LIMIT 10", skewed(v, "practices"), start + "%")


@query(2)
def member(v):
    run("SELECT id FROM patients WHERE profile->>'member' = %s", f"M{v.id('patients')}")


@query(5)
def calendar(v):
    run("SELECT v.id, v.starts_at, v.state, p.last_name FROM live_visits v JOIN patients p ON p.id = v.patient_id"
        " WHERE v.doctor_id = %s AND v.starts_at >= %s AND v.starts_at < %s ORDER BY v.starts_at", skewed(v, "doctors"), *week(v))


@query(2)
def double_booking(v):
    start = v.days_ago(-20, 0)
    run("SELECT EXISTS (SELECT 1 FROM visits WHERE doctor_id = %s AND state <> 'cancelled' AND starts_at < %s AND ends_at > %s)",
        skewed(v, "doctors"), start + datetime.timedelta(minutes=30), start)


@query(4)
def chart(v):
    run("SELECT v.*, i.amount, i.paid_at FROM visits v LEFT JOIN invoices i ON i.visit_id = v.id WHERE v.patient_id = %s ORDER BY v.starts_at DESC", v.id("patients"))


@query(2)
def last_visits(v):
    run("SELECT * FROM (SELECT patient_id, starts_at, row_number() OVER (PARTITION BY patient_id ORDER BY starts_at DESC) AS place"
        " FROM visits WHERE patient_id = ANY (%s)) ranked WHERE place = 1", [v.id("patients") for _ in range(25)])


@query(2)
def waiting_room(v):
    run("SELECT id, patient_id FROM live_visits WHERE practice_id = %s AND state = 'arrived' ORDER BY starts_at", skewed(v, "practices"))


@query(1)
def unsigned_notes(v):
    run("SELECT d.name, count(*) FROM doctors d JOIN visits v ON v.doctor_id = d.id WHERE d.practice_id = %s AND v.signed_at IS NULL GROUP BY d.name",
        skewed(v, "practices"))


@query(2)
def overdue(v):
    run("SELECT patient_id, sum(amount) FROM invoices WHERE practice_id = %s AND paid_at IS NULL AND due_on < %s GROUP BY 1 ORDER BY 2 DESC LIMIT 50",
        skewed(v, "practices"), NOW.date())


@query(2)
def balances(v):
    run("SELECT p.id, p.last_name, (SELECT coalesce(sum(amount), 0) FROM invoices i WHERE i.patient_id = p.id AND i.paid_at IS NULL)"
        " FROM patients p WHERE p.practice_id = %s ORDER BY p.id LIMIT 5", skewed(v, "practices"))


@query(1)
def takings(v):
    run("SELECT date_trunc('month', issued_on), sum(amount) FROM invoices WHERE practice_id = %s AND issued_on >= %s GROUP BY 1 ORDER BY 1",
        skewed(v, "practices"), v.days_ago(90, 180).date())


@query(1)
def visits_of_a_day(v):
    run("SELECT state, count(*) FROM visits WHERE (starts_at AT TIME ZONE 'UTC')::date = %s GROUP BY state", v.days_ago(0, 30).date())


@query(1)
def unbilled(v):
    run("SELECT v.id FROM visits v WHERE v.practice_id = %s AND v.state = 'done' AND v.starts_at BETWEEN %s AND %s"
        " AND NOT EXISTS (SELECT 1 FROM invoices i WHERE i.visit_id = v.id)", skewed(v, "practices"), *week(v))


@query(4)
def thread(v):
    run("SELECT * FROM messages WHERE about_type = %s AND about_id = %s ORDER BY sent_at", v.pick("Patient", "Visit", "Invoice"), v.id("patients"))


@query(6)
def unread(v):
    run("SELECT count(*) FROM messages WHERE recipient_id = %s AND read_at IS NULL", skewed(v, "doctors"))


@query(3)
def mailbox(v):
    doctor = skewed(v, "doctors")
    run("SELECT * FROM messages WHERE sender_id = %s OR recipient_id = %s ORDER BY sent_at DESC LIMIT 30 OFFSET %s", doctor, doctor, v.pick(0, 0, 30))


@query(1)
def mark_read(v):
    run("UPDATE messages SET read_at = %s WHERE recipient_id = %s AND read_at IS NULL AND sent_at < %s", NOW, skewed(v, "doctors"), v.days_ago(0, 30))


@query(2)
def who_saw(v):
    run("SELECT a.at, a.action, d.name FROM audits a JOIN doctors d ON d.id = a.doctor_id WHERE a.patient_id = %s ORDER BY a.at DESC LIMIT 100", v.id("patients"))


@query(1)
def exports(v):
    run("SELECT doctor_id, count(*) FROM audits WHERE action = 'export' AND at > %s GROUP BY 1 HAVING count(*) > 1", v.days_ago(30, 200))


@query(8)
def log_view(v):
    run("INSERT INTO audits VALUES (%s, %s, %s, %s, 'view', '10.1.2.3')", 10**9 + v.random.getrandbits(40), NOW, skewed(v, "doctors"), v.id("patients"))


@query(4)
def send_reminders(v):
    run("UPDATE reminders SET sent = true WHERE id IN (SELECT id FROM reminders WHERE NOT sent AND channel = %s AND due_at <= %s AND attempts < 3"
        " ORDER BY due_at LIMIT 10 FOR UPDATE SKIP LOCKED) RETURNING id", v.pick("sms", "mail"), NOW)


@query(1)
def drop_reminders(v):
    run("DELETE FROM reminders WHERE visit_id = %s", v.id("visits"))
