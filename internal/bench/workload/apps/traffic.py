"""Draws an application's requests, and times their statements."""

import datetime
import functools
import time

from django.db import connections

# The data end here, so that a saved cluster does not age.
NOW = datetime.datetime(2026, 6, 1, tzinfo=datetime.timezone.utc)

_round = []


def ago(**span):
    return NOW - datetime.timedelta(**span)


def query(calls):
    """Has a function called so often in each round. Its statement is timed under its name."""

    def register(function):
        @functools.wraps(function)
        def named(visitor):
            outer, visitor.query = visitor.query, function.__name__
            result = function(visitor)
            visitor.query = outer
            return result

        _round.extend([named] * calls)
        return named

    return register


class Visitor:
    def __init__(self, random, sizes):
        self.random, self.sizes = random, sizes
        self.query = None
        self.executions = []

    def id(self, table):
        return self.random.randint(1, self.sizes[table])

    def pick(self, *values):
        return self.random.choice(values)

    def days_ago(self, least, most):
        return ago(days=self.random.randint(least, most))

    def round(self, servers):
        """Sends each request to all servers, with the same values and by turns, so that they share the machine's noise."""
        for turn, request in enumerate(self.random.sample(_round, len(_round))):
            values = self.random.getstate()
            for server in servers if turn % 2 else reversed(servers):
                connections["default"] = server
                self.random.setstate(values)
                request(self)

    def timed(self, execute, sql, params, many, context):
        start = time.perf_counter()
        result = execute(sql, params, many, context)
        ms = 1000 * (time.perf_counter() - start)
        self.executions.append({
            "query": self.query,
            "ms": ms,
            "port": context["connection"].settings_dict["PORT"],
            "sent": sql % tuple(f"${i + 1}" for i in range(len(params))),
            "example": context["connection"].ops.compose_sql(sql, params),
        })
        return result
