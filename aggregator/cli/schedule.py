"""`thermoflock schedule`: on and off times that meet the least-cost plan once a period."""

from pathlib import Path

import click
import numpy as np

from aggregator import charts
from aggregator.analysis.rooms import Rooms
from aggregator.analysis.schedules import (
    Followed,
    Schedule,
    binary_schedule,
    follow,
    relaxed_duties,
)
from aggregator.cli.answers import plot_option, plotted, print_table
from aggregator.cli.desk import day_by_minute, planned_homes
from aggregator.cli.inputs import FILE, Inputs, input_options
from aggregator.cli.options import Number, homes_option, houses_option, seed_option
from aggregator.cli.output import json_option, print_json
from aggregator.errors import InputError
from aggregator.inputs.tables.writing import write_rows
from aggregator.models.series import Conditions, Floats

MAX_HOMES = 5000


@click.command()
@input_options(required=True)
@homes_option
@houses_option
@seed_option
@click.option(
    "--period-s",
    type=click.IntRange(60, 7200),
    default=600,
    show_default=True,
    metavar="S",
    help="The minimum switching period: a unit runs once in each.",
)
@click.option("--energy-kwh", type=Number(), metavar="E", help="The relaxed plan's budget.")
@click.option("--out", type=FILE, help="Write each run here, as CSV home,time,seconds.")
@plot_option
@json_option
def schedule(
    inputs: Inputs,
    homes: str,
    houses: str | None,
    seed: int,
    period_s: int,
    energy_kwh: float | None,
    out: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Turn the least-cost plan into on and off times for each home."""
    day, horizon = day_by_minute(inputs)
    fleet = planned_homes(homes, houses, seed)
    if len(fleet) > MAX_HOMES:
        raise InputError(f"{len(fleet):,} homes are too many. Schedule at most {MAX_HOMES:,}.")
    rooms, duties = Rooms(fleet, horizon), relaxed_duties(fleet, horizon, energy_kwh)
    binary = binary_schedule(rooms, duties, period_s)
    followed, relaxed_kw = follow(rooms, binary), duties @ fleet.rated_kw
    runs = [binary.runs(home) for home in range(len(fleet))]
    day_s = day.end_s - day.start_s
    # A run that the day's start or end cuts off is longer than it looks.
    on_s = np.concatenate([(off - on)[(on > 0) & (off < day_s)] for on, off in runs])
    off_s = np.concatenate([on[1:] - off[:-1] for on, off in runs])
    found = {
        "cost": horizon.cost(followed.power_kw),
        "relaxed_cost": horizon.cost(relaxed_kw),
        "energy_kwh": horizon.energy_kwh(followed.power_kw),
        "relaxed_energy_kwh": horizon.energy_kwh(relaxed_kw),
        "worst_mismatch_c": followed.worst_mismatch_c,
        "worst_excursion_c": followed.worst_excursion_c,
        "starts_per_hour": sum(len(on) for on, _ in runs) / len(fleet) / (day_s / 3600),
    }
    shortest = {
        name: float(seconds.min()) if len(seconds) else None
        for name, seconds in (("shortest_on_s", on_s), ("shortest_off_s", off_s))
    }
    if out:
        _write(out, day, runs)
    if plot:
        _draw(plot, day, rooms, binary, followed, relaxed_kw)
    if as_json:
        print_json(found | shortest)
        return
    run, rest = ("none" if s is None else f"{s:.3g}" for s in shortest.values())
    rows = [
        ("Cost", day.money(found["cost"]), day.money(found["relaxed_cost"])),
        ("Energy, kWh", f"{found['energy_kwh']:,.1f}", f"{found['relaxed_energy_kwh']:,.1f}"),
        ("Worst mismatch at a period's end, °C", f"{followed.worst_mismatch_c:.1e}", ""),
        ("Furthest outside a band, °C", f"{followed.worst_excursion_c:.3f}", ""),
        ("Starts an hour", f"{found['starts_per_hour']:.1f}", ""),
        ("Shortest run, s", run, ""),
        ("Shortest rest, s", rest, ""),
    ]
    print_table(("", "On and off", "Relaxed"), rows)


def _write(path: Path, day: Conditions, runs: list[tuple[Floats, Floats]]) -> None:
    rows = (
        (home, day.local(day.start_s + on).isoformat(timespec="microseconds"), off - on)
        for home, (on_s, off_s) in enumerate(runs, 1)
        for on, off in zip(on_s.tolist(), off_s.tolist(), strict=True)
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8") as file:
        write_rows(file, ("home", "time", "seconds"), rows)


def _draw(
    path: Path,
    day: Conditions,
    rooms: Rooms,
    binary: Schedule,
    followed: Followed,
    relaxed_kw: Floats,
) -> None:
    minutes = charts.days(rooms.horizon.time_s)
    with plotted(path, 6.5) as figure:
        power, room = figure.subplots(2, sharex=True)
        power.plot(minutes, followed.power_kw, color=charts.ORANGE, lw=0.6, label="On and off")
        power.plot(minutes, relaxed_kw, color=charts.BLUE, label="Relaxed")
        power.set_title("The fleet's power by the minute, kW")
        room.axhspan(rooms.low_c[0], rooms.high_c[0], color=charts.GREEN, alpha=0.1, label="Band")
        time_s, indoor_c = followed.first_home.T
        times = charts.days(day.start_s + time_s)
        room.plot(times, indoor_c, color=charts.ORANGE, lw=0.9, label="On and off")
        ends, ends_c = charts.days(day.start_s + binary.edges_s[1:]), binary.relaxed_c[:, 0]
        room.plot(ends, ends_c, ".", color=charts.BLUE, ms=3, label="Relaxed, at periods' ends")
        room.set_title("The first home, °C")
        charts.clock_axis(room, day.start_s, day.end_s, day.zone)
        for axes in (power, room):
            charts.legend_above(axes)
