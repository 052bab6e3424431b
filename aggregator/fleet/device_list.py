"""The list of enrolled devices, as an operator searches it. It has nothing of a home's state."""

import json
from collections.abc import Collection, Iterable, Iterator, Mapping
from datetime import datetime, tzinfo
from typing import Any, Literal, NamedTuple, get_args

from aggregator.errors import InputError
from aggregator.fleet.device_search import matching_devices
from aggregator.inputs.tables.table import fold
from aggregator.storage.audit_trail import note_command
from aggregator.storage.basis import basis_of
from aggregator.storage.key_values import write_value
from aggregator.storage.store import Store, read_value
from aggregator.storage.transaction import Transaction
from aggregator.tally.attendance import HOUR_S, Sighting

State = Literal["reporting", "silent", "never-seen"]
STATES: tuple[State, ...] = get_args(State)
_SILENT_S = 2 * HOUR_S
"""From the start of the hour in which a device was last heard, so it has missed a whole hour."""
_COLUMNS = "device columns"
_STATE = (
    "CASE WHEN seen_s IS NULL THEN 'never-seen' WHEN seen_s > ? THEN 'reporting' ELSE 'silent' END"
)


class Device(NamedTuple):
    device: int
    name: str
    cohort: int
    state: State
    seen_s: int | None
    """The start of the last hour in which it was heard."""
    firmware: str | None
    details: dict[str, str]
    """The operator's own columns."""

    @property
    def basis(self) -> str:
        """Of what an operator goes by in revoking it."""
        return basis_of(self.device, self.state, self.details)

    def fields(self, zone: tzinfo) -> dict[str, Any]:
        seen = self.seen_s and datetime.fromtimestamp(self.seen_s, zone).isoformat()
        return {
            "last_seen" if key == "seen_s" else key: seen if key == "seen_s" else value
            for key, value in self._asdict().items()
        }


class Search(NamedTuple):
    text: str = ""
    """See `matching_devices`."""
    cohort: int | None = None
    state: str | None = None
    device: int | None = None
    among: Collection[int] | None = None
    """If given, only devices with these numbers."""


class DeviceList:
    def __init__(self, store: Store, now_s: float) -> None:
        self._store, self._reporting_s = store, now_s - _SILENT_S

    def columns(self) -> list[str]:
        """The operator's own, in the order in which they first came."""
        return list(read_value(self._store, _COLUMNS) or ())

    def name_of(self, device: int) -> str | None:
        """Also of one that is revoked."""
        with self._store.reading() as database:
            row = database.execute("SELECT name FROM devices WHERE device = ?", (device,))
            return next((name for (name,) in row), None)

    def resolve(self, search: Search) -> Search:
        """The same search with its text looked up, so that it is quick to use several times."""
        if not search.text.strip():
            return search
        found = matching_devices(self._store, search.text)
        among = found if search.among is None else set(found).intersection(search.among)
        return search._replace(text="", among=among)

    def counts(self, search: Search) -> dict[str, int]:
        """How many are found in each state."""
        query = f"SELECT {_STATE}, count(*) FROM devices WHERE {{}} GROUP BY 1"
        return dict.fromkeys(STATES, 0) | dict(self._select(query, search._replace(state=None)))

    def find(self, search: Search, limit: int = -1, offset: int = 0) -> list[Device]:
        """In order of name."""
        query = (
            f"SELECT device, name, cohort, {_STATE}, seen_s, firmware, details FROM devices"
            f" WHERE {{}} ORDER BY name LIMIT {int(limit)} OFFSET {int(offset)}"
        )
        return [
            Device._make([*row[:-1], json.loads(row[-1])]) for row in self._select(query, search)
        ]

    def table(self, search: Search, zone: tzinfo) -> tuple[list[str], Iterator[list[object]]]:
        """A header and rows, for a spreadsheet."""
        own, fixed = self.columns(), ["device", "name", "cohort", "state", "last_seen", "firmware"]
        found = (device.fields(zone) for device in self.find(search))
        rows = ([*map(each.get, fixed), *map(each["details"].get, own)] for each in found)
        return [*fixed, *own], rows

    def _select(self, query: str, search: Search) -> list[Any]:
        if search.state and search.state not in STATES:
            raise InputError(f"state: give one of {', '.join(STATES)}.")
        tests, search = ["revoked_s IS NULL"], self.resolve(search)
        values: list[object] = [self._reporting_s]
        if search.among is not None:
            tests.append("device IN (SELECT value FROM json_each(?))")
            values.append(json.dumps(list(search.among)))
        for column, value in ("cohort", search.cohort), ("device", search.device):
            if value is not None:
                tests.append(f"{column} = ?")
                values.append(value)
        if search.state:
            tests.append(f"{_STATE} = ?")
            values += [self._reporting_s, search.state]
        with self._store.reading() as database:
            return database.execute(query.format(" AND ".join(tests)), values).fetchall()


def set_details(database: Transaction, details: Mapping[str, Mapping[str, str]]) -> None:
    """Replace the operator's own columns of these devices, by their names."""
    row = database.execute("SELECT value FROM state WHERE key = ?", (_COLUMNS,)).fetchone()
    known = json.loads(row[0]) if row else []
    columns = list(dict.fromkeys([*known, *(key for own in details.values() for key in own)]))
    if columns != known:
        write_value(database, _COLUMNS, columns)
    database.executemany(
        "UPDATE devices SET details = ?, words = ? WHERE name = ? AND revoked_s IS NULL",
        [
            (
                json.dumps({k: v for k, v in own.items() if v}),
                fold(" ".join([name, *own.values()])),
                name,
            )
            for name, own in details.items()
        ],
    )


def update_details(store: Store, details: Mapping[str, Mapping[str, str]]) -> None:
    """For all of these devices or none. Columns that are not given stay as they are."""
    with store.writing() as database:
        known = dict(database.execute("SELECT name, details FROM devices WHERE revoked_s IS NULL"))
        if strangers := [name for name in details if name not in known]:
            raise InputError(f"{strangers[0]!r} is not enrolled. Enrol it, or delete its row.")
        set_details(
            database, {name: json.loads(known[name]) | {**own} for name, own in details.items()}
        )
        note_command(database, f"updated the details of {len(details):,} devices")


def save_sightings(store: Store, sightings: Iterable[Sighting]) -> None:
    """Outside the log of changes, which would otherwise show when each home was online."""
    with store.writing_unlogged() as database:
        database.executemany(
            "UPDATE devices SET seen_s = ?, firmware = coalesce(?, firmware) WHERE device = ?",
            [(each.seen_s, each.firmware, each.device) for each in sightings],
        )
