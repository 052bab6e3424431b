"""`thermoflock score`: how well a response followed a regulation signal."""

from dataclasses import replace
from datetime import datetime
from pathlib import Path

import click
import numpy as np

from aggregator.analysis import score as pjm
from aggregator.cli.inputs import FILE, date_order_option, timezone_option
from aggregator.cli.options import Number
from aggregator.cli.output import json_option, note, print_json
from aggregator.inputs.responses import read_fleet_run, read_response, sample_together
from aggregator.inputs.signals import read_signal
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.zones import parse_zone

_PARTS = {"score": "total", "accuracy": "accuracy", "delay": "delay", "precision": "precision"}


@click.command()
@click.argument("signal", type=FILE)
@click.argument("response", type=FILE, required=False)
@click.option(
    "--capacity-kw", type=Number(1e-6), metavar="KW", help="For a response in kW: what was offered."
)
@click.option(
    "--basepoint-kw", type=Number(), metavar="KW", help="For a response that is the metered load."
)
@click.option("--node", metavar="NAME", help="The signal's column, if its file has several.")
@timezone_option
@date_order_option
@json_option
def score(
    signal: Path,
    response: Path | None,
    capacity_kw: float | None,
    basepoint_kw: float | None,
    node: str | None,
    timezone: str | None,
    date_order: str | None,
    as_json: bool,
) -> None:
    """Give a response to a regulation signal PJM's legacy score, hour by hour.

    SIGNAL runs from -1 to 1, and RESPONSE is in the same unit and sign. With --capacity-kw the
    response is the kW cut, and with --basepoint-kw too it is the load itself.

    Or give only the fleet.csv of `simulate regulate` or `simulate price`.
    """
    choices = Choices(note, node, parse_zone(timezone), date_order=date_order)
    if basepoint_kw is not None and capacity_kw is None:
        raise click.UsageError("--basepoint-kw needs --capacity-kw.")
    if response is None:
        if capacity_kw or node:
            raise click.UsageError("--capacity-kw and --node need both SIGNAL and RESPONSE.")
        files = read_fleet_run(signal, choices)
        time_s, (power, reference, basepoint) = sample_together(files, pjm.SAMPLE_S, note)
        asked, given = basepoint - reference, basepoint - power
    else:
        files = [read_signal(signal, choices), read_response(response, replace(choices, node=None))]
        time_s, (asked, given) = sample_together(files, pjm.SAMPLE_S, note)
        given = (given if basepoint_kw is None else basepoint_kw - given) / (capacity_kw or 1)
        if np.abs(given).mean() > 3:
            note(f"{response} is far outside -1 to 1. See --capacity-kw and --basepoint-kw.")

    result = pjm.score(asked, given)
    zone = next((file.signal.zone for file in files if file.dated), None)
    starts = [
        datetime.fromtimestamp(at_s, zone).isoformat() if zone else _clock(round(at_s))
        for at_s in time_s[:: 3600 // pjm.SAMPLE_S]
    ]
    hours = dict(zip(starts, result.hours, strict=True))
    if as_json:
        rows = [{"time": start, **_parts(hour)} for start, hour in hours.items()]
        print_json({**_parts(result), "hours": rows})
        return
    width = len(starts[-1])
    click.echo("hour".ljust(width) + "".join(f"{name:>11}" for name in _PARTS))
    for name, row in (hours | {"all": result}).items():
        click.echo(name.ljust(width) + "".join(f"{part:11.3f}" for part in _parts(row).values()))
    verdict = "meets" if result.total >= pjm.QUALIFYING_SCORE else "is below"
    click.echo(f"This {verdict} the {pjm.QUALIFYING_SCORE} that qualifies.")


def _parts(result: pjm.Score) -> dict[str, float]:
    return {key: getattr(result, name) for key, name in _PARTS.items()}


def _clock(seconds: int) -> str:
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
