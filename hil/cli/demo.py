"""`thermoflock demo`: a day on the virtual bench."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from aggregator.cli.inputs import Inputs, input_options
from aggregator.cli.options import seed_option
from aggregator.cli.output import json_option, note
from aggregator.cli.settings import flag, setting_options
from aggregator.programs.terms import DEFAULT_PROGRAM
from aggregator.tally.rounds import Privacy
from hil.arguments import daily_switches, made_up_inputs, parse_switches, terms_by_program
from hil.benches.micropython import MicroPythonUnit, micropython_command
from hil.benches.virtual import VirtualBench
from hil.cli.demo_serve import serve_demo
from hil.cli.running import (
    FOLDER,
    mode_option,
    observations_option,
    prepare,
    publish,
    run_with_progress,
    switch_option,
)
from hil.experiment import DAY_S, Experiment
from hil.plant.heat_pumps import in_mode
from hil.plant.stock import draw_stock
from hil.synthetic_day import synthetic_day

HOMES, MICROPYTHON_HOMES, ROUND_S = 100, 10, 60


@click.command()
@input_options(required=False)
@mode_option
@observations_option
@switch_option
@setting_options
@seed_option
@click.option("--out", type=FOLDER, default="out/demo", show_default=True, help="For the report.")
@click.option("--serve", is_flag=True, help="Show the dashboard on a running fleet, until stopped.")
@json_option
def demo(
    inputs: Inputs,
    seed: int,
    out: Path,
    serve: bool,
    as_json: bool,
    observations: bool,
    switches: tuple[str, ...],
    mode: str = "cool",
    **settings: Any,
) -> None:
    """Steer 100 homes through a day, with real firmware and a real broker.

    The homes are the realistic stock, and the forecast is yesterday's weather. With no files, the
    day is a synthetic one. So is the signal, if you switch to regulation.
    """
    day = inputs.conditions() if inputs.given else synthetic_day(mode)
    if serve:
        if switches or observations:
            raise click.UsageError("With --serve, give orders and files in the dashboard instead.")
        serve_demo(day, seed, mode)
        return
    changes = parse_switches(switches)
    given = {name: value for name, value in settings.items() if value is not None}
    given |= made_up_inputs(changes.values())
    by_program = terms_by_program([DEFAULT_PROGRAM, *changes.values()], given, flag)
    at_times, span = (
        {at: by_program[name] for at, name in changes.items()},
        (day.start_s, day.end_s),
    )
    prepare(out)
    experiment = Experiment(
        DEFAULT_PROGRAM,
        in_mode(draw_stock(HOMES, seed), mode, seed),
        day,
        day.weather.later_by(DAY_S),
        *span,
        ROUND_S,
        Privacy(),
        seed,
        given,
        observations=observations,
        switches=daily_switches(by_program[DEFAULT_PROGRAM], at_times, day, span),
        rivals=True,
    )
    # The benches decide alike, so the quick one can do all but the last hour of the warm-up.
    experiment = replace(experiment, warm_up_s=3600, lead_in_s=DAY_S - 3600)
    real = MICROPYTHON_HOMES if micropython_command() else 0
    with VirtualBench(experiment, [MicroPythonUnit] * real) as bench:
        where = f"{real} of them in MicroPython processes"
        if not real:
            where = "all in this process, because `micropython` is not installed or on PATH"
        note(f"{HOMES} thermostats are online, {where}.")
        outcome = run_with_progress(experiment, bench)
    words = f"with the shipped firmware ({real} on MicroPython) and a real broker"
    publish(outcome, words, out, as_json, micropython_devices=real)
