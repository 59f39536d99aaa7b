from django.contrib.postgres.fields import ArrayField
from django.db import models


class Payment(models.Model):
    account = models.IntegerField()
    merchant = models.IntegerField()
    cents = models.IntegerField()
    batch = models.IntegerField()
    made_at = models.DateTimeField()
    settled_at = models.DateTimeField(null=True)
    reverses = models.BigIntegerField(null=True)
    risk = models.SmallIntegerField()
    state = models.CharField(max_length=10)
    country = models.CharField(max_length=2)
    reference = models.CharField(max_length=12)
    rules = ArrayField(models.IntegerField(), null=True)
    dispute = models.JSONField(null=True)
