"""Follow a setpoint velocity (Halder et al. 2017, eq. 3)."""

from device.control.band import cycle_width_c, position_c
from device.control.state import Thermostat
from shared.band import MOST_OFFSET
from shared.programs import STORED

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import MutableSequence, Sequence

VALUES = 2


def follow(t: Thermostat, values: "Sequence[float]", chance: float) -> None:
    """Take the velocity's integral and the velocity. With both, a lost signal leaves no drift."""
    t.offset = max(-MOST_OFFSET, min(MOST_OFFSET, values[0]))
    t.velocity_per_s = values[1]


def answer(t: Thermostat, kind: int, slots: int, out: "MutableSequence[float]") -> None:
    if kind == STORED:
        # Measured over the range that the middle of a cycle can reach. Against the whole band, a
        # narrow one would always read near a half, and its mean would give its width away.
        reach_c = max(t.tolerance_c - cycle_width_c(t) / 2, t.tolerance_c / 4)
        out[0] = 0.5 - position_c(t) / (2 * reach_c)
