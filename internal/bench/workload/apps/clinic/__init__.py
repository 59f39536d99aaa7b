"""Appointments for many practices, in hand-written SQL: UUIDs, an enum, soft deletes, a view and a partitioned log."""


def sizes(scale):
    full = {"practices": 400, "doctors": 6000, "patients": 600_000, "visits": 2_500_000, "invoices": 1_200_000,
            "messages": 2_000_000, "audits": 2_000_000, "reminders": 900_000}
    return {table: max(20, int(rows * scale)) for table, rows in full.items()}
