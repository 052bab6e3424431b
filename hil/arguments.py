"""Check what a user asks of a simulation, from the command line or from a notebook."""

from collections.abc import Callable, Collection
from datetime import time
from math import nan
from pathlib import Path
from typing import Any

from aggregator.errors import InputError
from aggregator.inputs.signals import load_signal
from aggregator.inputs.tables.table import Note
from aggregator.models.homes import Homes
from aggregator.models.series import Conditions, Series, Weather
from aggregator.programs.base import Program
from aggregator.programs.basepoint import STALE_S
from aggregator.tally.quorum import MAX_COHORT
from hil.experiment import DAY_S

MOST_HOMES = 2 * MAX_COHORT


def check_given(kind: type[Program], given: Collection[str], spell: Callable[[str], str]) -> None:
    """The settings given must be the program's own, and all that it needs.

    `spell` turns a setting's name into what the user would type.
    """
    for name in sorted({*kind.needs, *given}):
        typed = spell("signal" if name == "regulation" else name)
        if name not in given:
            raise InputError(f"the {kind.name} program needs {typed}.")
        if name not in kind.needs + kind.takes:
            raise InputError(f"the {kind.name} program has no use for {typed}. Leave it out.")


def check_size(homes: Homes) -> None:
    if len(homes) > MOST_HOMES:
        raise InputError(f"{len(homes):,} homes are too many. Simulate at most {MOST_HOMES:,}.")


def named_forecast(name: str, conditions: Conditions) -> Weather | None:
    """The forecast "perfect" or "yesterday". None for any other name."""
    if name == "perfect":
        return conditions.weather
    return conditions.weather.later_by(DAY_S) if name == "yesterday" else None


def span_of(conditions: Conditions, start: time | None, hours: float | None) -> tuple[int, int]:
    """The Unix times at which a run begins and ends. `start` is on the first day."""
    start_s = conditions.start_s
    if start:
        asked = conditions.local(start_s).replace(hour=start.hour, minute=start.minute)
        start_s = int(asked.timestamp())
        if conditions.local(start_s).time() != start:
            raise InputError(f"the clocks skip {start:%H:%M} on that day. Give another --start.")
    end_s = start_s + 60 * round(60 * hours) if hours else conditions.end_s
    if end_s > conditions.end_s:
        raise InputError(
            f"{hours:g} hours run past the last day. Give fewer --hours or more --days."
        )
    return start_s, end_s


def signal_for(path: Path, conditions: Conditions, note: Note, **options: Any) -> Series:
    """A regulation signal from a file, laid over the days of a run."""
    days = round((conditions.end_s - conditions.start_s) / DAY_S)
    day = conditions.local(conditions.start_s).date()
    return load_signal(path, conditions.start_s, note=note, day=day, days=days, **options)


def following(
    signal: Series, source: str, conditions: Conditions, span: tuple[int, int], note: Note
) -> Callable[[int], float]:
    """The signal as a program reads it: NaN at the times that it does not cover."""
    first_s, last_s = signal.time_s[0], signal.time_s[-1] + STALE_S
    covered = " to ".join(
        f"{conditions.local(at_s):%d %b %H:%M}" for at_s in signal.time_s[[0, -1]]
    )
    if span[1] <= first_s or span[0] >= last_s:
        raise InputError(
            f"{source}: it covers {covered}, outside the run. Change --start or --hours."
        )
    if span[0] < first_s or span[1] > last_s:
        note(f"{source}: it covers only {covered}. For the rest, the fleet holds its basepoint.")
    return lambda time_s: float(signal.at(time_s)) if first_s <= time_s <= last_s else nan
