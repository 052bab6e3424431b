"""A heat pump's part of a control step, where the lab stands in for the occupant.

This file runs on both interpreters, and compiled.
"""

from device.control.changeover import Changeover, due
from device.control.stages import call_of as call_of
from device.control.stages import drive, fit
from device.control.state import HEAT, Thermostat, set_mode

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def heat_pump_thermostat() -> Thermostat:
    """With the state of its stages and of its changeover."""
    t = Thermostat()
    fit(t, Changeover().__dict__)
    return t


def drive_heat_pump(t: "Any", elapsed_s: float) -> None:
    drive(t, elapsed_s)
    if t.other_c and due(t, t, elapsed_s):
        set_mode(t, -t.mode)
        t.setpoint_c, t.other_c = t.other_c, t.setpoint_c


def set_points(t: "Any", setpoint_c: float, gap_c: float) -> None:
    """As a house has them: in auto, the cooling's and how far the heating's is under it."""
    t.setpoint_c = setpoint_c
    if gap_c:
        t.other_c = setpoint_c - gap_c
        if t.mode == HEAT:
            t.setpoint_c, t.other_c = t.other_c, setpoint_c
