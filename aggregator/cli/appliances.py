"""`thermoflock appliances`: buy a day ahead for clusters of appliances, and schedule them."""

from pathlib import Path

import click
import numpy as np

from aggregator import charts
from aggregator.analysis.appliances.portfolio import MAX_APPLIANCES, compare, vehicles
from aggregator.analysis.appliances.scheduling import Served
from aggregator.analysis.appliances.settlement import Market
from aggregator.cli.answers import plot_option, plotted, print_table
from aggregator.cli.desk import planned_homes
from aggregator.cli.inputs import FILE, Inputs, input_options
from aggregator.cli.options import houses_option, seed_option
from aggregator.cli.output import json_option, note, print_json
from aggregator.errors import InputError
from aggregator.inputs.clusters import read_clusters
from aggregator.inputs.tables.writing import write_series
from aggregator.models.horizon import Horizon
from aggregator.models.series import Conditions

MAX_SAMPLED_DECISIONS = 300_000

_QUICK_DECISIONS = 50_000
_PAPER_VEHICLES = 40_000
_LABELS = {
    "cluster_mpc": "Clusters, model-predictive",
    "tank_mpc": "Tank, model-predictive",
    "cluster_edf": "Clusters, earliest deadline",
}


@click.command()
@input_options(required=True)
@click.option(
    "--vehicles",
    "count",
    type=click.IntRange(1, MAX_APPLIANCES),
    metavar="N",
    help="How many of the paper's vehicles. Default: 40,000.",
)
@click.option("--clusters", type=FILE, help="Your own appliances instead, as TOML.")
@click.option("--homes", metavar="N|FILE", help="Air conditioners to buy for as well.")
@houses_option
@click.option(
    "--samples",
    type=click.IntRange(1, 200),
    default=10,
    show_default=True,
    metavar="N",
    help="Days of arrivals over which the purchase is planned.",
)
@seed_option
@click.option("--out", type=FILE, help="Write the purchase here, as CSV time,power_kw.")
@plot_option
@json_option
def appliances(
    inputs: Inputs,
    count: int | None,
    clusters: Path | None,
    homes: str | None,
    houses: str | None,
    samples: int,
    seed: int,
    out: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Buy a day ahead for vehicles and other appliances, and simulate serving them."""
    if count and clusters:
        raise click.UsageError("Give --vehicles or --clusters, not both.")
    if houses and not homes:
        raise click.UsageError("--houses needs --homes.")
    portfolio = read_clusters(clusters) if clusters else vehicles(count or _PAPER_VEHICLES)
    day = inputs.conditions()
    if homes:
        portfolio = portfolio.with_homes(planned_homes(homes, houses, seed), day)
    horizon, market = portfolio.horizon(day), portfolio.market(day)
    widths = (max(cluster.width, cluster.as_tank().width) for cluster in portfolio.clusters)
    size = sum(widths) * len(horizon.time_s)
    if size * samples > MAX_SAMPLED_DECISIONS:
        raise InputError(
            f"{samples} samples of {size:,} decisions are over {MAX_SAMPLED_DECISIONS:,} in all. "
            "Give fewer --samples, or fewer clusters, levels or steps."
        )
    if size * samples > _QUICK_DECISIONS:
        note(f"planning {size * samples:,} decisions, which may take some minutes.")
    found = compare(portfolio, market, samples, seed)
    if out:
        hours = slice(None, None, portfolio.steps_per_hour)
        purchase = {"power_kw": found.runs["cluster_mpc"].purchase_kw[hours]}
        out.parent.mkdir(parents=True, exist_ok=True)
        with out.open("w", encoding="utf-8") as file:
            write_series(file, horizon.time_s[hours], day.zone, purchase)
    if plot:
        _draw(plot, day, horizon, found.runs)
    runs = {name: _figures(run, market) for name, run in found.runs.items()}
    if as_json:
        size_of = {"appliances": found.appliances, "clusters": len(portfolio.clusters)}
        print_json(size_of | {"solve_seconds": found.planning_seconds} | runs)
        return
    click.echo(
        f"{found.appliances:,} appliances{', and the homes,' if homes else ''} in "
        f"{len(portfolio.clusters)} clusters. The purchase took {found.planning_seconds:.1f} s.\n"
    )
    rows = [
        (
            _LABELS[name],
            day.money(run["cost"]),
            *(
                f"{run[key]:,.0f}"
                for key in ("purchase_kwh", "energy_kwh", "deviation_kwh", "late")
            ),
        )
        for name, run in runs.items()
    ]
    print_table(
        ("Model, scheduler", "Cost", "Bought kWh", "Used kWh", "Deviation kWh", "Late"), rows
    )


def _figures(run: Served, market: Market) -> dict[str, float]:
    return {
        "cost": market.cost(run.purchase_kw, run.load_kw),
        "purchase_kwh": market.energy_kwh(run.purchase_kw),
        "energy_kwh": market.energy_kwh(run.load_kw),
        "deviation_kwh": market.energy_kwh(np.abs(run.load_kw - run.purchase_kw)),
        "late": run.late,
    }


def _draw(path: Path, day: Conditions, horizon: Horizon, runs: dict[str, Served]) -> None:
    end_s = horizon.time_s[-1] + horizon.step_s
    edges = charts.days(np.r_[horizon.time_s, end_s])
    with plotted(path, 9) as figure:
        price, *panels = figure.subplots(4, sharex=True, height_ratios=(2, 3, 3, 3))
        price.stairs(horizon.price_per_mwh, edges, baseline=None, color=charts.INK)
        price.set_title("Price per MWh")
        for axes, (name, run) in zip(panels, runs.items(), strict=True):
            axes.stairs(run.purchase_kw, edges, fill=True, color="#c5dbef", label="Bought")
            axes.stairs(
                run.load_kw, edges, baseline=None, color=charts.ORANGE, lw=1.4, label="Used"
            )
            axes.set_title(f"{_LABELS[name]}, kW")
        charts.legend_above(panels[0])
        charts.clock_axis(panels[-1], day.start_s, end_s, day.zone)
