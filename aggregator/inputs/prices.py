"""Prices per MWh at one node, and the zone of its market's day."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from pathlib import Path

import numpy as np

from aggregator.errors import InputError
from aggregator.inputs.gaps import GapRule, steps_of
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.extract import Extract, extract
from aggregator.inputs.tables.layouts import PRICES
from aggregator.inputs.tables.numbers import PRICE_UNIT, check_range, read_numbers
from aggregator.inputs.tables.readings import Readings, in_order, read_times
from aggregator.inputs.tables.stamps import HOUR_S
from aggregator.inputs.tables.table import fold, name_key
from aggregator.inputs.tables.zones import find_zone

MAX_PRICE_PER_MWH = 1_000_000
PRICE_GAPS = GapRule("price", longest_step_s=HOUR_S, longest_gap_s=2 * HOUR_S, held=True)

_CURRENCIES = {"usd": "$", "eur": "€", "gbp": "£"}
_CURRENCY = re.compile(r"[$€£¥]|(?<![a-z])(usd|eur|gbp|cad|aud|chf|dkk|sek|nok|pln)(?![a-z])")
_HUNDREDTHS = re.compile(r"¢|(?<![a-z])(ct?|cents?|p|pence|øre|öre)(?![a-z])")


@dataclass(frozen=True)
class Prices:
    per_mwh: Readings
    """Each holds from its time. The zone is the market's."""
    label: str
    currency: str


def read_prices(path: Path, choices: Choices) -> Prices:
    source = extract(path, PRICES, choices)
    columns, layout = source.columns, source.layout
    numbers = read_numbers(columns, "value", units=PRICE_UNIT, missing=layout.missing)
    unit = _unit(source, numbers.unit)
    factor = per_mwh_factor(unit)
    if factor != 1:
        choices.note(f"{path}: the prices are per kWh, and were multiplied by {factor:g}.")
    values = numbers.values * factor
    limit = MAX_PRICE_PER_MWH
    check_range(columns, "value", values, -limit, limit, " per MWh. Correct or empty the cell.")
    times = read_times(source, values, choices, intervals=True)
    per_mwh = in_order(source, "value", times.time_s, values, _market(source, times.zone, choices))
    if layout.short_intervals_end:
        step_s = np.median(steps_of(per_mwh.time_s, HOUR_S))
        per_mwh = replace(per_mwh, time_s=per_mwh.time_s - step_s % HOUR_S)
    area = next((name[4:] for name in columns.tables[0].header if name.startswith("BZN|")), "")
    if choices.node and not source.node:
        if area and name_key(choices.node) not in (name_key(area), "bzn" + name_key(area)):
            raise columns.tables[0].error(f"the prices are for {area}. Leave out --node.")
        if not area:
            choices.note(f"{path}: it names no nodes, so --node has no effect.")
    label = " ".join(filter(None, (layout.publisher, source.node or area))) or path.name
    return Prices(per_mwh, label, _currency(source, unit))


def per_mwh_factor(unit: str) -> float:
    """What turns a price in this unit into one per MWh, which it is unless it says kWh."""
    if "kwh" not in unit:
        return 1
    return 10 if _HUNDREDTHS.search(unit) else 1000


def _unit(source: Extract, typed: str) -> str:
    """The words that give the unit: in the cells and heading, else in a title."""
    words = f"{typed} {fold(source.columns.headings['value'])}"
    if "wh" in words:
        return words
    titles = (fold(cell) for cells in source.columns.tables[0].titles for cell in cells)
    found = (re.search(r"\S* ?(/|per ) ?[km]wh", title[:200]) for title in titles)
    return words + " " + next((unit[0] for unit in found if unit), "")


def _currency(source: Extract, unit: str) -> str:
    named = next(filter(None, source.columns.cells.get("currency", [])), "")
    found = _CURRENCY.search(f"{fold(named)} {unit}")
    return _CURRENCIES.get(found[0], found[0].upper()) if found else source.layout.currency


def _market(source: Extract, own: tzinfo | None, choices: Choices) -> tzinfo:
    if source.layout.market_zone:
        return find_zone(source.layout.market_zone) or UTC
    if choices.zone:
        return choices.zone
    if own is None:
        raise InputError(
            f"{source.path}: its offsets belong to no one place, so the market's day is not "
            f"known. Give {choices.zone_flag}."
        )
    if own is UTC:
        choices.note(
            f"{source.path}: the times are in UTC, and so are the days. "
            f"Give {choices.zone_flag} if the market's day is another."
        )
    return own
