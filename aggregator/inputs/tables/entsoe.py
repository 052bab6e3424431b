"""The prices in ENTSO-E's XML, for files and for the service's feed alike."""

from collections.abc import Iterable, Iterator
from datetime import datetime
from xml.etree.ElementTree import Element

AUCTION = "classificationSequence_AttributeInstanceComponent.position"
_STEPS_S = {"PT15M": 900, "PT30M": 1800, "PT60M": 3600, "PT1H": 3600}
_MOST_POINTS = 40_000


def day_ahead_prices(
    series: Iterable[Element], every_s: int = 0, most_points: int = _MOST_POINTS
) -> tuple[dict[int, float], str]:
    """Those of the first auction, in order of time, and their currency.

    Each is given once, or with `every_s` that often. Damage raises KeyError or ValueError.
    """
    periods, currency = [], "EUR"
    for each in series:
        day_ahead = each.findtext("{*}contract_MarketAgreement.type", "A01") == "A01"
        if day_ahead and each.findtext("{*}" + AUCTION, "1") == "1":
            currency = each.findtext("{*}currency_Unit.name", currency)
            repeats = each.findtext("{*}curveType") == "A03"
            periods += [(_step_s(period), repeats, period) for period in each.findall("{*}Period")]
    prices: dict[int, float] = {}
    points = 0
    # Where a day comes twice, the finer steps have the last word.
    for step_s, repeats, period in sorted(periods, key=lambda each: -each[0]):
        for from_s, price in _points(period, step_s, repeats, most_points):
            prices |= dict.fromkeys(range(from_s, from_s + step_s, every_s or step_s), price)
            points += 1
        if points > 25 * most_points:
            raise ValueError
    if not (currency.isascii() and currency.isalpha()):
        raise ValueError
    return dict(sorted(prices.items())), currency


def _step_s(period: Element) -> int:
    return _STEPS_S[period.findtext("{*}resolution", "")]


def _points(period: Element, step_s: int, repeats: bool, most: int) -> Iterator[tuple[int, float]]:
    """With `repeats`, a position that is left out has the price of the one before."""
    start_s, end_s = (
        int(datetime.fromisoformat(period.findtext("{*}timeInterval/{*}" + edge, "")).timestamp())
        for edge in ("start", "end")
    )
    if (end_s - start_s) // step_s > most:
        raise ValueError
    given = {
        int(point.findtext("{*}position", "")): float(point.findtext("{*}price.amount", ""))
        for point in period.findall("{*}Point")
    }
    price = None
    for position, from_s in enumerate(range(start_s, end_s, step_s), 1):
        if (price := given.get(position, price if repeats else None)) is not None:
            yield from_s, price
