"""The compressor guard: the only code that changes what is running."""

from device.control.room import trusted
from device.control.state import OFF, Thermostat


def lockout_left_s(t: Thermostat) -> float:
    return max(0.0, (t.min_on_s if t.running else t.min_off_s) - t.since_switch_s)


def switch(t: Thermostat, wanted: int) -> None:
    """Move towards `wanted` as far as safety rules 1 and 2 allow."""
    sensing = trusted(t)
    if not sensing:
        wanted = OFF
    if wanted == t.running or (sensing and lockout_left_s(t) > 0):
        return
    # From cooling to heating, the way leads through a full rest.
    t.running = OFF if t.running else wanted
    t.since_switch_s = 0.0
    t.switched_at_c = t.indoor_c
    t.measuring = sensing
    t.foreseen_move_c = -1.0
