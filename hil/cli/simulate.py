"""`thermoflock simulate`: a program on the simulated bench."""

from pathlib import Path
from typing import Any

import click

from aggregator.cli.inputs import FILE, Inputs, input_options
from aggregator.cli.options import (
    homes_option,
)
from aggregator.cli.output import json_option, note
from aggregator.cli.settings import flag, setting_options
from aggregator.inputs.homes import read_feeders
from aggregator.programs.base import program_named
from aggregator.programs.track import Track
from aggregator.programs.track_settings import NO_OBJECTIVE
from hil.arguments import (
    signal_for,
)
from hil.cli.running import (
    FOLDER,
    choose_forecast,
    choose_houses,
    houses_option,
    prepare,
    publish,
    run_options,
    run_with_progress,
)
from hil.report.files import SIMULATED
from hil.runs import build_experiment, simulated_bench
from shared.programs import PROGRAMS


@click.command()
@click.argument("program", type=click.Choice(list(PROGRAMS)))
@input_options(required=True)
@homes_option
@houses_option
@click.option("--days", type=click.IntRange(1, 366), default=1, metavar="N", help="From --day on.")
@click.option(
    "--forecast",
    default="perfect",
    show_default=True,
    metavar="perfect|yesterday|FILE",
    help="The weather that the planner expects.",
)
@run_options
@setting_options
@click.option("--signal", type=FILE, help="regulate, price: the grid's signal, from -1 to 1.")
@click.option("--signal-column", metavar="NAME", help="For a file with several signals.")
@click.option("--out", type=FOLDER, required=True, help="For report.html and the CSV files.")
@json_option
def simulate(
    program: str,
    inputs: Inputs,
    homes: str,
    houses: str | None,
    days: int,
    forecast: str,
    signal: Path | None,
    signal_column: str | None,
    out: Path,
    as_json: bool,
    **options: Any,
) -> None:
    """Run a program on a simulated fleet, beside the same homes left alone."""
    conditions = inputs.conditions(days)
    reading = {"node": signal_column, "node_flag": "--signal-column", "timezone": inputs.timezone}
    reading["date_order"] = inputs.date_order
    experiment = build_experiment(
        program,
        choose_houses(homes, houses, program_named(program).houses, options["seed"] or 0),
        conditions,
        forecast=choose_forecast(forecast, inputs, conditions),
        signal=signal_for(signal, conditions, note, **reading) if signal else None,
        signal_name=str(signal),
        rivals=True,
        home_feeders=()
        if homes.isdecimal() or not Path(homes).is_file()
        else read_feeders(Path(homes)),
        spell=flag,
        note=note,
        **options,
    )
    if not options["objective"] and any(t.program == Track.name for t in experiment.all_terms):
        note(NO_OBJECTIVE)
    prepare(out)
    publish(run_with_progress(experiment, simulated_bench(experiment)), SIMULATED, out, as_json)
