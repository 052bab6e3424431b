"""One pass over a table, which leaves each reading as numbers in a temporary file.

Meters, times and flags recur, so each distinct one gets a code, and is parsed only once.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO

import numpy as np
import polars as pl
from numpy.typing import NDArray

from aggregator.inputs.meters.files import Batches
from aggregator.inputs.meters.layouts import MeterLayout, unit_said
from aggregator.inputs.tables.numbers import read_numbers
from aggregator.inputs.tables.parquet import spelled
from aggregator.inputs.tables.table import Columns, Table
from aggregator.models.series import Floats

MAX_CELLS = 400_000_000
"""Meters times intervals."""

Codes = NDArray[np.int32]

_KEYS = {
    "channel": ("meter", "direction", "kind", "unit"),
    "time": ("stamp", "clock", "end", "zone", "repeated"),
    "flags": ("quality", "estimated", "notes", "revised"),
}


@dataclass(frozen=True)
class Spool:
    """Where a table's batches lie in the temporary file."""

    file: IO[bytes]
    start: int
    batches: int

    def __iter__(self) -> Iterator[tuple[Codes, Codes, Codes, NDArray[np.float32]]]:
        """For each reading: the codes of its channel, time and flags, and its value."""
        self.file.seek(self.start)
        for _ in range(self.batches):
            channel, time, flags, value = (np.load(self.file) for _ in range(4))
            yield channel, time, np.broadcast_to(flags, len(value)), value


@dataclass(frozen=True)
class Coded:
    """The distinct cells, in the order of their codes."""

    channels: Columns
    times: Columns
    flags: Columns
    filled: Floats
    """How many values each time has."""
    nonzero: Floats
    spool: Spool


class _Distinct:
    """Numbers the combinations of some columns' cells as they first appear."""

    def __init__(self, table: Table, layout: MeterLayout, roles: tuple[str, ...]) -> None:
        self._table = table
        self._keys = {role: str(layout.roles[role]) for role in roles if role in layout.roles}
        self._seen = pl.DataFrame()

    def __len__(self) -> int:
        return len(self._seen)

    def codes(self, batch: pl.DataFrame) -> Codes:
        keys = list(self._keys.values())
        if self._seen.is_empty():
            self._seen = batch.select("line", *keys).head(1).rechunk()
        if not keys:
            return np.zeros(len(batch), np.int32)
        codes = self._look_up(batch, keys)
        if codes.has_nulls():
            new = batch.select("line", *keys).filter(codes.is_null())
            new = new.unique(keys, keep="first", maintain_order=True)
            # A copy, since a view of its text would keep the whole batch in memory.
            new = pl.DataFrame(new.to_dict(as_series=False), new.schema)
            self._seen = pl.concat([self._seen, new], rechunk=True)
            codes = self._look_up(batch, keys)
        return codes.to_numpy().astype(np.int32)

    def _look_up(self, batch: pl.DataFrame, keys: list[str]) -> pl.Series:
        known = self._seen.select(keys).with_row_index("code")
        found = batch.select(keys).join(
            known, keys, "left", nulls_equal=True, maintain_order="left"
        )
        return found["code"]

    def columns(self, headed: list[dict[str, str]]) -> Columns:
        """Each combination, once for each of the cells that the headings stand for."""
        columns = _columns(self._table, self._seen, self._keys)
        cells = {role: [c for c in each for _ in headed] for role, each in columns.cells.items()}
        for role in {role for each in headed for role in each}:
            own = cells.get(role) or [""] * (len(columns) * len(headed))
            cells[role] = [headed[at % len(headed)].get(role, c) for at, c in enumerate(own)]
        lines = [line for line in columns.lines for _ in headed]
        return replace(columns, cells=cells, lines=lines)


def code_table(table: Table, layout: MeterLayout, batches: Batches, file: IO[bytes]) -> Coded:
    channels, times, flags = (_Distinct(table, layout, roles) for roles in _KEYS.values())
    width, start, count = len(layout.values), file.tell(), 0
    across = np.arange(width, dtype=np.int32)
    counts = np.zeros((2, 0))
    for batch in batches:
        channel, time, flag = (each.codes(batch).repeat(width) for each in (channels, times, flags))
        if len(channels) * len(times) * width > MAX_CELLS:
            raise table.error(
                f"meters times intervals come to over {MAX_CELLS:,}. Export fewer days or meters.",
                batch["line"][-1],
            )
        spread = time if layout.is_daily else channel
        spread[:] = spread * width + np.tile(across, len(batch))
        value = _values(table, layout, batch)
        size = len(times) * (width if layout.is_daily else 1)
        counts = np.pad(counts, ((0, 0), (0, size - counts.shape[1])))
        counts += [np.bincount(time, which, size) for which in (~np.isnan(value), abs(value) > 0)]
        for array in channel, time, flag if flag.any() else flag[:1], value:
            np.save(file, array)
        count += 1
    if not counts.any():
        raise table.error("there are no readings under the header. Export the file again.")
    headed = [{"heading": table.header[at]} | cells for at, cells in layout.values.items()]
    return Coded(
        channels.columns([{"heading": headed[0]["heading"]}] if layout.is_daily else headed),
        times.columns(list(layout.values.values()) if layout.is_daily else [{}]),
        flags.columns([{}]),
        counts[0],
        counts[1],
        Spool(file, start, count),
    )


def _values(table: Table, layout: MeterLayout, batch: pl.DataFrame) -> NDArray[np.float32]:
    """Row by row. Unless all are plain numbers, the common parser reads each spelling once."""
    block = batch.select(map(str, layout.values))
    kind = pl.Float64 if all(each.is_numeric() for each in block.dtypes) else pl.String
    cells = pl.concat([column.cast(kind) for column in block])
    values = cells.cast(pl.Float64, strict=False)
    if kind == pl.String and (values.is_null() & (cells != "")).any():
        first = cells.arg_unique()
        distinct = pl.DataFrame({"line": batch["line"][first % len(batch)], "value": cells[first]})
        columns = replace(_columns(table, distinct, {}), headings={"value": ""})
        columns.cells["value"] = spelled(distinct["value"])
        units = {unit_said(table.header[at]) for at in layout.values}
        unit = "" if len(units) > 1 else units.pop()
        numbers = read_numbers(columns, "value", units=unit, missing=r"nan|#n/a|\?").values
        values = cells.replace_strict(distinct["value"], numbers, return_dtype=pl.Float64)
    return values.cast(pl.Float32).to_numpy().reshape(block.width, -1).T.ravel()


def _columns(table: Table, frame: pl.DataFrame, keys: dict[str, str]) -> Columns:
    columns = Columns()
    columns.extend(table, {role: int(key) for role, key in keys.items()}, ())
    columns.cells = {role: spelled(frame[key]) for role, key in keys.items()}
    columns.lines = frame["line"].to_list()
    return columns
