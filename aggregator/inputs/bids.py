"""A bids file: a price per MWh and a quantity in kW on each row."""

from pathlib import Path

from aggregator.inputs.isolation import isolated
from aggregator.inputs.price_units import per_mwh_factor
from aggregator.inputs.prices import MAX_PRICE_PER_MWH
from aggregator.inputs.tables.numbers import PRICE_UNIT, read_filled
from aggregator.inputs.tables.records import read_records
from aggregator.inputs.tables.table import Note, fold
from aggregator.models.series import Floats

MAX_BID_KW = 1e9

_COLUMNS = {"price": "(bid)?price((per)?[mk]wh)?", "kw": "(quantity|power|bid)?kw"}


@isolated
def read_bids(path: Path, note: Note | None = None) -> tuple[Floats, Floats]:
    """The prices and the kW, in the file's order."""
    columns = read_records(path, _COLUMNS, {}, note)
    price = read_filled(columns, "price", -MAX_PRICE_PER_MWH, MAX_PRICE_PER_MWH, PRICE_UNIT)
    factor = per_mwh_factor(f"{price.unit} {fold(columns.headings['price'])}")
    return price.values * factor, read_filled(columns, "kw", 0, MAX_BID_KW, "kw").values
