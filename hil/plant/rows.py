"""Names for numpy's structured arrays, whose fields numba reads as attributes and mypy cannot."""

from typing import Any

from numpy.typing import NDArray

Row = Any
Rows = NDArray[Any]
