"""A store is drawn through one of its customers, so a large store gets more of the traffic."""

import hashlib
import uuid

from django.contrib.postgres.search import SearchQuery, SearchVector
from django.db import transaction
from django.db.models import Avg, Count, Exists, F, OuterRef, Q, Subquery, Sum
from django.db.models.functions import TruncDay

from traffic import NOW, ago, query

from .models import Customer, Event, Job, Line, Order, Product, Review, Store

QUEUES = ("mail", "mail", "webhooks", "exports", "billing")


def word(v):
    """Returns one of the words of data.sql."""
    syllables = "ba co du fa gi ho ku la me no pa ri so tu ve xo".split()
    return "".join(v.random.choices(syllables, k=3)) + "k"


def store(v):
    return customer_by_id(v).store_id


# Served well by the indexes that are there.

@query(60)
def customer_by_id(v):
    return Customer.objects.get(pk=v.id("customers"))


@query(60)
def store_by_slug(v):
    Store.objects.get(slug=f"store-{v.random.randint(1, 1000)}")


@query(40)
def order_by_id(v):
    return Order.objects.select_related("customer").get(pk=v.id("orders"))


@query(40)
def lines_of_order(v):
    list(Line.objects.filter(order_id=v.id("orders")).select_related("product"))


@query(25)
def orders_of_customer(v):
    list(Order.objects.filter(customer_id=v.id("customers")).order_by("-placed_at")[:10])


@query(25)
def product_rating(v):
    Review.objects.filter(product_id=v.id("products")).aggregate(Avg("stars"), Count("id"))


# Lists and pages.

@query(12)
def newest_orders(v):
    list(Order.objects.filter(store_id=store(v)).select_related("customer").order_by("-placed_at")[:25])


@query(6)
def orders_by_status(v):
    list(Order.objects.filter(store_id=store(v), status=v.pick("pending", "paid", "disputed")).order_by("-placed_at")[:25])


@query(8)
def open_order_count(v):
    Order.objects.filter(store_id=store(v), status__in=["pending", "paid"]).count()


@query(4)
def orders_changed_since(v):
    since = v.days_ago(1, 60)
    after = Q(updated_at__gt=since) | Q(updated_at=since, id__gt=v.id("orders"))
    list(Order.objects.filter(after, store_id=store(v)).order_by("updated_at", "id")[:100])


@query(8)
def catalogue_page(v):
    start = 24 * v.pick(0, 0, 0, 1, 2)
    list(Product.objects.filter(store_id=store(v), archived_at=None).order_by("price", "id")[start:start + 24])


@query(3)
def customers_with_last_order(v):
    last = Order.objects.filter(customer=OuterRef("pk")).order_by("-placed_at").values("placed_at")[:1]
    list(Customer.objects.filter(store_id=store(v)).annotate(last_order=Subquery(last)).order_by("-joined_at")[:50])


@query(4)
def order_timeline(v):
    list(Event.objects.filter(subject_type="order", subject_id=v.id("orders")).order_by("-created_at")[:20])


@query(3)
def failed_webhooks(v):
    list(Event.objects.filter(store_id=store(v), kind="webhook.failed").order_by("-created_at")[:20])


# Look-ups and searches.

@query(8)
def sign_in(v):
    customer = customer_by_id(v)
    Customer.objects.get(store_id=customer.store_id, email__iexact=customer.email.lower())


@query(3)
def order_by_payment(v):
    Order.objects.get(payment_reference=uuid.UUID(hashlib.md5(str(v.id("orders")).encode()).hexdigest()))


@query(4)
def order_by_number(v):
    order = order_by_id(v)
    Order.objects.filter(store_id=order.store_id, number=order.number).first()


@query(2)
def coupon_uses(v):
    Order.objects.filter(coupon=f"SAVE{v.random.randrange(2000)}").exclude(status="refunded").count()


@query(2)
def customer_search(v):
    list(Customer.objects.filter(name__icontains=word(v)).order_by("name")[:20])


@query(1)
def review_search(v):
    reviews = Review.objects.alias(text=SearchVector("body", config="english"))
    list(reviews.filter(text=SearchQuery(word(v), config="english")).order_by("-written_at")[:20])


@query(4)
def products_by_tag(v):
    list(Product.objects.filter(tags__contains=[f"tag{v.random.randint(40, 6000)}"], archived_at=None).order_by("price")[:24])


@query(4)
def products_by_brand(v):
    list(Product.objects.filter(attributes__contains={"brand": f"brand{v.random.randrange(2000)}"}).order_by("title")[:24])


@query(1)
def session_events(v):
    list(Event.objects.filter(payload__contains={"session": f"s{v.id('events') // 8}"}).order_by("created_at"))


# Reports.

@query(3)
def daily_revenue(v):
    orders = Order.objects.filter(store_id=store(v), placed_at__gte=v.days_ago(7, 30))
    list(orders.values(day=TruncDay("placed_at")).annotate(Sum("total"), Count("id")).order_by("day"))


@query(2)
def best_sellers(v):
    lines = Line.objects.filter(order__store_id=store(v), order__placed_at__gte=v.days_ago(3, 14))
    list(lines.values("product_id", "product__title").annotate(sold=Sum("quantity")).order_by("-sold")[:10])


@query(1)
def customers_yet_to_order(v):
    ordered = Exists(Order.objects.filter(customer=OuterRef("pk")))
    Customer.objects.filter(~ordered, store_id=store(v), joined_at__gte=v.days_ago(7, 30)).count()


@query(1)
def customers_by_country(v):
    list(Customer.objects.filter(store_id=store(v)).values("country").annotate(Count("id")))


# The queue, and other writes.

@query(10)
def poll_queue(v):
    with transaction.atomic():
        ready = Job.objects.filter(queue=v.pick(*QUEUES), state="ready", run_at__lte=NOW)
        v.job = ready.select_for_update(skip_locked=True).order_by("-priority", "run_at").first()
        if v.job:
            finish_job(v)


@query(0)
def finish_job(v):
    Job.objects.filter(pk=v.job.pk).update(state="done", locked_at=NOW)


@query(10)
def enqueue(v):
    Job.objects.create(queue=v.pick(*QUEUES), state="ready", priority=v.pick(0, 1, 2), arguments={"order": v.id("orders")}, run_at=NOW)


@query(1)
def release_stuck_jobs(v):
    Job.objects.filter(state="running", locked_at__lt=v.days_ago(20, 30)).update(state="ready", locked_at=None)


@query(10)
def place_order(v):
    customer = customer_by_id(v)
    Order.objects.create(
        store_id=customer.store_id, customer=customer, number=f"SN-{v.random.getrandbits(40)}", status="pending", total=v.random.randint(5, 300),
        payment_reference=uuid.UUID(int=v.random.getrandbits(128)), placed_at=NOW, updated_at=NOW)


@query(10)
def ship_order(v):
    Order.objects.filter(pk=v.sizes["orders"] - v.id("orders") // 50).update(status="delivered", updated_at=NOW)


@query(15)
def take_stock(v):
    Product.objects.filter(pk=v.id("products")).update(stock=F("stock") - 1)


@query(25)
def log_event(v):
    Event.objects.create(
        store_id=store(v), kind="page.viewed", subject_type="product", subject_id=v.id("products"),
        payload={"session": f"n{v.random.getrandbits(24)}", "channel": "web"}, created_at=ago(seconds=1))
