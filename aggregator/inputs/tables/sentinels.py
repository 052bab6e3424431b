"""Numbers such as -9999, which loggers and exports write where they have no value."""

import numpy as np

from aggregator.inputs.tables.numbers import describe
from aggregator.inputs.tables.table import Columns, Note
from aggregator.models.series import Floats

_NINES = [10**digits - less for digits in range(2, 10) for less in (1, 0.1, 0.01)]
_MARKS = [*_NINES, 32767, 32768, 3276.7, 3276.8, 65535, 2**31 - 1, 2**31]
"""With either sign: nines, and the ends of 16 and 32 bits."""
_FILL = 1e20
"""NetCDF and GIS formats fill with numbers from this size."""
_ALBERTAS_CAP = 999.99


def without_sentinels(
    columns: Columns, role: str, values: Floats, believed: tuple[float, float], note: Note
) -> Floats:
    """NaN for each mark outside the `believed` range, unless a row beside it has about as much."""
    sizes = np.abs(values)
    is_mark = np.isin(sizes.round(2), np.round(_MARKS, 2)) | (np.isfinite(sizes) & (sizes >= _FILL))
    if not is_mark.any():
        return values
    rows, others = np.flatnonzero(is_mark), np.flatnonzero(~is_mark & ~np.isnan(values))
    if len(others):
        after = others.searchsorted(rows)
        beside = values[others[np.clip([after - 1, after], 0, len(others) - 1)]] / values[rows]
        rows = rows[~((beside > 0.5) & (beside < 2)).any(axis=0)]
    is_gap = (values[rows] < believed[0]) | (values[rows] > believed[1])
    is_doubted = ~is_gap & (sizes[rows] >= 999) & (values[rows] != _ALBERTAS_CAP)
    for found, verdict in (
        (rows[is_gap], "is taken to mean no value"),
        (rows[is_doubted], "is kept, but may mean no value. If it does, empty the cell"),
    ):
        if len(found):
            more = f", here and in {len(found) - 1:,} more of its rows," * (len(found) > 1)
            note(f"{columns.place(found[0])}: {describe(columns, role, found[0])}{more} {verdict}.")
    values = values.copy()
    values[rows[is_gap]] = np.nan
    return values
