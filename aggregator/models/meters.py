"""A utility's interval meters: what each home drew from the grid."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from datetime import tzinfo

import numpy as np
from numpy.typing import NDArray

ENROLLED, COMPARISON = "enrolled", "comparison"
METHODS = {
    "comparison": "Comparison group",
    "comparison-by-day": "Comparison group, by whole days",
    "regression": "Weather regression",
    "caiso": "CAISO, 10 in 10",
    "pjm": "PJM, high 4 of 5",
    "ercot": "ERCOT, middle 8 of 10",
}
"""Of settling an event on them, each with its title."""


@dataclass(frozen=True)
class MeterReadings:
    meters: list[str]
    start_s: int
    step_s: int
    """900, 1800 or 3600."""
    power_kw: NDArray[np.float32]
    """A row for each meter and a column for each interval: the mean import less the export.

    It is NaN where a reading is missing, or is only the utility's estimate.
    """
    zone: tzinfo
    left_out: dict[str, str] = field(default_factory=dict)
    """Meters that have no row, each with the reason as a clause."""

    @property
    def time_s(self) -> NDArray[np.int64]:
        """When each interval starts."""
        return self.start_s + self.step_s * np.arange(self.power_kw.shape[1])

    def without(self, meters: Collection[str]) -> "MeterReadings":
        if not meters:
            return self
        rows = [row for row, meter in enumerate(self.meters) if meter not in meters]
        left_out = {meter: why for meter, why in self.left_out.items() if meter not in meters}
        kept = [self.meters[row] for row in rows]
        return replace(self, meters=kept, power_kw=self.power_kw[rows], left_out=left_out)


@dataclass(frozen=True)
class Member:
    meter: str
    group: str
    """`ENROLLED` or `COMPARISON`."""
    account: str = ""
    weight: float = 1.0
    """Of its credit."""
    feeder: str = ""
