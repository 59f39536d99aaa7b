"""Loads or drives one of the Django applications beside this file.

    run.py APP load SCALE
    run.py APP drive SCALE SEED ROUNDS [PORT]

The server is that of PGHOST, PGPORT, PGDATABASE, PGUSER and PGPASSWORD. drive prints each
statement and its time as a line of JSON. With a PORT, each request also goes to that server.
"""

import importlib
import json
import os
import pathlib
import random
import string
import sys

import django
from django.conf import settings

import traffic


def configure(app):
    settings.configure(
        INSTALLED_APPS=["django.contrib.postgres", app],
        DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
        TIME_ZONE="UTC",
        DATABASES={"default": {
            "ENGINE": "django.db.backends.postgresql",
            "NAME": os.environ["PGDATABASE"],
            # A long-lived worker has every statement prepared; a short run must not wait for that.
            "OPTIONS": {"server_side_binding": True, "prepare_threshold": 0, "application_name": app},
        }},
    )
    django.setup()


def load(app, sizes):
    from django.apps import apps
    from django.db import connection

    data = string.Template((pathlib.Path(__file__).parent / app / "data.sql").read_text())
    connection.cursor().execute("SET maintenance_work_mem = '512MB'")
    # The editor adds foreign keys and their indexes on leaving, which is after the rows are in.
    with connection.schema_editor(atomic=False) as editor:
        for model in apps.get_app_config(app).get_models():
            editor.create_model(model)
        for statement in data.substitute(sizes).split(";\n"):
            editor.execute(statement, None)
    connection.cursor().execute("VACUUM (ANALYZE, FREEZE)")


def drive(app, sizes, seed, rounds, *other_ports):
    from django.db import connections

    importlib.import_module(app + ".queries")
    visitor = traffic.Visitor(random.Random(seed), sizes)
    servers = []
    for port in (int(os.environ["PGPORT"]), *other_ports):
        server = connections.create_connection("default")
        server.settings_dict = server.settings_dict | {"PORT": port}
        connections["default"] = server
        server.ensure_connection()
        server.execute_wrappers.append(visitor.timed)
        servers.append(server)
    for _ in range(rounds):
        visitor.round(servers)
    for execution in visitor.executions:
        print(json.dumps(execution))


def main(app, action, scale, *numbers):
    configure(app)
    sizes = importlib.import_module(app).sizes(float(scale))
    {"load": load, "drive": drive}[action](app, sizes, *map(int, numbers))


if __name__ == "__main__":
    main(*sys.argv[1:])
