"""The fields that any program can ask for."""

from device.control.band import stored
from device.control.rules import power_kw
from device.control.state import Thermostat
from shared.programs import POWER, STORED

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import MutableSequence


def answer_common(t: Thermostat, kind: int, out: "MutableSequence[float]") -> bool:
    """False if the field is a program's own."""
    if kind == POWER:
        out[0] = power_kw(t)
    elif kind == STORED:
        out[0] = stored(t)
    return kind in (POWER, STORED)
