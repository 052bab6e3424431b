"""`thermoflock simulate`: a program on the simulated bench."""

from datetime import datetime
from pathlib import Path

import click

from aggregator.cli.inputs import Inputs, input_options
from aggregator.cli.options import (
    EPSILON,
    Number,
    choose_homes,
    homes_option,
    houses_option,
    seed_option,
)
from aggregator.cli.output import json_option
from aggregator.errors import InputError
from aggregator.programs.base import program_named
from aggregator.series import Conditions, Weather
from aggregator.service.rounds import LONGEST_ROUND_S, Privacy
from aggregator.tally.quorum import MAX_COHORT
from hil.benches.simulated import SimulatedBench
from hil.cli.running import FOLDER, prepare, publish, run_with_progress
from hil.experiment import DAY_S, Experiment
from shared.programs import PROGRAMS


@click.command()
@click.argument("program", type=click.Choice(list(PROGRAMS)))
@input_options(required=True)
@homes_option
@houses_option
@click.option("--days", type=click.IntRange(1, 366), default=1, metavar="N", help="From --day on.")
@click.option("--start", type=click.DateTime(["%H:%M"]), metavar="HH:MM", help="On the first day.")
@click.option("--hours", type=Number(1 / 60, 366 * 24), metavar="H", help="Default: to the end.")
@click.option(
    "--forecast",
    default="perfect",
    show_default=True,
    metavar="perfect|yesterday|FILE",
    help="The weather that the planner expects.",
)
@click.option("--epsilon", type=EPSILON, default=1.0, show_default=True, help="Privacy a round.")
@click.option("--round-s", type=click.IntRange(1, LONGEST_ROUND_S), help="A round's seconds.")
@seed_option
@click.option("--out", type=FOLDER, required=True, help="For report.html and fleet.csv.")
@json_option
def simulate(
    program: str,
    inputs: Inputs,
    homes: str,
    houses: str | None,
    days: int,
    start: datetime | None,
    hours: float | None,
    forecast: str,
    epsilon: float,
    round_s: int | None,
    seed: int,
    out: Path,
    as_json: bool,
) -> None:
    """Run a program on a simulated fleet, beside the same homes left alone."""
    usual = program_named(program)
    conditions = inputs.conditions(days)
    fleet = choose_homes(homes, houses, usual.houses, seed)
    if len(fleet) > 2 * MAX_COHORT:
        raise InputError(f"{len(fleet):,} homes are too many. Simulate at most {2 * MAX_COHORT:,}.")
    experiment = Experiment(
        program,
        fleet,
        conditions,
        _forecast(forecast, inputs, conditions),
        *_span(conditions, start, hours),
        round_s or usual.round_s,
        Privacy(epsilon),
        seed,
    )
    prepare(out)
    bench = SimulatedBench(fleet, program, experiment.step_s, seed)
    publish(run_with_progress(experiment, bench), "with the firmware's own rules", out, as_json)


def _span(conditions: Conditions, start: datetime | None, hours: float | None) -> tuple[int, int]:
    start_s = conditions.start_s
    if start:
        asked = conditions.local(start_s).replace(hour=start.hour, minute=start.minute)
        start_s = int(asked.timestamp())
        if conditions.local(start_s).time() != start.time():
            raise InputError(f"the clocks skip {start:%H:%M} on that day. Give another --start.")
    end_s = start_s + 60 * round(60 * hours) if hours else conditions.end_s
    if end_s > conditions.end_s:
        raise InputError(
            f"{hours:g} hours run past the last day. Give fewer --hours or more --days."
        )
    return start_s, end_s


def _forecast(choice: str, inputs: Inputs, conditions: Conditions) -> Weather:
    if choice == "perfect":
        return conditions.weather
    if choice == "yesterday":
        return conditions.weather.later_by(DAY_S)
    if not Path(choice).is_file():
        raise InputError(f"--forecast {choice!r} is not perfect, yesterday or a weather file.")
    return inputs.forecast(Path(choice), conditions)
