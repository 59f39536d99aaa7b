"""The only indexes are Django's own: keys, unique columns and foreign keys."""

from django.contrib.postgres.fields import ArrayField
from django.db import models


def reference(model, **options):
    return models.ForeignKey(model, on_delete=models.DO_NOTHING, **options)


class Store(models.Model):
    slug = models.SlugField(unique=True)
    plan = models.CharField(max_length=20)


class Customer(models.Model):
    store = reference(Store)
    email = models.EmailField()
    name = models.CharField(max_length=100)
    country = models.CharField(max_length=2)
    joined_at = models.DateTimeField()


class Product(models.Model):
    store = reference(Store)
    title = models.CharField(max_length=200)
    price = models.DecimalField(max_digits=10, decimal_places=2)
    stock = models.IntegerField()
    tags = ArrayField(models.CharField(max_length=30))
    attributes = models.JSONField()
    archived_at = models.DateTimeField(null=True)


class Order(models.Model):
    store = reference(Store)
    customer = reference(Customer)
    number = models.CharField(max_length=20)
    status = models.CharField(max_length=20)
    total = models.DecimalField(max_digits=10, decimal_places=2)
    coupon = models.CharField(max_length=20, null=True)
    payment_reference = models.UUIDField()
    placed_at = models.DateTimeField()
    updated_at = models.DateTimeField()


class Line(models.Model):
    order = reference(Order)
    product = reference(Product)
    quantity = models.IntegerField()
    price = models.DecimalField(max_digits=10, decimal_places=2)


class Review(models.Model):
    product = reference(Product)
    stars = models.SmallIntegerField()
    body = models.TextField()
    written_at = models.DateTimeField()


class Event(models.Model):
    store = reference(Store)
    kind = models.CharField(max_length=30)
    subject_type = models.CharField(max_length=20)
    subject_id = models.BigIntegerField()
    payload = models.JSONField()
    created_at = models.DateTimeField()


class Job(models.Model):
    queue = models.CharField(max_length=20)
    state = models.CharField(max_length=20)
    priority = models.SmallIntegerField()
    arguments = models.JSONField()
    run_at = models.DateTimeField()
    locked_at = models.DateTimeField(null=True)
