import sys
from datetime import date, datetime, timezone
from decimal import Decimal
from uuid import UUID

import psycopg

KEY = "c4ca4238-a0b9-2382-0dcc-509a6f75849b"
# A condition with a placeholder, its value, and the value in SQL.
CASES = [
    ("id < {}", 300, "300"),
    ("price >= {}", Decimal("410.25"), "410.25"),
    ("day < {}", date(2024, 6, 1), "'2024-06-01'"),
    ("at < {}", datetime(2024, 1, 9, tzinfo=timezone.utc), "'2024-01-09Z'"),
    ("word = {}", "café", "'café'"),
    ("key = {}", UUID(KEY), f"'{KEY}'"),
    ("flag = {}", True, "true"),
    ("kind = ANY({})", [1, 2, 30], "'{1,2,30}'"),
]
SELECT, COUNT = "SELECT * FROM things WHERE ", "SELECT count(*) FROM things WHERE "

with psycopg.connect(sys.argv[1]) as conn:
    for condition, value, sql in CASES:
        for placeholder, binary in ("%t", False), ("%b", True):
            rows = conn.execute(COUNT + condition.format(placeholder), [value], binary=binary).fetchone()[0]
            print("exact", rows, condition.format(sql))
        cursor = psycopg.ClientCursor(conn).execute(SELECT + condition.format("%s"), [value])
        print("exact", cursor.rowcount, condition.format(sql))

    # Past the threshold at which psycopg prepares.
    with conn.pipeline():
        cursors = {n: conn.execute(SELECT + "id > %s", [n]) for n in range(1000, 2000, 100)}
    for n, cursor in cursors.items():
        print("exact", len(cursor.fetchall()), f"id > {n}")

    for binary in False, True:
        with conn.cursor("all", binary=binary) as cursor:
            cursor.itersize = 70
            print("exact", sum(1 for _ in cursor.execute(SELECT + "kind < %s", [3])), "kind < 3")
    with conn.cursor("some") as cursor:
        print("at_least", len(cursor.execute(SELECT + "kind < %s", [4]).fetchmany(25)), "kind < 4")

    conn.commit()
    try:
        with conn.pipeline():
            conn.execute(SELECT + "id / %s = 1", [0])
            conn.execute(SELECT + "id < %s", [5])
        sys.exit("the pipeline did not fail")
    except (psycopg.errors.DivisionByZero, psycopg.errors.PipelineAborted):
        conn.rollback()

    conn.cursor().executemany("UPDATE things SET kind = kind WHERE id < %s", [[4], [7]])
    print("exact ? id < 4\nexact ? id < 7")
