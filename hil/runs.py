"""One description of a run, for the commands, the demo, the studies and the notebook.

A new option is a field of `RunOptions`, and whatever `build_experiment` makes of it. `simulate`
and the notebook take its name, default, range and help from the field.
"""

import warnings
from collections.abc import Callable, Sequence
from datetime import time, timedelta
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from aggregator.analysis.bills import READING_S
from aggregator.errors import InputError
from aggregator.inputs.documents import checked, or_auto
from aggregator.inputs.system_load import read_system_load
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.table import Note
from aggregator.inputs.tariffs import tariff_from
from aggregator.models.events import CONFIDENCE, CONTROL_SHARE, MOST_CONFIDENCE
from aggregator.models.feeders import MOST_FEEDERS
from aggregator.models.homes import MAX_HOMES, Homes
from aggregator.models.peak_rules import ERCOT_4CP, MOST_CHARGE, RULES_HELP, PeakRule
from aggregator.models.series import Conditions, Series, Weather
from aggregator.planning.peaks.calls import MOST_CALLS, Caller
from aggregator.planning.peaks.load import GridLoad
from aggregator.programs.market import Market
from aggregator.programs.settings import MOST_KW
from aggregator.tally.privacy_ledger import LEAST_EPSILON, MOST_EPSILON
from aggregator.tally.rounds import LONGEST_ROUND_S, Privacy
from hil import arguments
from hil.benches.feeders import FeedersBench
from hil.benches.simulated import SimulatedBench
from hil.experiment import Experiment, Outcome, run_experiment
from hil.feeder_options import on_feeders
from hil.plant.heat_pumps import MODES, in_mode
from hil.whole_house import comparison_group
from shared.event_band import MOST_EVENT_BAND_C
from shared.programs import MOST_CONTROL_PERCENT

_Repeated = Annotated[
    tuple[str, ...], BeforeValidator(lambda given: (given,) if isinstance(given, str) else given)
]
_Epsilon = Annotated[
    Annotated[float, Field(ge=LEAST_EPSILON, le=MOST_EPSILON)] | Literal["auto"],
    or_auto(f"from {LEAST_EPSILON:g} to {MOST_EPSILON:g}"),
]
_MOST_READINGS = 200_000_000
_OF_EVENTS = "shed_kw", "notice_h", "control_share"
_OF_PEAKS = "peak_rule", "peak_charge", "most_calls"


def _option(default: object, description: str, metavar: str | None = None, **bounds: Any) -> Any:
    return Field(default, title=metavar, description=description, **bounds)


class RunOptions(BaseModel):
    """Text and numpy's numbers are converted."""

    model_config = ConfigDict(allow_inf_nan=False, frozen=True)

    mode: Literal[MODES] = _option(  # type: ignore[valid-type]
        MODES[0],
        "What the occupants have set. With heat or auto the homes have heat pumps and strips.",
    )
    start: time | None = _option(None, "On the first day.", "HH:MM")
    hours: float | None = _option(None, "Default: to the end.", "H", ge=1 / 60, le=366 * 24)
    observations: bool = _option(False, "The aggregator also gets hourly weather observations.")
    meter: bool = _option(False, "The aggregator also gets the feeder's power in every round.")
    unknown_kw: float = _option(
        0.0, "The mean of a varying load on the feeder, unknown to the aggregator.", "KW", ge=0
    )
    switch: _Repeated = _option(
        (), "Change program at that time each day; none releases. May be repeated.", "HH:MM=PROGRAM"
    )
    event: _Repeated = _option(
        (), "A called event on each day, or after YYYY-MM-DDT on that one.", "HH:MM-HH:MM"
    )
    shed_kw: float | None = _option(None, "At least. Default: as much as can be held.", gt=0)
    notice_h: float = _option(Experiment.notice_s / 3600, "Of an event.", "H", ge=0, le=48)
    control_share: float = _option(
        CONTROL_SHARE,
        "Of the homes, in an event's control group.",
        "S",
        ge=0,
        le=MOST_CONTROL_PERCENT / 100,
    )
    event_band_c: float = _option(
        0.0, "Every home lets an event take it this much further.", "X", ge=0, le=MOST_EVENT_BAND_C
    )
    confidence: float = _option(
        CONFIDENCE, "That a whole offer is delivered.", "P", ge=0.5, le=MOST_CONFIDENCE
    )
    system_load: Annotated[str, BeforeValidator(str)] | None = _option(
        None, "The grid's load. Events are then called for its peaks.", "FILE"
    )
    peak_rule: str | None = _option(None, RULES_HELP, "RULE")
    peak_charge: float | None = _option(None, "Per kW and year.", "X", ge=0, le=MOST_CHARGE)
    most_calls: int = _option(MOST_CALLS, f"In a season. Default: {MOST_CALLS}.", "N", ge=0, le=366)
    tariff: Annotated[str, BeforeValidator(str)] | None = _option(
        None, "What members pay: a URDB tariff, or a price per kWh.", "FILE|PRICE"
    )
    epsilon: _Epsilon = _option(1.0, "Privacy a round. auto is what a new fleet spends.", "E|auto")
    round_s: int | None = _option(None, "A round's seconds.", ge=1, le=LONGEST_ROUND_S)
    seed: int = _option(0, "For what is drawn.", "N", ge=0, le=2**63)
    meters: bool = _option(False, "Also write meters.csv and members.csv, for `settle`.")
    comparison_homes: int | None = _option(
        None, "Metered, and never steered. Default: half as many.", "N", ge=1, le=MAX_HOMES
    )
    feeders: int | None = _option(
        None, "Put the homes on N feeders, named 1 to N.", "N", ge=1, le=MOST_FEEDERS
    )
    feeder_cap: _Repeated = _option(
        (), "A cap on one feeder's enrolled homes. May be repeated.", "NAME=KW"
    )
    event_feeder: _Repeated = _option(
        (), "Each --event is on that feeder alone. May be repeated.", "NAME"
    )


def build_experiment(
    program: str,
    homes: Homes,
    conditions: Conditions,
    *,
    forecast: str | Weather = "perfect",
    signal: Series | None = None,
    signal_name: str = "signal",
    rivals: bool = False,
    home_feeders: Sequence[str] = (),
    spell: Callable[[str], str] = str,
    note: Note = warnings.warn,
    **given: Any,
) -> Experiment:
    """Check what is asked for, and fill in the defaults.

    `given` has any of `RunOptions`, and the settings of the run's programs. None stands for one
    that is not given. In messages, `spell` turns a name into what the user would type.
    `home_feeders` names each home's feeder, as a homes file may.
    """
    given = {name: value for name, value in given.items() if value is not None}
    options = checked(RunOptions, given)
    settings = {name: value for name, value in given.items() if name not in RunOptions.model_fields}
    of_events = _OF_EVENTS[:2] if options.system_load else _OF_EVENTS
    if not options.event and given.keys() & of_events:
        *first, last = map(spell, of_events)
        raise InputError(f"{', '.join(first)} and {last} need an {spell('event')}.")
    if not options.system_load and (needless := sorted(given.keys() & _OF_PEAKS)):
        raise InputError(f"{spell(needless[0])} needs {spell('system_load')}.")
    if options.system_load and options.peak_charge is None:
        raise InputError(f"{spell('system_load')} needs {spell('peak_charge')}, per kW and year.")
    if options.comparison_homes and not options.meters:
        raise InputError(f"{spell('comparison_homes')} needs {spell('meters')}.")
    if options.event_feeder and not options.event:
        raise InputError(f"{spell('event_feeder')} needs an {spell('event')}.")
    arguments.check_size(homes)

    changes = arguments.parse_switches(options.switch)
    if options.feeder_cap and Market.name in (program, *changes.values()):
        settings.setdefault("cap_kw", MOST_KW)
    named = settings | ({"regulation": signal} if signal else {})
    by_program = arguments.terms_by_program([program, *changes.values()], named, spell)
    at_times = {at: by_program[name] for at, name in changes.items()}
    span = arguments.span_of(conditions, options.start, options.hours)
    if signal:
        settings["regulation"] = arguments.following(signal, signal_name, conditions, span, note)
    if isinstance(forecast, str):
        if not (weather := arguments.named_forecast(forecast, conditions)):
            raise InputError(f"forecast: {forecast!r} is not perfect, yesterday or a Weather.")
        forecast = weather
    experiment = Experiment(
        program,
        in_mode(homes, options.mode, options.seed),
        conditions,
        forecast,
        *span,
        options.round_s or by_program[program].kind.round_s,
        Privacy.of(options.epsilon),
        options.seed,
        settings,
        observations=options.observations,
        switches=arguments.daily_switches(by_program[program], at_times, conditions, span),
        rivals=rivals,
        meter=options.meter,
        unknown_kw=options.unknown_kw,
        events=arguments.daily_events(options.event, options.shed_kw, conditions, span),
        notice_s=round(3600 * options.notice_h),
        control_share=options.control_share,
        event_band_c=options.event_band_c,
        confidence=options.confidence,
        peaks=_peaks(options, conditions, span, note),
        tariff=None if options.tariff is None else tariff_from(options.tariff, note),
        comparison=_comparison(options, homes, span, spell) if options.meters else None,
    )
    asked = options.feeders, home_feeders, options.feeder_cap, options.event_feeder
    return on_feeders(experiment, *asked, spell) if any(asked) else experiment


def _comparison(
    options: RunOptions, homes: Homes, span: tuple[int, int], spell: Callable[[str], str]
) -> Homes:
    count = options.comparison_homes or max(len(homes) // 2, 1)
    intervals = span[1] // READING_S + -span[0] // READING_S
    if intervals < 1:
        raise InputError(f"{spell('meters')} needs a run with a whole quarter of an hour.")
    if (len(homes) + count) * intervals > _MOST_READINGS:
        raise InputError(
            f"{spell('meters')} writes at most {_MOST_READINGS:,} readings. "
            "Give fewer homes or days."
        )
    return in_mode(comparison_group(homes, count, options.seed), options.mode, options.seed + 1)


def _peaks(
    options: RunOptions, conditions: Conditions, span: tuple[int, int], note: Note
) -> tuple[Caller, GridLoad] | None:
    if not options.system_load:
        return None
    rule = PeakRule.named(options.peak_rule or ERCOT_4CP, options.peak_charge or 0)
    grid = read_system_load(Path(options.system_load), Choices(note, zone=conditions.zone)).grid()
    first, last = grid.day_of(span[0]), grid.day_of(span[1] - 1)
    days = [first + timedelta(ahead) for ahead in range((last - first).days + 1)]
    known = [
        len(grid.actual.within(day, day + timedelta(1)).mw) > 0 for day in days if rule.season(day)
    ]
    if not known:
        note(f"the run has no day of {rule.name}'s season, so nothing is called.")
    elif not any(known):
        raise InputError(f"{options.system_load}: it has no load for the days of the run.")
    elif not all(known):
        note(f"{options.system_load}: it has no load for {known.count(False)} of the run's days.")
    return Caller(rule, options.most_calls), grid


def simulated_bench(experiment: Experiment) -> SimulatedBench:
    given = experiment.homes, experiment.program, experiment.step_s, experiment.seed
    if experiment.feeders:
        return FeedersBench(*given, experiment.event_band_c, list(experiment.feeders.values()))
    return SimulatedBench(*given, experiment.event_band_c)


def run_simulated(experiment: Experiment) -> Outcome:
    return run_experiment(experiment, simulated_bench(experiment))
