"""Tell the time to the next forced switch, and switch early when called (Alizadeh et al.)."""

from device.control.band import band_c
from device.control.rules import may_switch, switch_if_safe, use_whole_band
from device.control.state import Thermostat
from device.learning.learner import Learner
from device.programs.foresight import minutes_to
from shared.programs import DEADLINES

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import MutableSequence, Sequence

VALUES = 3
LEARNS = True
_MOST_MINUTES = 30


class Memory:
    pass


def follow(
    t: Thermostat, house: Learner, memory: Memory, values: "Sequence[float]", chance: float
) -> None:
    """The values: positive to start or negative to stop; the last bin called; the probability."""
    use_whole_band(t)
    called = values[0] < 0 if t.running else values[0] > 0
    if called and chance < values[2] and _bin(t, house, _MOST_MINUTES) <= values[1]:
        switch_if_safe(t)


def answer(
    t: Thermostat,
    house: Learner,
    memory: Memory,
    kind: int,
    slots: int,
    out: "MutableSequence[float]",
) -> None:
    bins = min(slots // 2, _MOST_MINUTES)
    if kind == DEADLINES and bins and may_switch(t):
        out[_bin(t, house, bins) + (bins if t.running else 0)] = t.rated_kw


def _bin(t: Thermostat, house: Learner, bins: int) -> int:
    """Whole minutes to the deadline (their eq. 29). The last bin takes all that are later."""
    stop_c, start_c = band_c(t)
    return int(minutes_to(t, house, stop_c if t.running else start_c, bins - 1))
