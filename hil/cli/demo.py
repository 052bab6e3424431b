"""`thermoflock demo`: a day on the virtual bench."""

from dataclasses import replace
from pathlib import Path

import click

from aggregator.cli.inputs import Inputs, input_options
from aggregator.cli.options import seed_option
from aggregator.cli.output import json_option, note
from aggregator.models.populations import draw_homes
from aggregator.tally.rounds import Privacy
from hil.benches.micropython import MicroPythonUnit, micropython_command
from hil.benches.virtual import VirtualBench
from hil.cli.demo_serve import serve_demo
from hil.cli.running import FOLDER, prepare, publish, run_with_progress
from hil.experiment import DAY_S, Experiment
from hil.synthetic_day import synthetic_day

HOMES, MICROPYTHON_HOMES, ROUND_S = 100, 10, 60


@click.command()
@input_options(required=False)
@seed_option
@click.option("--out", type=FOLDER, default="out/demo", show_default=True, help="For the report.")
@click.option("--serve", is_flag=True, help="Show the dashboard on a running fleet, until stopped.")
@json_option
def demo(inputs: Inputs, seed: int, out: Path, serve: bool, as_json: bool) -> None:
    """Steer 100 homes through a day, with real firmware and a real broker.

    With no files, the day is a synthetic one.
    """
    day = inputs.conditions() if inputs.given else synthetic_day()
    if serve:
        serve_demo(day, seed)
        return
    prepare(out)
    homes = draw_homes("first-order", HOMES, seed)
    experiment = Experiment(
        "track", homes, day, day.weather, day.start_s, day.end_s, ROUND_S, Privacy(), seed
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
