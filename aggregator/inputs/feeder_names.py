"""The column that names a feeder, in a list of homes, devices or members."""

import re
from collections.abc import Iterable
from unicodedata import normalize

from aggregator.inputs.tables.table import Columns, name_key
from aggregator.models.feeders import LONGEST_FEEDER_NAME

FEEDER_HEADING = "feeder(name|id|number|no)?"


def is_feeder_heading(heading: str) -> bool:
    return bool(re.fullmatch(FEEDER_HEADING, name_key(heading)))


def plain_name(text: str) -> str:
    """On one line. A spreadsheet may have made a number's name "7.0"."""
    words = "".join(each if each.isprintable() else " " for each in normalize("NFC", text)).split()
    return re.sub(r"^([0-9]+)\.0$", r"\1", " ".join(words))


def feeder_name(columns: Columns, row: int) -> str:
    """Empty if the row has none."""
    name = plain_name(columns.cells["feeder"][row]) if "feeder" in columns.cells else ""
    if len(name) > LONGEST_FEEDER_NAME:
        raise columns.error(row, f"a feeder's name has at most {LONGEST_FEEDER_NAME} characters.")
    return name


def one_spelling(names: Iterable[str], known: Iterable[str] = ()) -> list[str]:
    """Names that differ only in case are one feeder, spelt as it is known or as it first comes."""
    spellings = {name.casefold(): name for name in known}
    return [spellings.setdefault(name.casefold(), name) for name in names]
