"""From a file to its tables, and their cells in batches, so that memory does not grow with it.

A batch has the column `line`, and one for each of the table's, named by its position.
"""

import gzip
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import polars as pl

from aggregator.errors import InputError
from aggregator.inputs.meters.green_button import green_button_rows
from aggregator.inputs.meters.layouts import EXPECTED, MeterLayout, find_layout, rank_header
from aggregator.inputs.tables.parquet import refusing_damage, scan
from aggregator.inputs.tables.sheets import (
    MAX_LINE_CHARACTERS,
    Decoding,
    Sheet,
    parquet_sheet,
    read_sheets,
    text_sheet,
)
from aggregator.inputs.tables.table import Note, Table, find_tables, listing

LARGE_BYTES = 2**18
"""A CSV file of this size is split into cells by Polars."""
BLOCK_BYTES = 2**23
BATCH_CELLS = 2**20

Batches = Iterator[pl.DataFrame]
Found = Iterator[tuple[Table, MeterLayout, Batches]]

_SUFFIXES = {".csv", ".tsv", ".txt", ".gz", ".zip", ".xlsx", ".xml", ".parquet", ".pq"}


def files_in(paths: Sequence[Path], note: Note) -> Iterator[Path]:
    for path in paths:
        if not path.is_dir():
            yield path
            continue
        files = sorted(each for each in path.rglob("[!._~]*") if each.is_file())
        if not (tables := [each for each in files if each.suffix.lower() in _SUFFIXES]):
            raise InputError(
                f"{path}: the folder has no CSV, xlsx, XML or Parquet. Check the path."
            )
        if others := [each.name for each in files if each.suffix.lower() not in _SUFFIXES]:
            note(f"{path}: did not read {listing(others, 5)}.")
        yield from tables


def tables_in(path: Path, note: Note) -> Found:
    """Read a table's batches before asking for the next."""
    with refusing_damage(str(path)):
        start = b""
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(4)
        if start == b"PAR1":
            yield from _parquet(path, note)
            return
        if start and not start.startswith(b"PK") and path.stat().st_size >= LARGE_BYTES:
            with gzip.open(path) if start.startswith(b"\x1f\x8b") else path.open("rb") as file:
                top = file.read(2 * MAX_LINE_CHARACTERS)
                if b"\n" in top and b"\0" not in top and b"<" not in top[:8]:
                    table, layout = next(
                        _tables(path, [text_sheet(str(path), io.BytesIO(top))], note)
                    )
                    file.seek(0)
                    yield table, layout, _blocks(file, table, layout, note)
                    return
    for table, layout in _tables(
        path, read_sheets(path, Decoding(green_button_rows, (), note)), note
    ):
        yield table, layout, _rows(table, note)


def _tables(path: Path, sheets: Iterable[Sheet], note: Note) -> Iterator[tuple[Table, MeterLayout]]:
    for table in find_tables(path, sheets, rank_header, EXPECTED, note):
        if layout := find_layout(table.header, table.first_row):
            yield table, layout


def _rows(table: Table, note: Note) -> Batches:
    """By the common reader, which knows totals, remarks and repeated headers."""
    width = len(table.header)
    rows = table.rows(note, is_text=lambda cells: not any(map(str.isdigit, "".join(cells))))
    while batch := list(islice(rows, BATCH_CELLS // 4 // width + 1)):
        lines, cells = zip(*batch, strict=True)
        columns = dict(zip(map(str, range(width)), zip(*cells, strict=False), strict=False))
        yield pl.DataFrame({"line": pl.Series(lines, dtype=pl.UInt32), **columns})


def _blocks(file: io.BufferedIOBase, table: Table, layout: MeterLayout, note: Note) -> Batches:
    """By Polars, but for a block in which any line is not a plain row."""
    # A row may end with a separator, and so have one more cell, which is empty.
    schema = dict.fromkeys([*map(str, range(len(table.header))), "more"], pl.String)
    has_time = pl.col(str(layout.roles["stamp"])).str.contains("[0-9]").all(ignore_nulls=False)
    fits = pl.col("more").is_null().all()
    line = table.first_line
    with refusing_damage(table.sheet.place):
        for _ in range(line - 1):
            file.readline()
        while block := file.read(BLOCK_BYTES) + file.readline(MAX_LINE_CHARACTERS):
            count = block.count(b"\n") + (not block.endswith(b"\n"))
            try:
                batch = pl.read_csv(
                    block,
                    has_header=False,
                    separator=table.separator,
                    schema=schema,
                    missing_columns="insert",
                )
                is_plain = len(batch) == count and batch.select(has_time & fits).item()
            except pl.exceptions.PolarsError:
                is_plain = False
            if is_plain:
                yield batch.with_row_index("line", line)
            else:
                yield from _rows(_part_of(table, block, line), note)
            line += count


def _part_of(table: Table, block: bytes, first_line: int) -> Table:
    rows = text_sheet(f"{table.sheet.place} from line {first_line}", io.BytesIO(block)).rows(
        table.separator
    )
    numbered = ((first_line + line - 1, cells) for line, cells in rows)
    return replace(table, sheet=replace(table.sheet, rows=lambda separator: numbered))


def _parquet(path: Path, note: Note) -> Found:
    def batches(width: int) -> Batches:
        with refusing_damage(str(path)):
            numbered = scan(path).select(pl.nth(at).alias(str(at)) for at in range(width))
            yield from numbered.with_row_index("line", 1).collect_batches(
                chunk_size=BATCH_CELLS // width + 1
            )

    for table, layout in _tables(path, [parquet_sheet(path)], note):
        yield table, layout, batches(len(table.header))
