"""`thermoflock simulate`: a program on the simulated bench."""

from collections.abc import Callable
from datetime import datetime
from math import nan
from pathlib import Path
from typing import Any

import click

from aggregator.cli.inputs import FILE, Inputs, input_options
from aggregator.cli.options import (
    EPSILON,
    Number,
    choose_homes,
    homes_option,
    houses_option,
    seed_option,
    supply_slope_option,
)
from aggregator.cli.output import json_option, note
from aggregator.errors import InputError
from aggregator.inputs.signals import load_signal
from aggregator.programs.base import Program, program_named
from aggregator.programs.basepoint import STALE_S
from aggregator.programs.market import BIDS
from aggregator.series import Conditions
from aggregator.service.rounds import LONGEST_ROUND_S, Privacy
from aggregator.tally.quorum import MAX_COHORT
from hil.benches.simulated import SimulatedBench
from hil.cli.running import FOLDER, choose_forecast, prepare, publish, run_with_progress
from hil.experiment import Experiment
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
@click.option("--cap-kw", type=Number(0), metavar="KW", help="market: what the fleet may draw.")
@click.option("--bid", type=click.Choice(BIDS), help="market: the kind of bid. Default: full.")
@supply_slope_option
@click.option("--signal", type=FILE, help="regulate, price: the grid's signal, from -1 to 1.")
@click.option("--signal-column", metavar="NAME", help="For a file with several signals.")
@click.option(
    "--capacity-kw", type=Number(0, min_open=True), metavar="KW", help="regulate, price: the offer."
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
    signal: Path | None,
    signal_column: str | None,
    **terms: Any,
) -> None:
    """Run a program on a simulated fleet, beside the same homes left alone."""
    usual = program_named(program)
    terms = _check_terms(usual, terms | {"regulation": signal})
    conditions = inputs.conditions(days)
    span = _span(conditions, start, hours)
    if signal:
        terms["regulation"] = _regulation(signal, signal_column, inputs, conditions, days, span)
    fleet = choose_homes(homes, houses, usual.houses, seed)
    if len(fleet) > 2 * MAX_COHORT:
        raise InputError(f"{len(fleet):,} homes are too many. Simulate at most {2 * MAX_COHORT:,}.")
    experiment = Experiment(
        program,
        fleet,
        conditions,
        choose_forecast(forecast, inputs, conditions),
        *span,
        round_s or usual.round_s,
        Privacy(epsilon),
        seed,
        terms,
    )
    prepare(out)
    bench = SimulatedBench(fleet, program, experiment.step_s, seed)
    publish(run_with_progress(experiment, bench), "with the firmware's own rules", out, as_json)


def _check_terms(program: type[Program], terms: dict[str, Any]) -> dict[str, Any]:
    """Those that were given, which must be the program's own and all that it needs."""
    for name, value in terms.items():
        flag = "--signal" if name == "regulation" else "--" + name.replace("_", "-")
        if value is None and name in program.needs:
            raise InputError(f"the {program.name} program needs {flag}.")
        if value is not None and name not in program.needs + program.takes:
            raise InputError(f"the {program.name} program has no use for {flag}. Leave it out.")
    return {name: value for name, value in terms.items() if value is not None}


def _regulation(
    path: Path,
    column: str | None,
    inputs: Inputs,
    conditions: Conditions,
    days: int,
    span: tuple[int, int],
) -> Callable[[int], float]:
    signal = load_signal(
        path,
        conditions.start_s,
        node=column,
        timezone=inputs.timezone,
        note=note,
        day=conditions.local(conditions.start_s).date(),
        days=days,
        date_order=inputs.date_order,
    )
    first_s, last_s = signal.time_s[0], signal.time_s[-1] + STALE_S
    covered = " to ".join(
        f"{conditions.local(at_s):%d %b %H:%M}" for at_s in signal.time_s[[0, -1]]
    )
    if span[1] <= first_s or span[0] >= last_s:
        raise InputError(
            f"{path}: it covers {covered}, outside the run. Change --start or --hours."
        )
    if span[0] < first_s or span[1] > last_s:
        note(f"{path}: it covers only {covered}. For the rest, the fleet holds its basepoint.")
    return lambda time_s: float(signal.at(time_s)) if first_s <= time_s <= last_s else nan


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
