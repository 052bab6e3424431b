"""`thermoflock statement`: a day's or a month's energy and cost, from the fleet's own records."""

import sys
import time
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from aggregator.cli.answers import print_table
from aggregator.cli.folder import folder_option, open_fleet
from aggregator.cli.output import json_option, note, print_json
from aggregator.errors import InputError
from aggregator.fleet.feeders import known_feeder, read_assignment
from aggregator.inputs.tables.writing import write_rows
from aggregator.models.feeders import UNASSIGNED, in_words
from aggregator.models.series import money
from aggregator.service import config
from aggregator.service import statement as statements
from aggregator.service.feeds.stored import currency_of
from aggregator.service.peak_records import with_peaks

_LINES = (
    ("Used, at day-ahead prices", "energy_kwh", "cost"),
    ("Estimated baseline", "baseline_energy_kwh", "baseline_cost"),
    ("Estimated saving", None, "saving"),
    ("Day-ahead purchase", "purchase_kwh", "purchase_cost"),
    ("Deviations, at real-time prices", "deviation_kwh", "deviation_cost"),
    ("Purchase and deviations", None, "settled_cost"),
)


@click.command()
@click.argument("period", default="today")
@folder_option
@click.option("--csv", "as_csv", is_flag=True, help="A row for each day.")
@click.option("--feeder", metavar="NAME", help="That feeder's part.")
@json_option
def statement(
    period: str, folder: Path, as_csv: bool, as_json: bool, feeder: str | None = None
) -> None:
    """Print a day's or a month's statement.

    PERIOD is today, yesterday, YYYY-MM-DD, month or YYYY-MM.
    """
    store, settings = open_fleet(folder).store, config.load_config(folder / config.FILE)
    today, currency = datetime.now(settings.zone).date(), currency_of(store, settings)
    feeder = (
        known_feeder(feeder, [*read_assignment(store).names, UNASSIGNED], "--feeder")
        if feeder
        else ""
    )
    if month := statements.parse_month(period, today):
        found = statements.month_statement(store, month, settings.zone, today, feeder)
    else:
        found = statements.statement(
            store, statements.parse_day(period, today), settings.zone, feeder
        )
    found = with_peaks(found, store, settings, time.time())
    name = (found.get("month") or found["day"]) + (feeder and f", feeder {feeder}")
    if as_json:
        print_json(found | {"currency": currency})
    elif as_csv:
        write_rows(sys.stdout, *statements.statement_table(found))
    elif not found["rounds"] and found["purchase_kwh"] is None:
        raise InputError(f"the service has no records of {name}.")
    else:
        rows = [
            (
                title + _if_partial(found, cost, kwh),
                "" if not kwh else "–" if found[kwh] is None else f"{found[kwh]:z,.0f}",
                "–" if found[cost] is None else money(found[cost], currency),
            )
            # The purchase is the whole fleet's.
            for title, kwh, cost in (_LINES[:3] if feeder else _LINES)
        ]
        rows += [
            (
                f"Estimated saving in the grid's peak{'' if each['final'] else ' so far'}, "
                f"{each['start'][:10]} {each['start'][11:16]}",
                "",
                "–" if each["saving"] is None else money(each["saving"], currency),
            )
            for each in found["peaks"]
        ]
        print_table((name, "kWh", "Cost"), rows)
        hours = f"{found['tallied_hours']:,.1f} of {found['hours']:,g} hours"
        note(f"from the thermostats' noisy totals in {hours}, not from meters.")
        if events := found["settled_events"]:
            click.echo()
            print_table(("Event, by the meters", "Shed, kW", "kWh"), [*map(_event_row, events)])


def _event_row(event: dict[str, Any]) -> tuple[str, str, str]:
    when = f"{event['start'][:10]} {event['start'][11:16]} to {event['end'][11:16]}"
    when += f", {in_words(event['feeders'])}" if "feeders" in event else ""
    return when, f"{event['shed_kw']:z,.0f}", f"{event['shed_kwh']:z,.0f}"


def _if_partial(found: dict[str, Any], *keys: str | None) -> str:
    hours = [found["covered_hours"][key] for key in keys if key in found["partial"]]
    return f" (partial: {min(hours):,.1f} h)" if hours else ""
