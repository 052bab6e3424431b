"""What a user may say about one file, to settle what the file leaves open."""

from dataclasses import dataclass
from datetime import date, tzinfo

from aggregator.inputs.tables.table import Note

DATE_ORDERS = ("dmy", "mdy")
TEMPERATURE_UNITS = ("C", "F")


@dataclass(frozen=True)
class Choices:
    note: Note
    node: str | None = None
    zone: tzinfo | None = None
    unit: str | None = None
    date_order: str | None = None
    day: date | None = None
    """Picks the column where a file has one for each day."""
    # A message names the flag that settles it, and a weather file has flags of its own.
    node_flag: str = "--node"
    zone_flag: str = "--timezone"
