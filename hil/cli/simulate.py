"""`thermoflock simulate`: a program on the simulated bench."""

from datetime import datetime
from pathlib import Path
from typing import Any

import click

from aggregator.cli.inputs import FILE, Inputs, input_options
from aggregator.cli.options import (
    EPSILON,
    Number,
    homes_option,
    seed_option,
)
from aggregator.cli.output import json_option, note
from aggregator.cli.settings import flag, setting_options
from aggregator.models.events import CONTROL_SHARE
from aggregator.programs.base import program_named
from aggregator.tally.rounds import LONGEST_ROUND_S, Privacy
from hil.arguments import (
    check_size,
    daily_events,
    daily_switches,
    following,
    parse_switches,
    signal_for,
    span_of,
    terms_by_program,
)
from hil.benches.simulated import SimulatedBench
from hil.cli.running import (
    FOLDER,
    choose_forecast,
    choose_houses,
    houses_option,
    meter_option,
    mode_option,
    observations_option,
    prepare,
    publish,
    run_with_progress,
    switch_option,
)
from hil.experiment import Experiment
from hil.plant.heat_pumps import in_mode
from hil.report.files import SIMULATED
from shared.programs import MOST_CONTROL_PERCENT, PROGRAMS


@click.command()
@click.argument("program", type=click.Choice(list(PROGRAMS)))
@input_options(required=True)
@homes_option
@houses_option
@mode_option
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
@observations_option
@meter_option
@click.option(
    "--unknown-kw",
    type=Number(0),
    default=0.0,
    metavar="KW",
    help="The mean of a varying load on the feeder, of which the aggregator is not told.",
)
@switch_option
@click.option(
    "--event", "events", multiple=True, metavar="HH:MM-HH:MM", help="A called event on each day."
)
@click.option("--shed-kw", type=Number(0, min_open=True), help="Default: as much as can be held.")
@click.option("--notice-h", type=Number(0, 48), metavar="H", help="Of an event. Default: 4.")
@click.option(
    "--control-share",
    type=Number(0, MOST_CONTROL_PERCENT / 100),
    metavar="S",
    help=f"Of the homes, in an event's control group. Default: {CONTROL_SHARE}.",
)
@setting_options
@click.option("--signal", type=FILE, help="regulate, price: the grid's signal, from -1 to 1.")
@click.option("--signal-column", metavar="NAME", help="For a file with several signals.")
@click.option(
    "--epsilon",
    default="1",
    show_default=True,
    metavar="E|auto",
    callback=lambda context, option, text: (
        text if text == "auto" else EPSILON(text, option, context)
    ),
    help="Privacy a round. auto is what a new fleet spends.",
)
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
    observations: bool,
    switches: tuple[str, ...],
    epsilon: float | str,
    round_s: int | None,
    seed: int,
    out: Path,
    as_json: bool,
    signal: Path | None,
    signal_column: str | None,
    meter: bool,
    unknown_kw: float,
    events: tuple[str, ...] = (),
    shed_kw: float | None = None,
    notice_h: float | None = None,
    control_share: float | None = None,
    mode: str = "cool",
    **terms: Any,
) -> None:
    """Run a program on a simulated fleet, beside the same homes left alone."""
    kind = program_named(program)
    if not events and (shed_kw, notice_h, control_share) != (None, None, None):
        raise click.UsageError("--shed-kw, --notice-h and --control-share need an --event.")
    settings = {name: value for name, value in terms.items() if value is not None}
    changes = parse_switches(switches)
    given = settings | ({"regulation": signal} if signal else {})
    by_program = terms_by_program([program, *changes.values()], given, flag)
    at_times = {at: by_program[name] for at, name in changes.items()}
    conditions = inputs.conditions(days)
    span = span_of(conditions, start.time() if start else None, hours)
    if signal:
        options = {
            "node": signal_column,
            "node_flag": "--signal-column",
            "timezone": inputs.timezone,
        }
        series = signal_for(signal, conditions, note, date_order=inputs.date_order, **options)
        settings["regulation"] = following(series, str(signal), conditions, span, note)
    fleet = in_mode(choose_houses(homes, houses, kind.houses, seed), mode, seed)
    check_size(fleet)
    experiment = Experiment(
        program,
        fleet,
        conditions,
        choose_forecast(forecast, inputs, conditions),
        *span,
        round_s or kind.round_s,
        Privacy.of(epsilon),
        seed,
        settings,
        observations=observations,
        switches=daily_switches(by_program[program], at_times, conditions, span),
        rivals=True,
        meter=meter,
        unknown_kw=unknown_kw,
        events=daily_events(events, shed_kw, conditions, span),
        notice_s=Experiment.notice_s if notice_h is None else round(3600 * notice_h),
        control_share=CONTROL_SHARE if control_share is None else control_share,
    )
    prepare(out)
    bench = SimulatedBench(fleet, program, experiment.step_s, seed)
    publish(run_with_progress(experiment, bench), SIMULATED, out, as_json)
