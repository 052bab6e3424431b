"""The checks of sense that every input passes, whether it came by upload, inbox or feed.

What a doubt leads to depends on who is there to look. An upload is stored, with a warning. A file
in the inbox raises an alert, and is held back if it contradicts itself or the forecast. Nothing
doubtful from a feed is stored.
"""

import re
from collections.abc import Iterator
from datetime import datetime, tzinfo
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggregator.inputs.tables.zones import show_time
from aggregator.service.feeds.content import Content
from aggregator.service.feeds.source import HOUR_S, FeedError
from aggregator.service.known_inputs import Known
from aggregator.storage.series_table import Intervals, Kind

IN_USE = "It is in use, also for any purchase that is still open. If it is wrong, replace it."

_DAY_S = 24 * HOUR_S
_LEAST_FORECAST_S = 12 * HOUR_S
_OBSERVATION_STALE_S = 3 * HOUR_S
_AHEAD_S = 600
"""A measurement may be dated this far ahead of the service's clock."""
_MEASURED: tuple[Kind, ...] = "realtime", "observed outdoor"
_MOST_SURPRISE_C = 15
"""From one hour to the next, or against what was known of the same moment. No front is that
sudden or that badly foreseen, but °F taken for °C is further off on any day above −21 °C."""
_COMPARED_HOURS, _MOST_SURPRISING_HOURS = 48, 5
"""Today and tomorrow are what is bought. A front may come a few hours sooner than was forecast."""
_LEAST_ZERO_HOURS = 20
_MOST_PRICE_RATIO, _FEWEST_PRICED_HOURS = 100, 6
"""Prices per kWh that are taken as per MWh, or the reverse, are a thousand times off."""
CURRENCY_CODES = {
    "$": ("USD", "CAD", "AUD", "NZD", "MXN", "SGD", "HKD"),
    "€": ("EUR",),
    "£": ("GBP",),
    "¥": ("JPY", "CNY"),
}
_SYMBOLS = {code: symbol for symbol, codes in CURRENCY_CODES.items() for code in codes}


class Doubt(NamedTuple):
    text: str
    """A sentence without its full stop."""
    until_s: float
    """When the values in doubt are past."""
    contradiction: bool = False
    """It cannot be right, unless what was known is wrong."""
    happens: bool = False
    """Real weather does this now and then, so it is no reason to refuse a feed."""


def doubts_about(content: Content, known: Known, now_s: float, zone: tzinfo) -> list[Doubt]:
    """Only of the present and the future, since a file may well be of past days."""
    kind, own = content.own
    doubts = []
    if (
        unreal := own.where(_placeholders(kind, own, now_s, zone) & (own.end_s > now_s))
    ).values.size:
        what = "Its prices are 0 for a whole day" if kind == "prices" else "It has future times"
        doubts.append(Doubt(f"{what}, from {show_time(unreal.start_s[0], zone)}", unreal.end_s[-1]))
    if kind == "outdoor" and (ahead := own.where(own.end_s > now_s)).values.size:
        doubts += _forecast_doubts(ahead, known, now_s, zone)
    elif kind == "prices":
        doubts += _price_doubts(own, known, now_s)
    elif kind == "observed outdoor":
        age_s = now_s - own.start_s
        recent = own.where((age_s >= -_AHEAD_S) & (age_s <= _OBSERVATION_STALE_S))
        if recent.values.size:
            doubts += _surprise("The observation", recent.values[-1], recent.start_s[-1], known)
    return doubts


def believable(content: Content, known: Known, now_s: float, zone: tzinfo) -> Content:
    """A feed's reply without its placeholders. A FeedError if it is stale or in doubt."""
    kind, _ = content.own
    content = content._replace(
        series={
            key: each.where(~_placeholders(kind, each, now_s, zone))
            for key, each in content.series.items()
        }
    )
    _, own = content.own
    if kind == "outdoor" and own.end_s[-1] < now_s + _LEAST_FORECAST_S:
        raise FeedError(f"The forecast is stale: it ends at {show_time(own.end_s[-1], zone)}.")
    if kind == "observed outdoor" and own.start_s.max(initial=-inf) < now_s - _OBSERVATION_STALE_S:
        raise FeedError(
            f"There is no observation from the last {_OBSERVATION_STALE_S // HOUR_S} hours."
        )
    for doubt in doubts_about(content, known, now_s, zone):
        if not doubt.happens:
            raise FeedError(
                f"{doubt.text}, so it is not used. If it is right, upload a forecast that agrees."
            )
    return content


def could_be_same(currency: str, other: str | None) -> bool:
    """Each is a symbol or a code. A bare $ may be any country's dollar."""
    return not other or currency in (other, _SYMBOLS.get(other)) or _SYMBOLS.get(currency) == other


def currency_doubts(content: Content, configured: str | None) -> list[Doubt]:
    """A configured name that is neither a code nor a known symbol, such as kr, cannot be told."""
    named = (configured or "").upper()
    told = named in _SYMBOLS.values() or re.fullmatch("[A-Z]{3}", named)
    if not (content.currency and told) or could_be_same(content.currency, named):
        return []
    text = f"Its prices are in {content.currency}, and are taken as {configured} unconverted"
    return [Doubt(text, content.own[1].end_s[-1])]


def _placeholders(kind: Kind, rows: Intervals, now_s: float, zone: tzinfo) -> NDArray[np.bool_]:
    """What is not yet known can come as a day of zeros, or as measurements of the future."""
    if kind in _MEASURED:
        return rows.start_s > now_s + _AHEAD_S
    found = np.zeros(len(rows.values), np.bool_)
    zeros = np.flatnonzero((rows.values == 0) & (kind == "prices"))
    start_s, length_s = rows.start_s[zeros], (rows.end_s - rows.start_s)[zeros]
    days = np.array([datetime.fromtimestamp(at_s, zone).toordinal() for at_s in start_s])
    for day in np.unique(days):
        # Some hours at zero are real.
        if length_s[days == day].sum() >= _LEAST_ZERO_HOURS * HOUR_S:
            # The market's day may be an hour or two off the fleet's.
            found[zeros] |= abs(start_s - start_s[days == day].mean()) <= 14 * HOUR_S
    return found


def _price_doubts(own: Intervals, known: Known, now_s: float) -> list[Doubt]:
    """The medians of the hours ahead, and of the prices that were known for the last day on."""
    time_s = now_s + HOUR_S * np.arange(-24, _COMPARED_HOURS, dtype=np.float64)
    given, usual = (
        abs(each[np.isfinite(each)]) for each in (own.at(time_s[24:]), known.prices.at(time_s))
    )
    if min(len(given), len(usual)) < _FEWEST_PRICED_HOURS:
        return []
    low, high = sorted(medians := (np.median(given), np.median(usual)))
    if not 0 < _MOST_PRICE_RATIO * low < high:
        return []
    text = (
        "Its prices are about {:,.2f} per MWh, where those known were about {:,.2f}. Check its unit"
    )
    return [Doubt(text.format(*medians), own.end_s[-1], happens=True)]


def _forecast_doubts(ahead: Intervals, known: Known, now_s: float, zone: tzinfo) -> Iterator[Doubt]:
    end_s = ahead.end_s[-1]
    if not np.ptp(ahead.values) and end_s - ahead.start_s[0] > _DAY_S:
        yield Doubt(f"The forecast has {ahead.values[0]:g} °C for every hour", end_s)
    sudden = np.abs(np.diff(ahead.values)) * HOUR_S / np.maximum(np.diff(ahead.start_s), HOUR_S)
    if sudden.max(initial=0) > _MOST_SURPRISE_C:
        when = show_time(ahead.start_s[sudden.argmax()], zone)
        yield Doubt(f"The forecast jumps by {sudden.max():.0f} °C after {when}", end_s, True)
    first_s = max(ahead.start_s[0], now_s)
    yield from (
        doubt._replace(until_s=end_s)
        for doubt in _surprise("The forecast", ahead.values[0], first_s, known)
        or _revision(ahead, known, now_s, zone)
    )


def _revision(ahead: Intervals, known: Known, now_s: float, zone: tzinfo) -> list[Doubt]:
    """Against the forecast for the same hours or, where there is none, for the day before."""
    time_s = now_s + HOUR_S * np.arange(_COMPARED_HOURS, dtype=np.float64)
    given_c, same_hour_c = ahead.at(time_s), known.outdoor.at(time_s)
    day_before_c = np.where(np.isnan(same_hour_c), known.outdoor.at(time_s - _DAY_S), np.nan)
    for expected_c, is_same_hour in (same_hour_c, True), (day_before_c, False):
        off_c = np.nan_to_num(abs(given_c - expected_c))
        if (off_c > _MOST_SURPRISE_C).sum() > _MOST_SURPRISING_HOURS:
            worst = off_c.argmax()
            text = (
                f"The forecast has {given_c[worst]:.0f} °C at {show_time(time_s[worst], zone)}, "
                f"where {expected_c[worst]:.0f} °C was expected"
            )
            text += "" if is_same_hour else " a day earlier"
            return [Doubt(text, time_s[-1], is_same_hour, not is_same_hour)]
    return []


def _surprise(what: str, given_c: float, time_s: float, known: Known) -> list[Doubt]:
    if known.outdoor.known_until(time_s) > time_s:
        expected_c, _ = known.weather_at(int(time_s))
        if abs(given_c - expected_c) > _MOST_SURPRISE_C:
            text = f"{what} has {given_c:.0f} °C where {expected_c:.0f} °C was expected"
            return [Doubt(text, time_s + _OBSERVATION_STALE_S, True)]
    return []
