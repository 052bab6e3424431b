"""`thermoflock bench`: measure speed and memory on this machine."""

from importlib import import_module

import click

from aggregator.cli.output import json_option, note, print_json
from aggregator.errors import RunError

BENCHMARKS = (
    "planner",
    "simulator",
    "release",
    "fleet",
    "aggregator",
    "feeders",
    "devices",
    "learner",
    "firmware",
    "price_policy",
    "appliances",
    "settlement",
)


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(BENCHMARKS))
@click.option("--quick", is_flag=True, help="Small sizes, to see that it runs.")
@json_option
def bench(names: tuple[str, ...], quick: bool, as_json: bool) -> None:
    """Measure speed and memory. With no names, all the benchmarks run, for some minutes."""
    results = {}
    for name in names or BENCHMARKS:
        note(f"measuring {name}")
        try:
            results[name] = import_module(f"hil.benchmarks.{name}").measure(quick)
        except RunError as error:
            if names or name != "release":
                raise
            note(f"left out: {error}")
            continue
        if not as_json:
            click.echo(name)
            for figure, value in results[name].items():
                shown = f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"
                click.echo(f"  {figure.replace('_', ' '):<48}{shown:>10}")
    if as_json:
        print_json(results)
