"""Look at the price at random times; start a packet of cooling if warm enough (Zhang et al.)."""

from device.control.band import position_c
from device.control.rules import switch_if_safe, use_whole_band
from device.control.state import Thermostat

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import MutableSequence, Sequence

VALUES = 3
LEARNS = False


class Memory:
    pass


def follow(
    t: Thermostat, house: object, memory: Memory, values: "Sequence[float]", chance: float
) -> None:
    """The values: the price, and the chances in this round of a look and of a packet's end.

    A packet is worth 0 at the band's cold edge and 1 at its warm edge (their eq. 10). If the next
    is worth its price when one ends, the compressor runs on, which spares it a stop and a start.
    """
    use_whole_band(t)
    worth_it = position_c(t) >= (2 * values[0] - 1) * t.tolerance_c
    if chance < values[2 if t.running else 1] and worth_it != bool(t.running):
        switch_if_safe(t)


def answer(
    t: Thermostat,
    house: object,
    memory: Memory,
    kind: int,
    slots: int,
    out: "MutableSequence[float]",
) -> None:
    """It has no field of its own."""
