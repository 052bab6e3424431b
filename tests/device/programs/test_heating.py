"""A heated house is a cooled one in a mirror, and every program has to treat it so."""

from array import array
from importlib import import_module

import pytest

from device.control.rules import accept_signal
from device.control.state import COOL, HEAT, OFF
from device.learning import state
from device.learning.learner import CHECKS, Learner
from device.programs.foresight import foresee, minutes_to
from shared.programs import DEADLINES, DEMAND
from tests.cohorts import thermostat

DRIFT_C, DRIVE_C = 0.06, 0.16
"""In a minute: what the weather does to the room, and what the compressor does against it."""


def home(mode, running, position_c, modelled=True):
    t = thermostat(running * mode, 4.0, mode=mode, tolerance_c=2.0)
    t.indoor_c = t.setpoint_c + mode * position_c
    t.run_move_c, t.rest_move_c, t.engagement = 5 * (DRIVE_C - DRIFT_C), 5 * DRIFT_C, 1.0
    accept_signal(t, 30.0, t.setpoint_c + 10 * mode, 0.0)
    house = Learner()
    house.fit = array("f", [0.0] * state.FIT)
    house.fit[state.ONE] = mode * DRIFT_C
    house.fit[state.COOLING], house.fit[state.HEATING] = -DRIVE_C, DRIVE_C
    house.live[state.AIR] = house.live[state.MASS] = t.indoor_c
    house.fresh, house.fits, house.direction = modelled, 1, mode
    house.runs_checked = house.rests_checked = CHECKS
    return t, house


@pytest.mark.parametrize("mode", [COOL, HEAT])
@pytest.mark.parametrize(("running", "move_c"), [(1, 5 * DRIFT_C), (0, 5 * (DRIVE_C - DRIFT_C))])
def test_the_move_through_the_next_lockout_is_foreseen(mode, running, move_c):
    t, house = home(mode, running, 0.25)
    foresee(t, house, 2.0)
    assert t.foreseen_move_c == pytest.approx(move_c, abs=1e-4)


@pytest.mark.parametrize("mode", [COOL, HEAT])
@pytest.mark.parametrize("modelled", [True, False])
@pytest.mark.parametrize(("running", "goal_c", "minutes"), [(1, -1.0, 12.5), (0, 1.0, 12.5)])
def test_the_time_to_an_edge_is_its_distance_over_the_rate(
    mode, modelled, running, goal_c, minutes
):
    t, house = home(mode, running, 0.25, modelled)
    assert minutes_to(t, house, goal_c, 30) == pytest.approx(minutes, abs=0.01)
    assert minutes_to(t, house, goal_c, 10) == 10
    assert minutes_to(t, house, -goal_c, 30) == 0


@pytest.mark.parametrize("modelled", [True, False])
@pytest.mark.parametrize(
    ("name", "values", "kind", "slots"),
    [
        *(("market", (0, 42, 43, 1, 38, 1, bid, 30), DEMAND, 12) for bid in range(3)),
        *(("regulate", (way, 20, 1), DEADLINES, 60) for way in (1, -1)),
        ("price", (0.5, 1, 1), 0, 1),
    ],
)
def test_a_program_answers_and_switches_alike_in_both_modes(name, values, kind, slots, modelled):
    program = import_module(f"device.programs.{name}")

    def conduct(mode, running, position_c):
        (t, house), memory = home(mode, running, position_c, modelled), program.Memory()
        foresee(t, house, 2.0)
        program.follow(t, house, memory, values, 0.5)
        program.answer(t, house, memory, kind, slots, out := [0.0] * slots)
        return [t.running != OFF, *out]

    cases = [(running, at_c) for running in (0, 1) for at_c in (-1.75, -0.625, 0.125, 0.875, 1.75)]
    for case in cases:
        assert conduct(HEAT, *case) == pytest.approx(conduct(COOL, *case), abs=1e-3)
    assert len({tuple(conduct(HEAT, *case)) for case in cases}) > 1
