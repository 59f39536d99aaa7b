"""One table of card payments, too large for a replay to copy."""


def sizes(scale):
    payments = max(10_000, round(30_000_000 * scale))
    return {"payments": payments, "accounts": payments // 100, "merchants": payments // 1000}
