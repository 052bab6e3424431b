"""`thermoflock study`: one of the lab's studies, as a report."""

from importlib import import_module
from pathlib import Path
from typing import Any

import click

from aggregator.cli.inputs import FILE, Inputs, input_options
from aggregator.cli.output import json_option, note, print_json
from aggregator.errors import InputError
from aggregator.models.series import Conditions
from hil.arguments import following, signal_for
from hil.cli.running import FOLDER, prepare
from hil.report.page import TEMPLATES
from hil.studies.days import REGULATION_HOURS
from hil.studies.privacy import YEAR_DAYS
from hil.studies.settlement import DAYS_BEFORE
from hil.synthetic_day import repeated, synthetic_day

_STUDIES = (
    "privacy",
    "market",
    "outage",
    "handover",
    "stock",
    "parameters",
    "mornings",
    "settlement",
    "feeders",
)


@click.command()
@click.argument("name", type=click.Choice(_STUDIES))
@input_options(required=False)
@click.option(
    "--days",
    type=click.IntRange(2, 366),
    metavar="N",
    help="By default 7, but 28 for settlement and 365 for privacy's longest watch.",
)
@click.option("--signal", type=FILE, help="For privacy's regulation. Default: a made-up one.")
@click.option("--quick", is_flag=True, help="Small sizes, to see that it runs.")
@click.option("--out", type=FOLDER, required=True, help="For report.html.")
@json_option
def study(
    name: str,
    inputs: Inputs,
    quick: bool,
    out: Path,
    as_json: bool,
    days: int | None = None,
    signal: Path | None = None,
) -> None:
    """Run a study on the simulated bench. With no files, its day is a synthetic one."""
    options: dict[str, Any] = {}
    if signal and name != "privacy":
        raise click.UsageError("Only the privacy study takes --signal.")
    if name == "mornings":
        days = days or 7
        day = inputs.conditions(days) if inputs.given else repeated(synthetic_day("heat"), days)
    elif name == "feeders":
        days = days or (2 if quick else 7)
        day = inputs.conditions(days) if inputs.given else repeated(synthetic_day(), days)
    elif name == "settlement":
        if (days := days or 2 * DAYS_BEFORE) < DAYS_BEFORE + 4:
            raise click.UsageError(f"Give --days of {DAYS_BEFORE + 4} or more.")
        day = inputs.conditions(days) if inputs.given else repeated(synthetic_day(), days)
    elif name == "privacy":
        day, options["days"] = _watched(inputs, days, quick), days
        if signal:
            series = signal_for(signal, day, note, timezone=inputs.timezone)
            span = (
                day.start_s + 3600 * REGULATION_HOURS[0],
                day.start_s + 3600 * REGULATION_HOURS[1],
            )
            options["signal"] = following(series, str(signal), day, span, note)
    elif days:
        raise click.UsageError(
            "Only the mornings, privacy, settlement and feeders studies take --days."
        )
    else:
        day = inputs.conditions() if inputs.given else synthetic_day()
    prepare(out)
    note(f"running the {name} study, which takes some minutes at full size.")
    found = import_module(f"hil.studies.{name}").study(day, quick, **options)
    when = f"{'from' if days else 'on'} {day.local(day.start_s):%d %B %Y}"
    subtitle = f"Simulated homes {when}. Prices: {day.label}."
    page = TEMPLATES.get_template("study.html").render(found=found, subtitle=subtitle)
    (out / "report.html").write_text(page, encoding="utf-8")
    if as_json:
        print_json(found.figures)
    else:
        click.echo(f"The report is {out / 'report.html'}")


def _watched(inputs: Inputs, days: int | None, quick: bool) -> Conditions:
    """The files' days for the whole watch. Without --days, one day of them is enough."""
    if not inputs.given:
        return synthetic_day()
    if days:
        return inputs.conditions(days)
    day = inputs.conditions()
    try:
        return inputs.conditions(2 if quick else YEAR_DAYS)
    except InputError as error:
        note(f"the watch's days are made up from the first. Give --days for fewer. {error}")
        return day
