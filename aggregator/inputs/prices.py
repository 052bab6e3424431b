"""Prices per MWh at one node, and the zone of its market's day."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from pathlib import Path

import numpy as np

from aggregator.errors import InputError
from aggregator.inputs.gaps import GapRule, steps_of
from aggregator.inputs.isolation import isolated
from aggregator.inputs.price_units import currency_of, in_words, per_mwh_factor, price_unit
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.extract import Extract, extract
from aggregator.inputs.tables.layouts import PRICES
from aggregator.inputs.tables.numbers import PRICE_UNIT, check_range, doubt_points, read_numbers
from aggregator.inputs.tables.readings import (
    Readings,
    in_order,
    read_times,
    say_assumed,
)
from aggregator.inputs.tables.sentinels import without_sentinels
from aggregator.inputs.tables.stamps import HOUR_S
from aggregator.inputs.tables.table import MAX_KEPT_ROWS, name_key
from aggregator.inputs.tables.zones import day_span, find_zone, offset_at, wall_clock
from aggregator.models.series import Series

MAX_PRICE_PER_MWH = 1_000_000
_TARIFF_DAYS = 367
"""The longest run, and the day after."""
PRICE_GAPS = GapRule("price", longest_step_s=HOUR_S, longest_gap_s=2 * HOUR_S, held=True)
_USUAL_BOUND, _LOWEST = 1000, -989
"""Markets have had caps and floors of 1,000, but outside their own files -999 is no price."""


@dataclass(frozen=True)
class Prices:
    per_mwh: Readings
    """Each holds from its time. The zone is the market's."""
    label: str
    currency: str


@isolated
def read_prices(path: Path, choices: Choices) -> Prices:
    if is_tariff(path):
        return _of_tariff(path, choices)
    source = extract(path, PRICES, choices)
    columns, layout = source.columns, source.layout
    numbers = read_numbers(columns, "value", units=PRICE_UNIT, missing=layout.missing)
    doubt_points(columns, "value", choices.note)
    unit = price_unit(source, numbers.unit, numbers.values, choices)
    if (factor := per_mwh_factor(unit)) != 1:
        per = {10: "in cents per kWh", 1000: "per kWh"}.get(int(factor), "in hundredths")
        choices.note(f"{path}: the prices are {per}, and were multiplied by {factor:g}.")
    believed = (-_USUAL_BOUND if layout.market_zone else _LOWEST) / factor, _USUAL_BOUND
    values = factor * without_sentinels(columns, "value", numbers.values, believed, choices.note)
    limit = MAX_PRICE_PER_MWH
    check_range(columns, "value", values, -limit, limit, " per MWh. Correct or empty the cell.")
    times = read_times(source, values, choices, intervals=True)
    per_mwh = in_order(source, "value", times.time_s, values, _market(source, times.zone, choices))
    if times.ends:
        steps_s = steps_of(-per_mwh.time_s[::-1], HOUR_S)[::-1]
        per_mwh = replace(per_mwh, time_s=per_mwh.time_s - steps_s)
    elif layout.short_intervals_end:
        step_s = np.median(steps_of(per_mwh.time_s, HOUR_S))
        per_mwh = replace(per_mwh, time_s=per_mwh.time_s - step_s % HOUR_S)
        times = replace(times, written="end" if step_s % HOUR_S else "start")
    if choices.naming.repeats_omitted:
        per_mwh = _with_repeats(per_mwh)
    if choices.naming.hourly:
        per_mwh = _by_the_hour(per_mwh)
    named = (re.fullmatch(layout.area, name) for name in columns.tables[0].header if layout.area)
    area = next((found for found in named if found), None)
    if choices.node and not source.node:
        if area and name_key(choices.node) not in map(name_key, area.group(0, 1)):
            raise columns.tables[0].error(
                f"the prices are for {area[1]}. Leave out {choices.node_flag}."
            )
        if not area:
            choices.note(f"{path}: it names no nodes, so {choices.node_flag} has no effect.")
    label = (
        " ".join(filter(None, (layout.publisher, source.node or (area and area[1])))) or path.name
    )
    currency = currency_of(source, unit)
    say_assumed(path, in_words(source, unit, currency), times.clock, times.written, choices.note)
    return Prices(per_mwh, label, currency)


def is_tariff(path: Path) -> bool:
    """Whether it is a URDB rate, which is at most 1 MiB long."""
    if not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            return b'"energyratestructure"' in file.read(2**20).replace(b"\0", b"")
    except OSError:
        return False


def _of_tariff(path: Path, choices: Choices) -> Prices:
    """Hourly, from the day that is asked for or else from today."""
    from aggregator.inputs.tariffs import read_tariff  # Here, since pydantic is slow to load.

    tariff = read_tariff(path, choices.note)
    if not choices.zone:
        raise InputError(f"{path}: a tariff's hours are local. Give {choices.zone_flag}.")
    if tariff.is_tiered:
        choices.note(f"{path}: the prices are those of its first tier.")
    if tariff.demand:
        choices.note(f"{path}: its demand charge is no price of energy, and is not steered by.")
    first_day = choices.day or datetime.now(choices.zone).date()
    time_s = np.arange(*day_span(first_day, _TARIFF_DAYS, choices.zone), HOUR_S, dtype=np.float64)
    per_mwh = tariff.price_per_mwh(time_s, choices.zone)
    say_assumed(path, "a tariff in $ per kWh", f"in {choices.zone}", "start", choices.note)
    return Prices(Readings(path, time_s, per_mwh, choices.zone), tariff.name, "$")


def _with_repeats(prices: Readings) -> Readings:
    """Each price again in every interval until the next row, and the last until its day ends."""
    step_s = min(np.diff(prices.time_s).min(initial=HOUR_S), HOUR_S)
    last_day = datetime.fromtimestamp(prices.time_s[-1], prices.zone).date()
    end_s = day_span(last_day, 1, prices.zone)[1]
    if (end_s - prices.time_s[0]) / step_s > MAX_KEPT_ROWS:
        raise InputError(f"{prices.path}: with its repeats it has over {MAX_KEPT_ROWS:,} rows.")
    time_s = np.union1d(np.arange(prices.time_s[0], end_s, step_s), prices.time_s)
    return replace(
        prices, time_s=time_s, values=Series(prices.time_s, prices.values, True).at(time_s)
    )


def _by_the_hour(prices: Readings) -> Readings:
    """The mean of each hour of the market's clock."""
    shift_s = offset_at(prices.zone, wall_clock(prices.time_s[0])) % HOUR_S
    hours, hour = np.unique((prices.time_s + shift_s) // HOUR_S, return_inverse=True)
    lengths_s = np.minimum(
        np.diff(prices.time_s, append=np.inf), HOUR_S - (prices.time_s + shift_s) % HOUR_S
    )
    values = np.bincount(hour, prices.values * lengths_s) / np.bincount(hour, lengths_s)
    return replace(prices, time_s=hours * HOUR_S - shift_s, values=values)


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
