"""`thermoflock capacity`: how much regulation and shed a fleet can offer, hour by hour."""

from datetime import datetime, tzinfo
from pathlib import Path

import click
import numpy as np

from aggregator import charts
from aggregator.analysis import heaters
from aggregator.analysis.capacity import Capacity, capacity_in, cluster_homes, heating_capacities
from aggregator.cli.inputs import DAY, FILE, date_order_option, timezone_option, unit_option
from aggregator.cli.options import (
    choose_homes,
    heating_option,
    houses_option,
    note_the_season,
    seed_option,
)
from aggregator.cli.output import json_option, note, print_json
from aggregator.errors import InputError
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.writing import write_series
from aggregator.inputs.tables.zones import day_span, parse_zone
from aggregator.inputs.weather import read_weather, weather_over
from aggregator.models.series import Floats, Weather
from aggregator.planning.offers import OFFERED_HOURS, offers_of
from shared.programs import PERIOD_S

_PLOT_FORMATS = (".png", ".svg", ".pdf")
_HEADINGS = ("outdoor °C", "baseline kW", "stationary kW", "step-and-hold kW")


@click.command()
@click.option("--weather", type=FILE, help="The forecast of outdoor temperatures.")
@click.option("--day", type=DAY, metavar="YYYY-MM-DD", help="The local day.")
@click.option("--homes", metavar="N|FILE", help="How many homes to draw, or a homes file.")
@houses_option
@heating_option
@seed_option
@timezone_option
@unit_option
@date_order_option
@click.option("--station", metavar="NAME", help="For weather from several places.")
@click.option("--paper-heaters", is_flag=True, help="Run the paper's 10,000 heaters instead.")
@click.option("--out", type=FILE, help="Also write the hours as a CSV.")
@click.option("--plot", type=FILE, help="Also draw them, as .png, .svg or .pdf.")
@json_option
def capacity(
    weather: Path | None,
    day: datetime | None,
    homes: str | None,
    houses: str | None,
    seed: int,
    timezone: str | None,
    unit: str | None,
    date_order: str | None,
    station: str | None,
    paper_heaters: bool,
    out: Path | None,
    plot: Path | None,
    as_json: bool,
    heating: bool = False,
) -> None:
    """Estimate how much regulation and shed a fleet can offer in each hour of a day.

    The stationary capacity can be held for ever, up or down. The step-and-hold capacity can be
    held for 19 minutes. A shed is the offer for a called event of so many hours, with four hours'
    notice. Drawn homes are two-node unless --houses says otherwise.
    """
    if plot and plot.suffix.lower() not in _PLOT_FORMATS:
        raise InputError(f"--plot {plot}: end the name with one of {', '.join(_PLOT_FORMATS)}.")
    sheds: dict[str, Floats] = {}
    if paper_heaters:
        if weather or day or homes or houses or heating:
            raise click.UsageError("--paper-heaters brings its own weather, day and homes.")
        loads, zone = heaters.paper_heaters(seed), heaters.ZONE
        outdoor_c, solar_w_m2 = heaters.OUTDOOR_C, np.zeros_like(heaters.OUTDOOR_C)
        time_s = heaters.START_S + 3600.0 * np.arange(len(outdoor_c))
    elif weather and day and homes:
        choices = Choices(
            note, station, parse_zone(timezone), unit, date_order, node_flag="--station"
        )
        zone, time_s, outdoor_c, solar_w_m2, forecast = _hourly_weather(weather, day, choices)
        note_the_season(outdoor_c, heating)
        loads = cluster_homes(fleet := choose_homes(homes, houses, "two-node", seed))
        offers_kw = np.array(
            offers_of(fleet, forecast, list(map(int, time_s)), heating), np.float64
        )
        sheds = {f"shed_{h}h_kw": kw for h, kw in zip(OFFERED_HOURS, offers_kw.T, strict=True)}
    else:
        raise click.UsageError("Give --weather, --day and --homes, or --paper-heaters.")

    if heating:
        hours = heating_capacities(fleet, outdoor_c, solar_w_m2)
    else:
        hours = [capacity_in(loads, *hour) for hour in zip(outdoor_c, solar_w_m2, strict=True)]
    columns = {"outdoor_c": outdoor_c} | dict(zip(Capacity._fields, np.array(hours).T, strict=True))
    least = {name: float(columns[name].min()) for name in Capacity._fields[1:]}
    columns |= sheds
    units, clusters = round(loads.count.sum()), len(loads.count)
    for path in filter(None, (out, plot)):
        path.parent.mkdir(parents=True, exist_ok=True)
    if out:
        with out.open("w", encoding="utf-8") as file:
            write_series(file, time_s, zone, columns)
    if plot:
        _draw(plot, time_s, zone, columns, units)
    starts = [datetime.fromtimestamp(at_s, zone) for at_s in time_s]
    rows = list(zip(starts, np.array([*columns.values()]).T.tolist(), strict=True))
    if as_json:
        listed = [{"time": at.isoformat(), **dict(zip(columns, r, strict=True))} for at, r in rows]
        print_json({"homes": units, "clusters": clusters, **least, "hours": listed})
        return
    click.echo(
        "hour "
        + "".join(f"{heading:>18}" for heading in _HEADINGS)
        + "".join(f"{f'shed {h} h':>10}" for h in OFFERED_HOURS if sheds)
    )
    for start, row in rows:
        cells = [f"{value:18,.1f}" for value in row[:4]] + [f"{kw:10,.0f}" for kw in row[4:]]
        click.echo(f"{start:%H:%M}" + "".join(cells))
    click.echo("least".ljust(41) + "".join(f"{value:18,.1f}" for value in least.values()))
    paper = f" The paper's step-and-hold figure is {heaters.PAPER_KW:,.0f} kW." * paper_heaters
    click.echo(f"Homes: {units:,}. Clusters: {clusters}.{paper}")


def _hourly_weather(
    path: Path, day: datetime, choices: Choices
) -> tuple[tzinfo, Floats, Floats, Floats, Weather]:
    """The day's zone; each hour's start, mean temperature and mean sun; and all the weather."""
    readings = read_weather(path, choices, range(day.year - 1, day.year + 2))
    zone = choices.zone or readings.outdoor_c.zone
    start_s, end_s = day_span(day.date(), 1, zone)
    weather, _ = weather_over(readings, start_s, end_s, zone, note)
    time_s = np.arange(start_s, end_s, 3600.0)
    within_s = time_s[:, None] + np.arange(PERIOD_S // 2, 3600, PERIOD_S)
    outdoor_c, solar_w_m2 = weather.outdoor_c.at(within_s), weather.solar_w_m2.at(within_s)
    return zone, time_s, outdoor_c.mean(axis=1), solar_w_m2.mean(axis=1), weather


def _draw(path: Path, time_s: Floats, zone: tzinfo, columns: dict[str, Floats], homes: int) -> None:
    edges_s = np.append(time_s, time_s[-1] + 3600)
    with charts.chart(4) as figure:
        axes = figure.subplots()
        for name, label, colour, filled in (
            ("baseline_kw", "baseline load", charts.GREY, False),
            ("step_and_hold_kw", "held for 19 minutes", charts.BLUE, True),
            ("stationary_kw", "held for ever", charts.ORANGE, True),
        ):
            style = {"label": label, "color": colour, "fill": filled}
            axes.stairs(columns[name], charts.days(edges_s), **style)  # type: ignore[arg-type]
        day = datetime.fromtimestamp(time_s[0], zone).date()
        axes.set_title(f"Regulation capacity of {homes:,} homes on {day}, kW")
        charts.clock_axis(axes, edges_s[0], edges_s[-1], zone)
        charts.legend_above(axes)
        figure.savefig(path)
