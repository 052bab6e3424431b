"""`thermoflock contract`: what a home costs to serve, against its tolerance."""

from pathlib import Path

import click
import numpy as np

from aggregator import charts
from aggregator.analysis.contracts import marginal_costs, price_chart
from aggregator.cli.answers import plot_option, plotted, print_table
from aggregator.cli.desk import day_by_minute, planned_homes
from aggregator.cli.inputs import Inputs, input_options
from aggregator.cli.options import homes_option, houses_option, seed_option
from aggregator.cli.output import json_option, print_json

_MOST_POINTS = 2000


@click.command()
@input_options(required=True)
@homes_option
@houses_option
@seed_option
@plot_option
@json_option
def contract(
    inputs: Inputs, homes: str, houses: str | None, seed: int, plot: Path | None, as_json: bool
) -> None:
    """Price a day's cooling against the width of a home's comfort band."""
    day, horizon = day_by_minute(inputs)
    fleet = planned_homes(homes, houses, seed)
    chart = price_chart(fleet, horizon)
    if plot:
        shown = fleet.take(np.arange(min(len(fleet), _MOST_POINTS)))
        with plotted(plot, 5) as figure:
            axes = figure.subplots()
            costs = marginal_costs(shown, horizon)
            axes.plot(shown.tolerance_c, costs, ".", color=charts.GREY, label="Each home as it is")
            axes.plot(chart.tolerance_c, chart.cost, "o", color=charts.BLUE, label="The mean home")
            axes.plot(chart.tolerance_c, chart.fitted, color=charts.ORANGE, label="Fitted line")
            axes.set_title(f"Cost of serving a home for the day, {day.currency}".rstrip(", "))
            axes.set_xlabel("Tolerance, ± °C")
            charts.legend_above(axes)
    rows = np.stack([chart.tolerance_c, chart.cost, chart.fitted], axis=1).tolist()
    if as_json:
        line = {"slope_per_c": chart.slope_per_c, "intercept": chart.intercept}
        print_json(line | {"tolerances": [{"tolerance_c": t, "cost": c} for t, c, _ in rows]})
        return
    print_table(
        ("Tolerance", "Cost a home", "Fitted"),
        [(f"±{width_c:.2f} °C", day.money(cost), day.money(fit)) for width_c, cost, fit in rows],
    )
    click.echo(
        f"\nFitted line: {day.money(chart.intercept)} for the day, less "
        f"{day.money(-chart.slope_per_c)} for each °C of tolerance."
    )
