"""`aggregator.web.in_force`, which knew only the orders."""

from typing import Any

from aggregator.service.in_force import standing
from aggregator.service.orders import Orders
from aggregator.service.steering import Decision


def in_force(orders: Orders, now_s: int) -> dict[str, Any]:
    terms = orders.terms_at(now_s)
    followed = Decision(terms, orders.released, (), terms, terms.steers, False, None)
    return standing(orders, (), followed, None, now_s).fields()
