"""`thermoflock threshold`: the threshold-price policy, and its true cost beside the optimum."""

from pathlib import Path

import click
import numpy as np

from aggregator import charts
from aggregator.analysis.rooms import Rooms
from aggregator.analysis.threshold import ThresholdPolicy, skorokhod_map, threshold_policy
from aggregator.cli.answers import plot_option, plotted, print_table
from aggregator.cli.desk import day_by_minute, planned_homes
from aggregator.cli.inputs import Inputs, input_options
from aggregator.cli.options import Number, homes_option, houses_option, seed_option
from aggregator.cli.output import json_option, print_json
from aggregator.models.series import Conditions, Floats
from aggregator.planning.least_cost import least_cost

_LABELS = {
    "claimed": "Policy, as the paper counts it",
    "true": "Policy, with the duty that sliding takes",
    "optimum": "Optimum for the budget",
}


@click.command()
@input_options(required=True)
@homes_option
@houses_option
@seed_option
@click.option("--energy-kwh", type=Number(), metavar="E", help="Default: what the optimum uses.")
@plot_option
@json_option
def threshold(
    inputs: Inputs,
    homes: str,
    houses: str | None,
    seed: int,
    energy_kwh: float | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Cost the policy of cooling whenever the price is under a threshold."""
    day, horizon = day_by_minute(inputs)
    fleet = planned_homes(homes, houses, seed)
    optimum_kw = least_cost(fleet, horizon, energy_kwh)
    policy = threshold_policy(fleet, horizon, horizon.energy_kwh(optimum_kw))
    plans = {"claimed": policy.claimed_kw, "true": policy.true_kw, "optimum": optimum_kw}
    found = {
        name: {"cost": horizon.cost(power_kw), "energy_kwh": horizon.energy_kwh(power_kw)}
        for name, power_kw in plans.items()
    }
    if plot:
        _draw(plot, day, Rooms(fleet, horizon), policy, optimum_kw)
    if as_json:
        print_json({"threshold_price": policy.price_per_mwh, **found})
        return
    click.echo(f"Threshold: {day.money(policy.price_per_mwh)} per MWh\n")
    rows = [(_LABELS[n], day.money(f["cost"]), f"{f['energy_kwh']:,.1f}") for n, f in found.items()]
    print_table(("", "Cost", "kWh"), rows)


def _draw(
    path: Path, day: Conditions, rooms: Rooms, policy: ThresholdPolicy, optimum_kw: Floats
) -> None:
    horizon, band_c = rooms.horizon, (rooms.low_c[policy.shown], rooms.high_c[policy.shown])
    edges = charts.days(np.r_[horizon.time_s, day.end_s])
    with plotted(path, 8) as figure:
        price, power, room = figure.subplots(3, sharex=True)
        price.stairs(horizon.price_per_mwh, edges, baseline=None, color=charts.INK, label="Price")
        price.axhline(policy.price_per_mwh, color=charts.ORANGE, ls="--", label="Threshold")
        price.set_title("Price per MWh")
        power.stairs(policy.claimed_kw, edges, fill=True, color="#dde2e7", label="As counted")
        power.plot(edges[:-1], policy.true_kw, color=charts.ORANGE, label="True")
        power.plot(edges[:-1], optimum_kw, color=charts.BLUE, label="Optimum")
        power.set_title("The fleet's power, kW")
        room.axhspan(*band_c, color=charts.GREEN, alpha=0.1, label="Band")
        room.plot(edges, policy.free_c, color=charts.GREY, label="Without a band")
        mapped_c = skorokhod_map(policy.free_c, *band_c)
        room.plot(edges, mapped_c, color=charts.PURPLE, ls="--", label="Its Skorokhod map")
        room.plot(edges, policy.true_c, color=charts.ORANGE, label="True")
        room.set_title("The home with the widest band, °C")
        charts.clock_axis(room, day.start_s, day.end_s, day.zone)
        for axes in (price, power, room):
            charts.legend_above(axes)
