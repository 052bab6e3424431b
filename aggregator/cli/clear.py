"""`thermoflock clear`: one auction, from a file of bids."""

from dataclasses import asdict
from pathlib import Path

import click

from aggregator.cli.inputs import FILE
from aggregator.cli.options import Number, supply_slope_option
from aggregator.cli.output import json_option, note, print_json
from aggregator.inputs.bids import read_bids
from aggregator.planning import auction


@click.command()
@click.argument("bids", type=FILE)
@click.option("--base-price", type=Number(), required=True, metavar="P", help="Per MWh.")
@click.option("--cap-kw", type=Number(0), required=True, metavar="KW", help="The feeder's.")
@click.option(
    "--other-kw", type=Number(), default=0, metavar="KW", help="Its load that does not bid."
)
@supply_slope_option
@json_option
def clear(
    bids: Path,
    base_price: float,
    cap_kw: float,
    other_kw: float,
    supply_slope: float | None,
    as_json: bool,
) -> None:
    """Clear bids, a CSV of price,kw, under a cap.

    A bid at or above the price is served. Where those at the price do not all fit, they share.
    """
    prices, kw = read_bids(bids, note)
    found = auction.clear(prices, kw, base_price, cap_kw - other_kw, supply_slope or 0)
    if as_json:
        print_json(asdict(found))
        return
    click.echo(
        f"{found.cleared_kw:,.10g} kW clear at {found.price:,.10g} per MWh: {found.outcome}."
    )
    if found.tie_share < 1:
        click.echo(f"Each bid at that price gets {found.tie_share:.1%} of what it asked for.")
