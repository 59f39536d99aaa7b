"""A Django project's settings and its tests, in one module."""
import os
import time
from urllib.parse import urlparse

from django.apps import apps
from django.test import TransactionTestCase

url = urlparse(os.environ["DATABASE_URL"])
SECRET_KEY = "test"
INSTALLED_APPS = ["django.contrib.auth", "django.contrib.contenttypes", "django.contrib.sessions"]
DATABASES = {
    "default": {
        "ENGINE": "django.db.backends.postgresql",
        "HOST": url.hostname,
        "PORT": url.port,
        "USER": url.username,
        "PASSWORD": url.password,
        "NAME": url.path[1:],
    }
}


class Reading:
    def test_groups(self):
        groups = apps.get_model("auth.Group").objects
        groups.bulk_create(groups.model(name=f"group {n}") for n in range(30))
        # Long enough for the observer to be at work when the database is dropped.
        for _ in range(20):
            self.assertEqual(len(groups.filter(name__startswith="group")), 30)
            for model in apps.get_models():
                list(model.objects.all())
            time.sleep(0.03)


class First(Reading, TransactionTestCase):
    pass


class Second(Reading, TransactionTestCase):
    pass
