"""Follow a setpoint velocity (Halder et al. 2017, eq. 3)."""

from device.control.rules import keep_width, leave_whole_band
from device.control.state import Thermostat
from shared.band import MOST_OFFSET

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import MutableSequence, Sequence

VALUES = 2
LEARNS = False


class Memory:
    pass


def follow(
    t: Thermostat, house: object, memory: Memory, values: "Sequence[float]", chance: float
) -> None:
    """Take the velocity's integral and the velocity. With both, a lost signal leaves no drift."""
    leave_whole_band(t)
    keep_width(t)
    t.offset = max(-MOST_OFFSET, min(MOST_OFFSET, values[0]))
    t.velocity_per_s = values[1]


def answer(
    t: Thermostat,
    house: object,
    memory: Memory,
    kind: int,
    slots: int,
    out: "MutableSequence[float]",
) -> None:
    """It has no field of its own."""
