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
from hil.arguments import made_up_inputs, parse_switches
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
from hil.experiment import DAY_S
from hil.plant.stock import draw_stock
from hil.runs import build_experiment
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
@click.option(
    "--port", type=click.IntRange(1, 65_535), help="Of the dashboard. By default any free one."
)
@json_option
def demo(
    inputs: Inputs,
    out: Path,
    serve: bool,
    as_json: bool,
    switches: tuple[str, ...],
    port: int | None = None,
    **options: Any,
) -> None:
    """Steer 100 homes through a day, with real firmware and a real broker.

    The homes are the realistic stock, and the forecast is yesterday's weather. The objective is
    total unless you give a setback. With no files, the day is a synthetic one. So is the signal, if
    you switch to regulation.
    """
    if port and not serve:
        raise click.UsageError("--port is the dashboard's, so it needs --serve.")
    seed, mode = options["seed"], options["mode"]
    day = inputs.conditions() if inputs.given else synthetic_day(mode)
    if serve:
        if switches or options["observations"]:
            raise click.UsageError("With --serve, give orders and files in the dashboard instead.")
        serve_demo(day, seed, mode, port or 0)
        return
    options |= made_up_inputs(parse_switches(switches).values())
    options |= {"forecast": "yesterday", "switch": switches, "round_s": ROUND_S}
    options["objective"] = options["objective"] or (
        "wholesale" if options["setback_c"] else "total"
    )
    homes = draw_stock(HOMES, seed)
    experiment = build_experiment(DEFAULT_PROGRAM, homes, day, rivals=True, spell=flag, **options)
    prepare(out)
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
