"""thermoflock for a notebook or a script. docs/notebook.md is its manual.

    import thermoflock

    day = thermoflock.synthetic_day()
    homes = thermoflock.draw_homes(500)
    run = thermoflock.simulate("track", homes, day)
    print(run.figures["cost"], run.figures["baseline_cost"])

Arguments are named as the command line's options are. Bad input raises `InputError`, and what a
command would print as a note is a warning.
"""

import datetime
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict, Field

from aggregator.analysis import score as _pjm
from aggregator.analysis.score import Score
from aggregator.errors import InputError
from aggregator.inputs import homes as _homes_file
from aggregator.inputs.conditions import load_conditions
from aggregator.inputs.documents import checked
from aggregator.models.homes import MAX_HOMES, Homes
from aggregator.models.horizon import Horizon
from aggregator.models.series import Conditions, Floats, Series, Weather
from aggregator.planning.followable import check_limits, followable_plan, missed_limit
from aggregator.planning.least_cost import least_cost
from aggregator.programs.base import program_named
from aggregator.programs.terms import Terms
from aggregator.tally.privacy_ledger import LEAST_EPSILON, MOST_EPSILON
from aggregator.tally.rounds import LONGEST_ROUND_S, Privacy
from hil import arguments as _arguments
from hil.benches.simulated import SimulatedBench
from hil.experiment import Experiment, Outcome, run_experiment
from hil.figures import Figures, figures
from hil.plant import heat_pumps as _heat_pumps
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
    start: datetime.time | None = None
    hours: float | None = Field(default=None, ge=1 / 60)
    energy_kwh: float | None = None
    epsilon: float = Field(default=1, ge=LEAST_EPSILON, le=MOST_EPSILON)
    round_s: int | None = Field(default=None, ge=1, le=LONGEST_ROUND_S)
    seed: int = Field(default=0, ge=0)
    unknown_kw: float = Field(default=0, ge=0)


def _within_limits(**given: object) -> _Limits:
    return checked(_Limits, given)


def _note(text: str) -> None:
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
    """What `simulate --json` prints."""
    columns: dict[str, Any] = field(repr=False)
    """Those of fleet.csv, a row every 10 s. `pandas.DataFrame` takes it as it is."""
    _outcome: Outcome = field(repr=False)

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
    return _homes_file.read_homes(Path(path), _note)


def draw_homes(count: int, houses: str = "first-order", seed: int = 0) -> Homes:
    """Homes drawn at random: "first-order", "two-node" or the realistic "stock"."""
    given = _within_limits(count=count, houses=houses, seed=seed)
    return draw_houses(houses, given.count, given.seed)


def plan(
    homes: Homes,
    conditions: Conditions,
    *,
    ideal: bool = False,
    energy_kwh: float | None = None,
    **settings: Any,
) -> Plan:
    """The cheapest way to cool the homes. `ideal` is the paper's LP, which no compressor follows.

    With `energy_kwh`, the plan uses exactly that much. `settings` are `peak_kw` and `setback_c`.
    """
    span = conditions.start_s, conditions.end_s
    horizon = Horizon.of(conditions.price_per_mwh, conditions.weather, *span, 60)
    budget_kwh = _within_limits(energy_kwh=energy_kwh).energy_kwh
    given = {name: np.asarray(value).tolist() for name, value in settings.items()}
    limits = checked(Terms, given).given_settings()
    check_limits(ideal, budget_kwh, limits, str)
    power_kw = (least_cost if ideal else followable_plan)(homes, horizon, budget_kwh, **limits)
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
    start: str | None = None,
    hours: float | None = None,
    signal: Series | None = None,
    epsilon: float = 1.0,
    round_s: int | None = None,
    seed: int = 0,
    observations: bool = False,
    switch: Sequence[str] = (),
    meter: bool = False,
    unknown_kw: float = 0.0,
    mode: str = "cool",
    **settings: Any,
) -> Simulation:
    """Run a program on simulated homes, beside the same homes left alone.

    `forecast` is "perfect", "yesterday" or the `weather` of other conditions. `start` is a time
    such as "14:00", and `switch` a list such as ["17:00=market"]. `settings` are the programs' own,
    such as `cap_kw`.
    """
    given = _within_limits(
        program=program,
        start=start,
        hours=hours,
        epsilon=epsilon,
        round_s=round_s,
        seed=seed,
        unknown_kw=unknown_kw,
    )
    kind = program_named(program)
    if mode not in _heat_pumps.MODES:
        raise InputError(f"mode: {mode!r} is not cool, heat or auto.")
    _arguments.check_size(homes := _heat_pumps.in_mode(homes, mode, given.seed))
    settings = {name: np.asarray(value).tolist() for name, value in settings.items()}
    changes = _arguments.parse_switches([switch] if isinstance(switch, str) else switch)
    named = settings | ({"regulation": signal} if signal else {})
    by_program = _arguments.terms_by_program([program, *changes.values()], named, str)
    for terms in by_program.values():
        checked(Terms, terms.given())
    span = _arguments.span_of(conditions, given.start, given.hours)
    at_times = {at: by_program[name] for at, name in changes.items()}
    if signal:
        settings["regulation"] = _arguments.following(signal, "signal", conditions, span, _note)
    if isinstance(forecast, str):
        if not (weather := _arguments.named_forecast(forecast, conditions)):
            raise InputError(f"forecast: {forecast!r} is not perfect, yesterday or a Weather.")
        forecast = weather
    experiment = Experiment(
        program,
        homes,
        conditions,
        forecast,
        *span,
        given.round_s or kind.round_s,
        Privacy(given.epsilon),
        given.seed,
        settings,
        observations=observations,
        switches=_arguments.daily_switches(by_program[program], at_times, conditions, span),
        rivals=True,
        meter=meter,
        unknown_kw=given.unknown_kw,
    )
    bench = SimulatedBench(homes, program, experiment.step_s, given.seed)
    outcome = run_experiment(experiment, bench)
    columns = _with_time(outcome.time_s, conditions.zone, _files.columns(outcome))
    return Simulation(figures(outcome), columns, outcome)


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
