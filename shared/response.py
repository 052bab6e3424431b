"""The scale on which thermostats judge a price. The aggregator follows it to lay out its grid."""

HISTORY_S = 86_400.0
WIDEST_SPAN = 3.0
"""The thermostat keenest on comfort reaches its band's edge this many deviations from the mean."""


def sane_price(price: float) -> float:
    """Single precision could not square a wilder one, and the history would never recover."""
    return max(-1e5, min(1e5, price))


def remember_price(
    mean: float, variance: float, price: float, seconds: float
) -> tuple[float, float]:
    """The rolling mean and variance after `seconds` more at this price."""
    weight = min(1.0, seconds / HISTORY_S)
    gap = sane_price(price) - mean
    return mean + weight * gap, (1 - weight) * (variance + weight * gap * gap)


def deviation(mean: float, variance: float) -> float:
    """With a floor, since on a flat tariff any rise at all would be infinitely many deviations."""
    floored: float = max(variance**0.5, 0.1 * abs(mean), 1.0)
    return floored
