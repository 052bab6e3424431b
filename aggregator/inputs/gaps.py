"""Gaps in readings: a short one is filled with a note, and a long one is refused."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from aggregator.errors import InputError
from aggregator.inputs.tables.readings import Readings
from aggregator.inputs.tables.table import MAX_KEPT_ROWS, Note
from aggregator.inputs.tables.zones import show_time
from aggregator.models.series import Floats, Series

Span = tuple[float, float]

_STEADY_RUN = 6


@dataclass(frozen=True)
class GapRule:
    noun: str
    longest_step_s: float
    """Rows further apart than this have a gap between them, however regular they are."""
    longest_gap_s: float
    held: bool
    """True if a value holds for its interval. If not, values are moments joined by lines."""


def steps_of(time_s: Floats, longest_s: float) -> Floats:
    """The interval that each row stands for. It may change, as when a market goes to 15 minutes."""
    apart_s = np.diff(time_s)
    if len(apart_s) == 0:
        return np.full(len(time_s), min(longest_s, 3600))
    starts = np.flatnonzero(np.diff(apart_s, prepend=-1))
    lengths = np.diff(starts, append=len(apart_s))
    steady = starts[(lengths >= _STEADY_RUN) & (apart_s[starts] <= longest_s)]
    if len(steady) == 0:
        usual_s = np.sort(apart_s)[(len(apart_s) - 1) // 2]
        return np.full(len(time_s), min(usual_s, longest_s))
    latest = np.searchsorted(steady, np.arange(len(time_s)), "right") - 1
    return np.asarray(apart_s[steady[np.maximum(latest, 0)]])


def fill_gaps(readings: Readings, rule: GapRule, span: Span | None, note: Note) -> Readings:
    """The readings with their short gaps filled.

    Only gaps that touch `span` count, and it must be covered. Without one, a long gap is left
    open with a note, since nothing yet depends on it.
    """
    time_s = readings.time_s
    step_s = steps_of(time_s, rule.longest_step_s)
    if not rule.held:
        # Airports add reports when the weather turns. Those must not make the usual hourly step
        # look like a gap.
        step_s = np.maximum(step_s, 3600)
    missing_s = np.diff(time_s) - step_s[:-1]
    gaps = np.flatnonzero(missing_s >= step_s[:-1] / 2)
    if span and rule.held:
        _check_cover(readings, rule, span, time_s[-1] + step_s[-1])
        gaps = gaps[(time_s[gaps + 1] > span[0]) & (time_s[gaps] + step_s[gaps] < span[1])]
    elif span:
        _check_edges(readings, rule, span, step_s, note)
        gaps = gaps[(time_s[gaps] >= span[0]) & (time_s[gaps + 1] <= span[1])]
    long = missing_s[gaps] > np.maximum(rule.longest_gap_s, step_s[gaps])
    if long.any():
        hole = _describe(readings, rule, gaps[long], step_s)
        if span:
            raise InputError(
                f"{hole}, and only a gap of up to {_duration(rule.longest_gap_s)} is filled. "
                "Add the missing rows, or give another --day."
                + " If a row is left out where the price repeats, give --repeats-omitted."
                * (rule.noun == "price")
            )
        note(f"{hole}. A run cannot use such days.")
    short = gaps[~long]
    if len(short) == 0:
        return readings
    if (missing_s[short] / step_s[short]).sum() > MAX_KEPT_ROWS:
        raise InputError(
            f"{_describe(readings, rule, short, step_s)}. To fill them would take over "
            f"{MAX_KEPT_ROWS:,} rows. Give rows that are evenly spaced."
        )
    how = "the value before it" if rule.held else "a straight line"
    note(f"{_describe(readings, rule, short, step_s)}. Filled with {how}.")
    added_s = [
        np.arange(time_s[at] + step_s[at], time_s[at + 1] - step_s[at] / 4, step_s[at])
        for at in short
    ]
    filled_s = np.sort(np.concatenate([time_s, *added_s]))
    values = Series(time_s, readings.values, rule.held).at(filled_s)
    return replace(readings, time_s=filled_s, values=values)


def not_covered(readings: Readings, noun: str, span: Span) -> InputError:
    start, end, first, last = (
        show_time(at_s, readings.zone) for at_s in (*span, *readings.time_s[[0, -1]])
    )
    return InputError(
        f"{readings.path}: the {noun} rows do not cover {start} to {end}. The first is for "
        f"{first} and the last for {last}. Give another --day, or a file that covers this one."
    )


def _check_cover(readings: Readings, rule: GapRule, span: Span, end_s: float) -> None:
    if readings.time_s[0] > span[0] or end_s < span[1]:
        raise not_covered(readings, rule.noun, span)


def _check_edges(readings: Readings, rule: GapRule, span: Span, step_s: Floats, note: Note) -> None:
    """Readings seldom fall on midnight, so they may start a little late and end a little early."""
    inside = np.flatnonzero((readings.time_s >= span[0]) & (readings.time_s <= span[1]))
    if len(inside) == 0:
        raise not_covered(readings, rule.noun, span)
    for row, edge_s in zip(inside[[0, -1]], span, strict=True):
        start_s, end_s = sorted((readings.time_s[row], edge_s))
        if end_s - start_s > rule.longest_gap_s:
            raise not_covered(readings, rule.noun, (start_s, end_s))
        if end_s - start_s > step_s[row]:
            note(
                f"{readings.path}: no {rule.noun} from {show_time(start_s, readings.zone)} to "
                f"{show_time(end_s, readings.zone)}. Filled from the nearest readings."
            )


def _describe(
    readings: Readings,
    rule: GapRule,
    gaps: NDArray[np.intp],
    step_s: Floats,
) -> str:
    at = gaps[0]
    start_s, end_s = readings.time_s[at] + step_s[at], readings.time_s[at + 1]
    more = f" (and {len(gaps) - 1:,} more such gaps)" if len(gaps) > 1 else ""
    return (
        f"{readings.path}: no {rule.noun} in a gap of {_duration(end_s - start_s)} from "
        f"{show_time(start_s, readings.zone)}{more}"
    )


def _duration(length_s: float) -> str:
    for name, unit_s, least in (("days", 86_400, 2), ("h", 3600, 1), ("min", 60, 1)):
        if length_s >= least * unit_s:
            return f"{round(length_s / unit_s, 1):g} {name}"
    return f"{length_s:g} s"
