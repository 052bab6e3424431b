"""thermoflock for a notebook or a script. docs/notebook.md is its manual.

    import thermoflock

    day = thermoflock.synthetic_day()
    homes = thermoflock.draw_homes(500)
    run = thermoflock.simulate("track", homes, day)
    print(run.figures["cost"], run.figures["baseline_cost"])

Arguments are named as the command line's options are. Bad input raises `InputError`, and what a
command would print as a note is a warning, but the line on how a file was read goes to stderr.
"""

import datetime
import inspect
import os
import sys
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict, Field

from aggregator.analysis import score as _pjm
from aggregator.analysis.score import Score
from aggregator.errors import InputError
from aggregator.inputs.conditions import load_conditions
from aggregator.inputs.documents import checked
from aggregator.inputs.tables.table import Assumed
from aggregator.models.homes import MAX_HOMES, Homes
from aggregator.models.horizon import Horizon
from aggregator.models.series import Conditions, Floats, Series, Weather
from aggregator.planning.followable import check_limits, followable_plan, missed_limit
from aggregator.planning.least_cost import least_cost
from aggregator.programs.terms import Terms
from hil import arguments as _arguments
from hil import runs as _runs
from hil.experiment import Outcome
from hil.figures import Figures, figures
from hil.figures import event_figures as _event_figures
from hil.plant import homes_file as _homes_file
from hil.plant.stock import HOUSES, draw_houses
from hil.report import files as _files
from hil.synthetic_day import synthetic_day
from shared.programs import PROGRAMS

__all__ = [
    "Conditions",
    "Homes",
    "InputError",
    "Plan",
    "Score",
    "Simulation",
    "draw_homes",
    "plan",
    "read_conditions",
    "read_homes",
    "read_signal",
    "score",
    "simulate",
    "synthetic_day",
]

_File = str | os.PathLike[str]


class _Limits(BaseModel):
    """The ranges of the arguments below. Text and numpy's numbers are converted."""

    model_config = ConfigDict(allow_inf_nan=False)
    program: Literal[tuple(PROGRAMS)] = ""  # type: ignore[valid-type]
    houses: Literal[HOUSES] = ""  # type: ignore[valid-type]
    count: int = Field(default=1, ge=1, le=MAX_HOMES)
    day: datetime.date = datetime.date.min
    days: int = Field(default=1, ge=1, le=366)
    energy_kwh: float | None = None
    seed: int = Field(default=0, ge=0)
    mode: Literal["cool", "heat"] = "cool"


def _within_limits(**given: object) -> _Limits:
    return checked(_Limits, given)


def _plain(given: dict[str, Any]) -> dict[str, Any]:
    """With Python's numbers in place of numpy's."""
    return {name: np.asarray(value).tolist() for name, value in given.items()}


def _note(text: str) -> None:
    if isinstance(text, Assumed):
        print(text, file=sys.stderr)
    else:
        warnings.warn(text, stacklevel=2)


def _with_time(time_s: Floats, zone: datetime.tzinfo, columns: dict[str, Floats]) -> dict[str, Any]:
    return {"time": [datetime.datetime.fromtimestamp(at_s, zone) for at_s in time_s], **columns}


@dataclass(frozen=True)
class Plan:
    cost: float
    energy_kwh: float
    columns: dict[str, Any] = field(repr=False)
    """`time` and `power_kw`, a row a minute. `pandas.DataFrame` takes it as it is."""


@dataclass(frozen=True)
class Simulation:
    figures: Figures
    """What `simulate --json` prints, but for `events`."""
    columns: dict[str, Any] = field(repr=False)
    """Those of fleet.csv, a row every 10 s. `pandas.DataFrame` takes it as it is."""
    _outcome: Outcome = field(repr=False)

    @property
    def events(self) -> list[dict[str, Any]]:
        """The figures of each called event, as under `events` in `simulate --json`."""
        return _event_figures(self._outcome)

    def write(self, out: _File) -> None:
        """Write report.html and fleet.csv in a folder."""
        Path(out).mkdir(parents=True, exist_ok=True)
        _files.write_files(self._outcome, self.figures, _files.SIMULATED, Path(out))


def read_conditions(
    prices: _File, weather: _File, day: str | datetime.date, days: int = 1, **options: str
) -> Conditions:
    """Prices per MWh and weather for whole days of the market, from files as they are published.

    The options are `node`, `timezone`, `unit`, `date_order`, `station`, `weather_timezone`,
    `weather_date_order`, and those that name a table's columns, such as `value_column`.
    """
    given = _within_limits(day=day, days=days)
    return load_conditions(
        Path(prices), Path(weather), given.day, given.days, note=_note, **options
    )


def read_signal(
    path: _File, conditions: Conditions, signal_column: str | None = None, **options: str
) -> Series:
    """A regulation signal for the days of `conditions`. It takes `timezone` and `date_order`."""
    return _arguments.signal_for(Path(path), conditions, _note, node=signal_column, **options)


def read_homes(path: _File) -> Homes:
    """A homes file, which has a row for each home."""
    return _homes_file.read_lab_homes(Path(path), _note)


def draw_homes(count: int, houses: str = "first-order", seed: int = 0) -> Homes:
    """Homes drawn at random: "first-order", "two-node", or with occupants "stock" or "field"."""
    given = _within_limits(count=count, houses=houses, seed=seed)
    return draw_houses(houses, given.count, given.seed)


def plan(
    homes: Homes,
    conditions: Conditions,
    *,
    ideal: bool = False,
    energy_kwh: float | None = None,
    mode: str = "cool",
    **settings: Any,
) -> Plan:
    """The cheapest way to cool the homes or, with `mode="heat"`, to heat them by heat pumps.

    `ideal` is the paper's LP, which no compressor follows. With `energy_kwh`, the plan uses exactly
    that much. `settings` are `peak_kw` and `setback_c`.
    """
    span = conditions.start_s, conditions.end_s
    horizon = Horizon.of(conditions.price_per_mwh, conditions.weather, *span, 60)
    budget_kwh = _within_limits(energy_kwh=energy_kwh, mode=mode).energy_kwh
    limits = checked(Terms, _plain(settings)).given_settings()
    check_limits(ideal, budget_kwh, limits, str)
    if ideal and mode == "heat":
        raise InputError("ideal is the paper's LP, which cannot heat. Leave out ideal or mode.")
    if ideal:
        power_kw = least_cost(homes, horizon, budget_kwh)
    else:
        power_kw = followable_plan(homes, horizon, budget_kwh, heating=mode == "heat", **limits)
    if missed := missed_limit(power_kw, limits.get("peak_kw")):
        _note(missed)
    columns = _with_time(horizon.time_s, conditions.zone, {"power_kw": power_kw})
    return Plan(horizon.cost(power_kw), horizon.energy_kwh(power_kw), columns)


def simulate(
    program: str,
    homes: Homes,
    conditions: Conditions,
    *,
    forecast: str | Weather = "perfect",
    signal: Series | None = None,
    **options: Any,
) -> Simulation:
    """Run a program on simulated homes, beside the same homes left alone.

    `forecast` is "perfect", "yesterday" or the `weather` of other conditions. `start` is a time
    such as "14:00", `switch` a list such as ["17:00=market"], and `event` one such as
    ["15:00-18:00"]. The other `options` are the programs' settings, such as `cap_kw`.
    """
    _within_limits(program=program)
    inputs: dict[str, Any] = {"forecast": forecast, "signal": signal, "rivals": True, "note": _note}
    experiment = _runs.build_experiment(program, homes, conditions, **inputs, **_plain(options))
    for terms in experiment.all_terms:
        checked(Terms, terms.given())
    outcome = _runs.run_simulated(experiment)
    columns = _with_time(outcome.time_s, conditions.zone, _files.columns(outcome))
    return Simulation(figures(outcome), columns, outcome)


# `help` and a notebook's completion list each option by name.
*_named, _others = inspect.signature(simulate).parameters.values()
_options = [
    inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option.default)
    for name, option in _runs.RunOptions.model_fields.items()
]
vars(simulate)["__signature__"] = inspect.signature(simulate).replace(
    parameters=[*_named, *_options, _others]
)


def score(signal: ArrayLike, response: ArrayLike) -> Score:
    """PJM's score of a response to a regulation signal.

    Both are deviations from the basepoint, in one unit and with one sign, sampled every 10 s.
    """
    asked, given = (np.asarray(each, dtype=np.float64) for each in (signal, response))
    if asked.ndim != 1 or asked.shape != given.shape or not len(asked):
        raise InputError("signal and response must be lists of numbers, of the same length.")
    if not np.isfinite(asked + given).all():
        raise InputError("signal and response must have no gaps. Leave out the rows with NaN.")
    return _pjm.score(asked, given)
