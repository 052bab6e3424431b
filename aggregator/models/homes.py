"""A table of homes: each one's comfort band, building and air conditioner."""

from dataclasses import dataclass, fields
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from aggregator.models.series import Floats

MAX_HOMES = 1_000_000
TWO_NODE_SWING_C = 0.5
"""An ordinary thermostat in such a house cycles this far either side of its setpoint."""


@dataclass(frozen=True)
class Homes:
    """One entry per home in each array. A home without mass is first-order (Halder et al.)."""

    setpoint_c: Floats
    tolerance_c: Floats
    start_c: Floats
    resistance_c_per_kw: Floats
    capacitance_kwh_per_c: Floats
    """Of the whole house if it is first-order, else of its air."""
    thermal_kw: Floats
    cop: Floats
    mass_kwh_per_c: Floats
    mass_kw_per_c: Floats
    """Conductance between the air and the mass."""
    internal_kw: Floats
    solar_m2: Floats
    """The area through which the sun's whole irradiance enters."""
    population: ClassVar[str] = ""
    """The name of the one that they were drawn from, which an operator could configure."""

    def __len__(self) -> int:
        return len(self.setpoint_c)

    @property
    def rated_kw(self) -> Floats:
        """Electric power while the compressor runs."""
        return self.thermal_kw / self.cop

    @property
    def two_node(self) -> NDArray[np.bool_]:
        return self.mass_kwh_per_c > 0

    def take(self, rows: NDArray[np.int64]) -> Self:
        return type(self)(*(getattr(self, column.name)[rows] for column in fields(self)))
