"""`thermoflock samples`: the synthetic day as files, to try the other commands on."""

from datetime import datetime
from pathlib import Path

import click
import numpy as np

from aggregator.errors import InputError
from aggregator.inputs.tables.writing import write_series
from aggregator.inputs.tables.zones import parse_zone
from aggregator.service.statement import parse_day
from hil.synthetic_day import made_up_signal, moved, repeated, synthetic_day

_DAYS, _DAY_S = 7, 86_400


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path), default="samples")
@click.option("--day", metavar="YYYY-MM-DD|today", help="The first day. Default: 2025-07-15.")
@click.option("--timezone", metavar="ZONE", help="Default: America/Chicago.")
def samples(folder: Path, day: str | None, timezone: str | None) -> None:
    """Write made-up prices, weather and a regulation signal to try the commands on.

    Prices and weather repeat one hot day for a week, and the signal covers its first day.
    FOLDER is samples by default.
    """
    usual = synthetic_day()
    zone = parse_zone(timezone) or usual.zone
    first = parse_day(day, datetime.now(zone).date()) if day else usual.local(usual.start_s).date()
    week = repeated(moved(usual, first, zone), _DAYS)
    hours_s = np.arange(week.start_s, week.end_s, 3600.0)
    # A simulation warms up on the days before its first.
    quarters_s = np.arange(week.start_s - 2 * _DAY_S, week.end_s + 1, 900.0)
    outdoor_c, solar_w_m2 = week.weather.table(quarters_s).T.round(2)
    ticks_s = np.arange(week.start_s, week.start_s + _DAY_S, 2.0)
    files = {
        "prices.csv": (hours_s, {"price ($/MWh)": week.price_per_mwh.at(hours_s)}),
        "weather.csv": (quarters_s, {"temperature_c": outdoor_c, "solar_w_m2": solar_w_m2}),
        "signal.csv": (ticks_s, {"signal": np.round(list(map(made_up_signal, ticks_s)), 4)}),
    }
    for name in files:
        if (folder / name).exists():
            raise InputError(f"{folder / name} exists already. Delete it, or name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name, (time_s, columns) in files.items():
        with (folder / name).open("w", encoding="utf-8") as file:
            write_series(file, time_s, week.zone, columns)
    click.echo(
        f"Wrote {', '.join(files)} in {folder}. They are made up. Give them with --day "
        f"{week.local(week.start_s).date()}."
    )
