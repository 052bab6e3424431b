"""One control step: `advance` with a reading, then `decide`."""

from math import isnan

from device.control.band import pace_cycles, position_c, safe_switches_c, thresholds_c
from device.control.guard import lockout_left_s, switch
from device.control.room import moves_known, observe, trusted
from device.control.state import OFF, Thermostat
from shared.band import ENGAGE_S, MOST_OFFSET

QUICKEST_RETURN_S, SLOWEST_RETURN_S = 900.0, 3600.0
_SPARE_START_S, _MOST_SPARE_STARTS = 1080.0, 2.0
"""A steered compressor earns a start this often. One that is overdrawn is not called on."""
LONG_AGO_S = 1e5
"""Timers stop here, where single precision still resolves a control step."""


def advance(t: Thermostat, reading_c: float, elapsed_s: float) -> None:
    """Let time pass and take a reading (NaN if there is none)."""
    t.since_switch_s = min(t.since_switch_s + elapsed_s, LONG_AGO_S)
    t.since_start_s = min(t.since_start_s + elapsed_s, LONG_AGO_S)
    t.weather_age_s = min(t.weather_age_s + elapsed_s, LONG_AGO_S)
    observe(t, reading_c, elapsed_s)
    if t.signal_left_s > 0:
        t.signal_left_s -= elapsed_s
        t.offset = max(-MOST_OFFSET, min(MOST_OFFSET, t.offset + t.velocity_per_s * elapsed_s))
        t.spare_starts = min(t.spare_starts + elapsed_s / _SPARE_START_S, _MOST_SPARE_STARTS)
        # Safety rule 4: no steering until the room's moves through a lockout have been seen.
        if moves_known(t):
            t.grip = min(1.0, t.grip + elapsed_s / ENGAGE_S)
    elif t.grip > 0:
        t.grip = max(0.0, t.grip - elapsed_s / _return_s(t))


def _return_s(t: Thermostat) -> float:
    """Safety rule 5: back to an ordinary thermostat, each home at its own pace.

    A home that was held back has energy to pay back, and in an hour that would overload a feeder.
    So it takes longer, and several times as long as its compressor would need.
    """
    held = max(t.offset, 0.0) / MOST_OFFSET
    usual_s = QUICKEST_RETURN_S + t.pace * (SLOWEST_RETURN_S - QUICKEST_RETURN_S)
    running_s = held * t.tolerance_c * t.min_on_s / max(t.run_move_c, 0.01)
    return min(max(usual_s * (1 + 3 * held), running_s * (3 + 3 * t.pace)), 4 * SLOWEST_RETURN_S)


def decide(t: Thermostat) -> None:
    """Switch if the room calls for it. It looks at levels, so it never waits for a crossing."""
    if t.opted_out:
        t.signal_left_s = 0.0
        t.grip = 0.0
    stop_c, start_c = thresholds_c(t, t.offset)
    called = position_c(t) > stop_c if t.running == t.mode else position_c(t) >= start_c
    _switch(t, t.mode if called else OFF)


def _switch(t: Thermostat, wanted: int) -> None:
    resting = t.running == OFF
    switch(t, wanted)
    if resting and t.running:
        pace_cycles(t)
        if t.signal_left_s > 0:
            t.spare_starts = max(t.spare_starts - 1, -_MOST_SPARE_STARTS)


def heed(t: Thermostat, valid_s: float, outdoor_c: float, solar_w_m2: float) -> None:
    """Begin on a signal, which steers for `valid_s`: 0 if it releases. Its program comes next."""
    if not isnan(outdoor_c):
        t.outdoor_c, t.solar_w_m2, t.weather_age_s = outdoor_c, solar_w_m2, 0.0
    t.signal_left_s = 0.0 if t.opted_out else valid_s


def may_switch(t: Thermostat) -> bool:
    """Whether safety rules 1 to 4 would let a signal start or stop the compressor now."""
    if t.signal_left_s <= 0 or not (t.mode and trusted(t) and moves_known(t)):
        return False
    if lockout_left_s(t) > 0 or t.running == -t.mode:
        return False
    if t.spare_starts < 0:
        return False
    safe_stop_c, safe_start_c = safe_switches_c(t)
    return position_c(t) <= safe_stop_c if t.running else position_c(t) >= safe_start_c


def switch_if_safe(t: Thermostat) -> None:
    """The one way for a program to start a resting compressor, or stop a running one."""
    if may_switch(t):
        _switch(t, OFF if t.running else t.mode)


def use_whole_band(t: Thermostat) -> None:
    """For a program that does the switching: left alone, switch only at the comfort band's edge."""
    t.offset = t.velocity_per_s = 0.0
    t.width_c = 2 * t.tolerance_c


def power_kw(t: Thermostat) -> float:
    return t.rated_kw if t.running else 0.0
