"""A Parquet file's cells as a CSV file would have them."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl
import polars.selectors as cs

from aggregator.errors import InputError

_BATCH_CELLS = 2**18


def scan(path: Path) -> pl.LazyFrame:
    return pl.scan_parquet(path.absolute(), glob=False).drop(cs.nested(), cs.duration())


def parquet_rows(path: Path, most: int | None = None) -> Iterator[tuple[int, list[str]]]:
    """The header, as row 0, and then the rows."""
    with refusing_damage(str(path)):
        table = scan(path)
        names, first = table.collect_schema().names(), 1
        yield 0, names
        if most:
            batches = iter([table.head(most).collect()])
        else:
            batches = table.collect_batches(chunk_size=_BATCH_CELLS // (len(names) + 1) + 1)
        for batch in batches:
            yield from enumerate(map(list, zip(*map(spelled, batch), strict=True)), first)
            first += len(batch)


def spelled(cells: pl.Series) -> list[str]:
    if isinstance(cells.dtype, pl.Datetime):
        cells = cells.dt.to_string("%FT%T%.f%:z" if cells.dtype.time_zone else "%F %T%.f")
    elif cells.dtype.is_float():
        cells = cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    return cells.cast(pl.String).fill_null("").str.strip_chars().to_list()


@contextmanager
def refusing_damage(place: str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error, pl.exceptions.PolarsError) as error:
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise InputError(
            f"{place}: it cannot be read ({cause}). Check the path, or export it again."
        ) from None
