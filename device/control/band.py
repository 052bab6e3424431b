"""The hysteresis band: where the compressor starts and stops.

Positions are °C from the setpoint, positive on the side that calls for the compressor.
"""

from device.control.room import lag_c
from device.control.state import Thermostat
from shared.band import CYCLE_S, clip_band

LEAST_WIDTH_C = 0.05
"""Any narrower, and the sensor's noise would do the switching."""


def position_c(t: Thermostat) -> float:
    return (t.indoor_c - t.setpoint_c) * t.mode


def cycle_width_c(t: Thermostat) -> float:
    """The width of the steered band. The first guess gives a cycle of about four lockouts."""
    width_c = t.cycle_width_c or t.run_move_c + t.rest_move_c
    return min(max(width_c, LEAST_WIDTH_C), 2 * t.tolerance_c)


def pace_cycles(t: Thermostat) -> None:
    """At a start: widen the steered band if the cycle was short, and narrow it if it was long."""
    if t.grip == 1 and not t.width_c:
        shortfall = 1 - t.since_start_s / CYCLE_S
        t.cycle_width_c = cycle_width_c(t) * (1 + max(shortfall, -0.1))
        # A band narrower than a lockout's move changes nothing, and would be slow to widen again.
        t.cycle_width_c = max(t.cycle_width_c, 0.7 * max(t.run_move_c, t.rest_move_c))
    t.since_start_s = 0.0


def stored(t: Thermostat) -> float:
    """Stored cooling, over the range that the middle of a cycle can reach.

    Against the whole band a narrow one would always read near a half, and so give itself away.
    """
    reach_c = max(t.tolerance_c - cycle_width_c(t) / 2, t.tolerance_c / 4)
    return 0.5 - position_c(t) / (2 * reach_c)


def edges_c(t: Thermostat) -> tuple[float, float]:
    """The comfort band, less what the room overshoots before the smoothed reading shows it."""
    return (
        -t.tolerance_c + min(1.5 * lag_c(t.run_move_c, t.min_on_s), t.tolerance_c / 2),
        t.tolerance_c - min(1.5 * lag_c(t.rest_move_c, t.min_off_s), t.tolerance_c / 2),
    )


def safe_switches_c(t: Thermostat) -> tuple[float, float]:
    """Safety rule 4: the highest position for a stop and the lowest for a start.

    Past them, the lockout that follows is expected to carry the room out of its band.
    """
    low_c, high_c = edges_c(t)
    rest_c, run_c = 1.15 * t.rest_move_c, 1.15 * t.run_move_c
    if t.foreseen_move_c >= 0:
        # The model runs on the signal's weather, which may be false. So it is not believed far
        # below what the thermostat has seen for itself.
        if t.running:
            rest_c = max(t.foreseen_move_c, 0.9 * t.rest_move_c)
        else:
            run_c = max(t.foreseen_move_c, 0.9 * t.run_move_c)
    return high_c - rest_c, low_c + run_c


def thresholds_c(t: Thermostat, offset: float) -> tuple[float, float]:
    """The positions at which to stop and to start, under this offset."""
    swing_c = min(t.swing_c, t.tolerance_c)
    if t.grip == 0:
        return -swing_c, swing_c
    width_c = min(t.width_c or cycle_width_c(t), 2 * t.tolerance_c)
    stop_c, start_c = clip_band(offset, t.tolerance_c, width_c / 2, width_c)
    stop_c = t.grip * stop_c - (1 - t.grip) * swing_c
    start_c = t.grip * start_c + (1 - t.grip) * swing_c
    low_c, high_c = edges_c(t)
    safe_stop_c, safe_start_c = safe_switches_c(t)
    return max(low_c, min(stop_c, safe_stop_c)), min(high_c, max(start_c, safe_start_c))
