"""Each query has another shape. An index helps some a great deal, and the last two hardly."""

import datetime

from django.db import transaction
from django.db.models import Avg, Count, Exists, Max, OuterRef, Q, Sum

from traffic import NOW, query

from .models import Payment

payments = Payment.objects


def reference(v):
    return f"R{v.id('payments') * 2654435761 % 2**32:x}"


def period(v, **length):
    start = v.days_ago(40, 700)
    return start, start + datetime.timedelta(**length)


def large_merchant(v):
    return v.random.randint(1, 20)


@query(1)
def by_reference(v):
    list(payments.filter(reference=reference(v)))


@query(1)
def by_reference_in_any_case(v):
    list(payments.filter(reference__iexact=reference(v)))


@query(1)
def by_reference_prefix(v):
    list(payments.filter(reference__startswith=reference(v)[:6]))


@query(1)
def statement_page(v):
    list(payments.filter(account=v.id("accounts")).order_by("-made_at")[:20])


@query(1)
def balances(v):
    list(payments.filter(account__in=[v.id("accounts") for _ in range(8)]).values("account").annotate(Sum("cents")))


@query(1)
def last_payment(v):
    payments.filter(merchant=v.id("merchants")).aggregate(Max("made_at"))


@query(1)
def merchant_week(v):
    payments.filter(merchant=large_merchant(v), made_at__range=period(v, days=7)).aggregate(Sum("cents"))


@query(1)
def largest_of_merchant(v):
    list(payments.filter(merchant=large_merchant(v)).order_by("-cents")[:10])


@query(1)
def hour_by_country(v):
    list(payments.filter(made_at__range=period(v, hours=1)).values("country").annotate(Count("id")))


@query(1)
def batch_total(v):
    payments.filter(batch=v.id("payments") // 2000).aggregate(Sum("cents"))


@query(1)
def unsettled(v):
    payments.filter(settled_at=None, made_at__lt=v.days_ago(2, 300)).count()


@query(1)
def next_held(v):
    with transaction.atomic():
        held = payments.filter(state="held", risk__gte=v.random.randint(100, 900))
        list(held.select_for_update(skip_locked=True).order_by("made_at")[:5])


@query(1)
def is_reversed(v):
    payments.filter(reverses=v.id("payments")).exists()


@query(1)
def reversed_in_range(v):
    first = v.id("payments")
    payments.filter(Exists(payments.filter(reverses=OuterRef("pk"))), id__range=(first, first + 500)).count()


@query(1)
def either_party(v):
    payments.filter(Q(account=v.id("accounts")) | Q(merchant=v.id("merchants"))).count()


@query(1)
def risky_declines(v):
    list(payments.filter(state="declined", country=v.pick("BR", "IN", "JP", "NZ"), risk__gt=v.random.randint(990, 997)).values("id"))


@query(1)
def large_amounts(v):
    list(payments.filter(cents__gt=v.random.randint(900_000, 990_000)).values("id", "cents"))


@query(1)
def caught_by_rule(v):
    payments.filter(rules__contains=[v.random.randrange(5000)]).count()


@query(1)
def by_dispute(v):
    list(payments.filter(dispute__contains={"case": v.id("payments") // 200}))


@query(1)
def settle_account(v):
    payments.filter(account=v.id("accounts"), state="held").update(state="settled", settled_at=NOW)


@query(1)
def country_average(v):
    payments.filter(country=v.pick("US", "DE", "GB")).aggregate(Avg("cents"))


@query(1)
def year_by_state(v):
    list(payments.filter(made_at__gte=v.days_ago(300, 400)).values("state").annotate(Sum("cents")))
