"""A platform of a thousand web shops, of which the largest has 18% of everything."""

# A customer or a product belongs to the store of its id's remainder by SLOTS.
SLOTS = 5000


def sizes(scale):
    full = {"customers": 400_000, "products": 200_000, "orders": 2_000_000, "events": 2_000_000, "reviews": 100_000, "jobs": 600_000}
    return {"slots": SLOTS} | {table: SLOTS * max(1, round(rows * scale / SLOTS)) for table, rows in full.items()}
