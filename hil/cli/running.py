"""What `demo` and `simulate` share: options, the progress bar, the files and the summary."""

import sys
from collections.abc import Callable
from datetime import time
from functools import reduce
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import click
import numpy as np
from tqdm import tqdm

from aggregator.cli.answers import prepare as prepare
from aggregator.cli.answers import print_table
from aggregator.cli.inputs import FOLDER as FOLDER
from aggregator.cli.inputs import Command, Inputs
from aggregator.cli.options import EPSILON, Number, choose_homes
from aggregator.cli.output import note, print_json
from aggregator.cli.settings import flag
from aggregator.errors import InputError
from aggregator.models.heat_pumps import HEAT_BELOW_C
from aggregator.models.homes import MAX_HOMES, Homes
from aggregator.models.populations import POPULATIONS
from aggregator.models.series import Conditions, Weather
from aggregator.tally.privacy_ledger import DELTA, composed_epsilon
from hil.arguments import named_forecast
from hil.benches.base import Bench
from hil.experiment import Experiment, Outcome, run_experiment
from hil.feeder_figures import feeder_figures
from hil.figures import event_figures, figures, peak_figures
from hil.plant.heat_pumps import HeatPumps
from hil.plant.homes_file import read_lab_homes
from hil.plant.stock import HOUSES, Stock, draw_houses
from hil.report.comparison import accounts, comparison, event_table, feeder_table, peak_table
from hil.report.files import write_files
from hil.runs import RunOptions

houses_option = click.option(
    "--houses",
    type=click.Choice(HOUSES),
    help="The kind of house to draw. stock and field have occupants; field is from real homes.",
)
_BOUNDS = "ge", "gt", "le"
_COOL_ABOVE_C = 21
_OWN_LINES = {
    "score": "Score        {score:.3f}, with precision {precision:.3f}\n",
    "congested_periods": "Cap          kept in {share_of_periods_under_cap:.1%} of periods\n",
}


def _epsilon_or_auto(context: click.Context, option: click.Parameter, text: str) -> object:
    return text if text == "auto" else EPSILON(text, option, context)


def _run_option(name: str, *variable: str) -> Callable[[Command], Command]:
    """A field of `RunOptions` as an option. A number that is not given is None."""
    field, how = RunOptions.model_fields[name], dict[str, Any]()
    kinds, shown = (field.annotation, *get_args(field.annotation)), field.description
    bounds = {
        key: getattr(each, key) for each in field.metadata for key in _BOUNDS if hasattr(each, key)
    }
    if bool in kinds:
        how = {"is_flag": True}
    elif get_origin(field.annotation) is tuple:
        how = {"multiple": True}
    elif get_origin(field.annotation) is Literal:
        how = {"type": click.Choice(kinds[1:]), "default": field.default, "show_default": True}
    elif time in kinds:
        how = {"type": click.DateTime(["%H:%M"]), "callback": lambda _, __, at: at and at.time()}
    elif name == "epsilon":
        how = {"default": "1", "callback": _epsilon_or_auto}
    elif bounds:
        number = click.IntRange if int in kinds else Number
        least = bounds.get("ge", bounds.get("gt"))
        how = {"type": number(least, bounds.get("le"), min_open="gt" in bounds)}
    if isinstance(field.default, float) and field.default:
        shown = f"{shown} Default: {field.default:g}."
    return click.option(flag(name), *variable, metavar=field.title, help=shown, **how)


def some_run_options(*names: str) -> Callable[[Command], Command]:
    """Add those fields of `RunOptions`."""
    return lambda command: reduce(lambda each, name: _run_option(name)(each), names[::-1], command)


run_options = some_run_options(*RunOptions.model_fields)
mode_option, meter_option = _run_option("mode"), _run_option("meter")
observations_option, switch_option = _run_option("observations"), _run_option("switch", "switches")


def choose_houses(homes: str, houses: str | None, usual_houses: str, seed: int) -> Homes:
    if not houses or houses in POPULATIONS:
        return choose_homes(homes, houses, usual_houses, seed, read_lab_homes)
    if not homes.isdecimal() or not 1 <= int(homes) <= MAX_HOMES:
        drawn = "the stock" if houses == Stock.population else houses
        raise InputError(f"{drawn} is drawn, so give --homes a number from 1 to {MAX_HOMES:,}.")
    return draw_houses(houses, int(homes), seed)


def run_with_progress(experiment: Experiment, bench: Bench) -> Outcome:
    if len(experiment.homes) < experiment.privacy.min_cohort:
        note(
            f"a sum over fewer than {experiment.privacy.min_cohort} homes is never released, so "
            "these stay ordinary thermostats. Give more --homes."
        )
    in_kw = experiment.feeder_caps_kw or any(terms.kind.needs for terms in experiment.all_terms)
    if in_kw and isinstance(experiment.homes, Stock) and not experiment.meter:
        note(
            "the stock's nameplates are about 10% off, and so will a cap or a basepoint be. "
            "`simulate --meter` gives the aggregator the feeder's meter."
        )
    _note_the_season(experiment)
    terminal = sys.stderr.isatty()
    with tqdm(
        desc="warm-up",
        total=experiment.warm_up_s + experiment.end_s - experiment.start_s,
        bar_format="{desc:>8} {percentage:3.0f}%|{bar:30}| {elapsed}",
        mininterval=0.2 if terminal else 10,
        maxinterval=60,
    ) as bar:

        def progress(seconds: int) -> None:
            if bar.n == experiment.warm_up_s:
                bar.set_description_str("steering")
            bar.update(seconds)

        return run_experiment(experiment, bench, progress)


def _note_the_season(experiment: Experiment) -> None:
    homes, time_s = experiment.homes, np.arange(experiment.start_s, experiment.end_s, 900.0)
    mean_c = experiment.conditions.weather.outdoor_c.at(time_s).mean()
    if not isinstance(homes, HeatPumps):
        if mean_c < HEAT_BELOW_C:
            note(
                f"at {mean_c:.0f} °C outdoors the weather calls for heat, and these homes only "
                "cool, so their rooms will be cold. Give --mode heat or --mode auto."
            )
    elif mean_c > _COOL_ABOVE_C and not homes.gap_c.any():
        note(f"at {mean_c:.0f} °C outdoors these homes have no use for heat. Give --mode auto.")


def publish(outcome: Outcome, bench: str, out: Path, as_json: bool, **more: int) -> None:
    """`bench` ends the sentence "... in simulated houses"."""
    found = figures(outcome)
    if len(outcome.ledger.rounds) >= 7:
        found |= {"composed_epsilon": composed_epsilon(outcome.ledger.by_epsilon), "delta": DELTA}
    write_files(outcome, found, bench, out)
    if as_json:
        peaks = {"peaks": peak_figures(outcome)} if outcome.experiment.peaks else {}
        feeders = {"feeders": feeder_figures(outcome)} if outcome.experiment.feeders else {}
        print_json({**found, **more, "events": event_figures(outcome), **peaks, **feeders})
        return
    header, *rows = comparison(outcome, found)
    print_table(header, rows)
    for header, *rows in feeder_table(outcome), event_table(outcome), peak_table(outcome):
        if rows:
            click.echo()
            print_table(header, rows)
    click.echo(
        "\n"
        + "".join(line.format(**found) for key, line in _OWN_LINES.items() if key in found)
        + "".join(f"{name:13}{text}\n" for name, text in accounts(outcome, found))
        + f"Privacy      ε = {found['epsilon_per_round']:g} a round, adding up to "
        f"{found['epsilon_per_day']:,.6g} a day\n"
        f"Report       {out / 'report.html'}"
    )


def choose_forecast(choice: str, inputs: Inputs, conditions: Conditions) -> Weather:
    if forecast := named_forecast(choice, conditions):
        return forecast
    if not Path(choice).is_file():
        raise InputError(f"--forecast {choice!r} is not perfect, yesterday or a weather file.")
    return inputs.forecast(Path(choice), conditions)
