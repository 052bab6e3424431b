"""Which feeder each cohort is on, as the store keeps it."""

import json
from collections.abc import Collection, Mapping
from typing import NamedTuple

from aggregator.errors import InputError
from aggregator.inputs.feeder_names import one_spelling, plain_name
from aggregator.inputs.tables.table import listing, quote
from aggregator.models.feeders import MOST_FEEDERS, natural_order
from aggregator.storage.key_values import write_value
from aggregator.storage.store import Store, read_value
from aggregator.storage.transaction import Transaction

_KEY = "feeders 1"


class Assignment(NamedTuple):
    feeder_of: Mapping[int, str] = {}
    """By cohort."""
    neighbours: Mapping[str, str] = {}
    """To which a feeder is joined while it is too small, where an operator has said."""

    @property
    def names(self) -> list[str]:
        return sorted(set(self.feeder_of.values()), key=natural_order)


def read_assignment(source: Store | Transaction) -> Assignment:
    if isinstance(source, Store):
        kept = read_value(source, _KEY)
    else:
        row = source.execute("SELECT value FROM state WHERE key = ?", (_KEY,)).fetchone()
        kept = row and json.loads(row[0])
    if not kept:
        return Assignment()
    feeder_of = {int(cohort): name for cohort, name in kept["feeder_of"].items()}
    return Assignment(feeder_of, kept["neighbours"])


def write_assignment(database: Transaction, assignment: Assignment) -> None:
    if len(assignment.names) > MOST_FEEDERS:
        raise InputError(f"a fleet has at most {MOST_FEEDERS:,} feeders. Give them by substation.")
    if assignment != read_assignment(database):
        write_value(database, _KEY, assignment._asdict())


def known_feeder(text: str, names: Collection[str], key: str = "feeder") -> str:
    """The name as it is known, whatever its case."""
    (name,) = one_spelling([plain_name(text)], names)
    if name and name in names:
        return name
    known = f"There are {listing(names)}." if any(names) else "The fleet has no feeders."
    raise InputError(f"{key}: there is no feeder {quote(text)}. {known}")
