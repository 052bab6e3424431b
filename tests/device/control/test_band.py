"""The rules in closed loop with a simple room, for cooling and for heating."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from device.control.rules import accept_signal, advance, decide, may_switch, switch_if_safe
from device.control.state import COOL, HEAT, OFF, Thermostat
from shared.band import clip_band

MODES = pytest.mark.parametrize("mode", [COOL, HEAT])


class Room:
    """It drifts 0.06 °C a minute the wrong way, and goes back as fast while the compressor runs."""

    def __init__(self, mode, pace=0.5):
        self.t, self.air_c = Thermostat(), 24.0
        self.t.mode, self.t.pace = mode, pace

    def run(self, minutes, offset=None, velocity_per_s=0.0):
        """Returns the position in the band and what ran, at each step."""
        t, log = self.t, []
        for step in range(minutes * 6):
            advance(t, self.air_c, 10.0)
            if offset is not None:
                accept_signal(t, 30.0, 30.0, 0.0)
                if step == 0:
                    t.offset, t.velocity_per_s = offset, velocity_per_s
            decide(t)
            self.air_c += 0.01 * t.mode - 0.02 * t.running
            log.append(((self.air_c - 24) * t.mode, t.running))
        return np.array(log).T


@given(st.floats(-2, 2), st.floats(0.1, 3))
def test_with_no_least_width_the_band_is_that_of_halder_eq_4_and_5(offset, tolerance):
    setpoint = offset * tolerance
    low = min(tolerance, max(-tolerance, setpoint - tolerance))
    high = max(-tolerance, min(tolerance, setpoint + tolerance))
    assert clip_band(offset, tolerance, tolerance, 0) == pytest.approx((low, high))


@MODES
def test_left_alone_it_cycles_over_its_swing(mode):
    position_c, running = Room(mode).run(240)
    assert (position_c.min(), position_c.max()) == pytest.approx((-0.5, 0.5), abs=0.07)
    assert set(running) == {OFF, mode}


@MODES
@pytest.mark.parametrize("offset", [-2.0, 2.0, 50.0])
def test_pressed_against_an_edge_it_stays_in_band_and_starts_under_three_times_an_hour(
    mode, offset
):
    room = Room(mode)
    room.run(120)
    room.run(180, offset)
    position_c, running = room.run(300, offset)
    assert 1.35 < (position_c * np.sign(offset)).max() < 1.501
    assert (position_c * np.sign(offset)).min() > 0.6
    assert 10 <= (np.diff(running != 0) & (running[1:] != 0)).sum() <= 15


@MODES
def test_the_offset_is_the_integral_of_the_velocity(mode):
    room = Room(mode)
    room.run(10, offset=-1.0, velocity_per_s=0.001)
    assert room.t.offset == pytest.approx(-1 + 0.001 * 590)


@MODES
def test_no_signal_moves_it_before_it_has_seen_a_whole_cycle(mode):
    steered, alone = Room(mode).run(25, -2.0), Room(mode).run(25)
    assert steered.tolist() == alone.tolist()


@pytest.mark.parametrize(
    ("offset", "pace", "minutes"),
    [(-2.0, 0.0, 15), (0.0, 1.0, 60), (2.0, 0.0, 150), (2.0, 1.0, 240)],
)
def test_without_signals_it_lets_go_gradually_at_its_own_pace(offset, pace, minutes):
    room = Room(COOL, pace)
    room.run(120)
    room.run(60, offset)
    room.run(minutes - 2)
    assert 0 < room.t.engagement < 0.2
    room.run(3)
    assert room.t.engagement == 0


@MODES
def test_a_called_switch_needs_room_for_the_lockout_that_follows(mode):
    room = Room(mode)
    room.run(120)
    t = room.t
    accept_signal(t, 30.0, 30.0, 0.0)
    # A lockout moves this room 0.3 °C, and the band is ± 1.5 °C.
    for running, position_c, allowed in (
        (OFF, -1.3, False),
        (OFF, -1, True),
        (mode, 1.3, False),
        (mode, 1, True),
    ):
        t.running, t.since_switch_s, t.indoor_c = running, 300.0, 24 + position_c * mode
        switch_if_safe(t)
        assert (t.running != running) == allowed
    assert not may_switch(t), "the lockout has begun"


def test_opting_out_ends_steering_at_once():
    room = Room(COOL)
    room.run(120)
    room.run(90, 2.0)
    room.t.opted_out = True
    position_c, _ = room.run(120, 2.0)
    assert np.abs(position_c[-360:]).max() < 0.57
