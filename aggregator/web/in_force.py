"""Which order is in force, and why."""

from typing import Any

from aggregator.programs.terms import Terms
from aggregator.service.orders import Order, Orders, describe, name_of

_MOST_NAMED = 3


def in_force(orders: Orders, now_s: int) -> dict[str, Any]:
    """`source` is `release`, `order`, `schedule` or `default`."""
    claims = list(orders.claims_at(now_s))
    first = None if orders.released or not claims else claims.pop(0)
    if orders.released:
        source, why = "release", "The fleet is released, so nothing applies until you resume."
    elif first is None:
        source = "default"
        why = f"No order or scheduled window covers now, so the default runs: {describe(Terms())}."
    else:
        source = "order" if isinstance(first, Order) else "schedule"
        name = name_of(first)
        why = f"{name[0].upper()}{name[1:]} is in force."
    overridden = [name_of(each) for each in claims[:_MOST_NAMED]]
    if overridden:
        more = f", and {len(claims) - _MOST_NAMED:,} more" * (len(claims) > _MOST_NAMED)
        why += f" It overrides {', and '.join(overridden)}{more}."
    order = first.id if isinstance(first, Order) else None
    return {"source": source, "order": order, "overrides": overridden, "why": why}
