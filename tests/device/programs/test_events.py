"""A thermostat in a called event: its lot, standing aside, and sitting one out."""

import pytest

from device.control.band import cycle_width_c
from device.control.rules import accept_signal, advance
from device.control.state import Thermostat
from device.programs import track
from device.programs.fields import answer_common
from shared.band import ENGAGE_S
from shared.programs import CONTROL_HOMES, CONTROL_POWER


def steered(**state):
    t = Thermostat()
    vars(t).update(run_move_c=0.3, rest_move_c=0.3, engagement=1.0, **state)
    return t


def run(t, minutes, *event, chance=0.5):
    for _ in range(minutes):
        accept_signal(t, 180.0, 30.0, 0.0)
        track.follow(t, None, track.Memory(), (1.5, 0.0, *event), chance)
        advance(t, 24.0, 60.0)


@pytest.mark.parametrize(
    ("state", "aside"),
    [
        ({"lot": 0.09}, True),
        ({"lot": 0.11}, False),
        ({"sit_out": 7}, True),
        ({"sit_out": 6}, False),
    ],
)
def test_who_is_drawn_or_sits_out_leaves_the_signal_no_faster_than_it_took_it_up(state, aside):
    t = steered(**state)
    run(t, 10, 7, 0.1, 0, 3600)
    assert t.engagement == pytest.approx(1 - aside * 600 / ENGAGE_S)
    run(t, 15, 7, 0.1, 0, 3600)
    assert t.engagement == (not aside)
    run(t, 21)
    assert (t.engagement, t.offset) == (1, 1.5)


def test_a_lot_lasts_through_an_event_and_an_outage_and_is_then_drawn_anew():
    t = steered(lot=0.05)
    run(t, 1, 7, 0.1, 0, 7200, chance=0.8)
    run(t, 140)
    assert t.lot == 0.05
    run(t, 15)
    assert t.lot == 0.8


@pytest.mark.parametrize(("percent", "drawn"), [(1, 0), (12, 0), (13, 1), (50, 1)])
def test_only_the_group_answers_its_fields(percent, drawn):
    t, answers = steered(lot=0.125, running=1), []
    for kind in CONTROL_POWER, CONTROL_HOMES:
        out = [0.0]
        assert answer_common(t, kind + percent, out)
        answers += out
    assert answers == [drawn * t.rated_kw, drawn]


def test_about_an_event_a_cycle_is_no_wider_than_the_ordinary_swing():
    t = steered(swing_c=0.2, tolerance_c=1.0)
    run(t, 1)
    assert cycle_width_c(t) == 0.6
    run(t, 1, 7, 0.1, 0, 3600)
    assert cycle_width_c(t) == 0.4
