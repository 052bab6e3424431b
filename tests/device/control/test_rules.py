"""Each safety rule at its very margin, one step at a time."""

from math import nan

import pytest

from device.control.band import band_c, edges_c, safe_switches_c, stored, thresholds_c
from device.control.guard import switch
from device.control.room import trusted
from device.control.rules import accept_signal, advance, decide, may_switch, use_whole_band
from device.control.state import COOL, HEAT, OFF, Thermostat
from device.learning.learner import Learner
from device.programs import market, price, regulate, track
from tests.cohorts import thermostat


def steered(running=OFF, **fields):
    """In a band of ± 2 °C. It has seen a run move its room 0.6 °C, and a rest 0.3 °C."""
    t = thermostat(running, tolerance_c=2.0)
    accept_signal(t, 30.0, 33.0, 0.0)
    vars(t).update({"run_move_c": 0.6, "rest_move_c": 0.3, "engagement": 1.0} | fields)
    return t


@pytest.mark.parametrize("reading_c", [nan, -20.1, 60.1])
def test_a_minute_without_a_reading_stops_the_compressor_even_in_its_lockout(reading_c):
    t = steered(COOL, since_switch_s=0.0, indoor_c=25.0)
    for seconds, running in (59.5, COOL), (0.5, OFF):
        advance(t, reading_c, seconds)
        decide(t)
        assert t.running == running
    advance(t, 30.0, 1.0)
    assert (trusted(t), t.indoor_c) == (True, 30), "a new reading is not smoothed with a stale one"


@pytest.mark.parametrize(("running", "wanted", "lockout_s"), [(COOL, OFF, 200), (OFF, HEAT, 400)])
def test_each_lockout_holds_to_its_last_moment(running, wanted, lockout_s):
    t = steered(running, min_on_s=200.0, min_off_s=400.0, since_switch_s=0.0)
    for seconds, expected in (lockout_s - 0.5, running), (0.5, wanted):
        advance(t, 24.0, seconds)
        switch(t, wanted)
        assert t.running == expected
    assert t.since_switch_s == 0


def test_from_cooling_to_heating_there_is_a_rest():
    t = steered(COOL)
    switch(t, HEAT)
    switch(t, HEAT)
    assert t.running == OFF


def test_a_lockouts_move_is_believed_sooner_when_it_is_larger():
    t, moves_c = Thermostat(), []
    for move_c in 1.0, 2.0, 0.0:
        advance(t, 24.0, 1000.0)
        t.indoor_c, t.running = 24.0, OFF
        switch(t, COOL)
        for _ in range(150):
            advance(t, 24 - move_c, 2.0)
        moves_c.append(t.run_move_c)
    assert moves_c == pytest.approx([1, 1 + 0.6 * 1, 1.6 * (1 - 0.25)], abs=0.002)


def test_the_edges_allow_for_the_smoothings_lag_but_keep_half_of_a_narrow_band():
    # In the 50 s of smoothing the room moves a sixth of a lockout's move.
    assert edges_c(steered()) == pytest.approx((-2 + 1.5 * 0.1, 2 - 1.5 * 0.05))
    assert edges_c(steered(tolerance_c=0.1)) == pytest.approx((-0.05, 0.05))


@pytest.mark.parametrize(
    ("running", "foreseen_c", "rest_c", "run_c"),
    [
        (COOL, -1.0, 1.15 * 0.3, 1.15 * 0.6),
        (COOL, 0.5, 0.5, 1.15 * 0.6),
        (OFF, 0.8, 1.15 * 0.3, 0.8),
        # False weather could make the model foresee no move at all.
        (COOL, 0.0, 0.9 * 0.3, 1.15 * 0.6),
        (OFF, 0.0, 1.15 * 0.3, 0.9 * 0.6),
    ],
)
def test_a_switch_leaves_room_for_the_next_lockout(running, foreseen_c, rest_c, run_c):
    t = steered(running, foreseen_move_c=foreseen_c)
    assert safe_switches_c(t) == pytest.approx((1.925 - rest_c, -1.85 + run_c))


@pytest.mark.parametrize(
    "fields",
    [
        {"signal_left_s": 0.0},
        {"mode": OFF},
        {"reading_age_s": 60.0},
        {"run_move_c": -1.0},
        {"rest_move_c": -1.0},
        {"since_switch_s": 299.5},
        {"mode": HEAT},
        {"spare_starts": -0.1},
    ],
)
def test_any_one_objection_keeps_a_signal_from_switching(fields):
    assert may_switch(steered(COOL))
    assert not may_switch(steered(COOL, **fields))


def test_signals_take_hold_over_twenty_minutes_and_earn_a_start_in_eighteen():
    t = steered(engagement=0.0, spare_starts=0.0, signal_left_s=1e4)
    advance(t, 24.0, 540.0)
    assert (t.engagement, t.spare_starts) == pytest.approx((0.45, 0.5))
    advance(t, 24.0, 5000.0)
    assert (t.engagement, t.spare_starts) == (1, 2)


@pytest.mark.parametrize(
    ("offset", "pace", "run_move_c", "at_first_s", "return_s"),
    [
        (0.2, 0.0, 5.0, (900 + 9000) / 2, (900 + 9000) / 2),
        (2.0, 0.0, 0.15, 4 * 3 * 4000, 3 * 4000),
        (2.0, 1.0, 0.0, 4 * 6 * 60_000, 14_400),
    ],
)
def test_a_home_that_was_held_back_returns_more_slowly_and_a_slow_house_eases_in(
    offset, pace, run_move_c, at_first_s, return_s
):
    t = steered(offset=offset, pace=pace, run_move_c=run_move_c, signal_left_s=0.0)
    advance(t, 24.0, 10.0)
    assert 10 / (1 - t.engagement) == pytest.approx(at_first_s)
    steps = 1
    while t.engagement:
        advance(t, 24.0, 10.0)
        steps += 1
    assert 10 * steps == pytest.approx(return_s, rel=0.003)


def test_half_engaged_the_band_is_half_way_to_the_steered_one():
    t = steered(engagement=0.5, width_c=1.0)
    assert thresholds_c(t, 2.0) == pytest.approx(((-0.5 + 1) / 2, (0.5 + 2) / 2))
    assert thresholds_c(t, -2.0) == pytest.approx(((-0.5 - 2) / 2, (0.5 - 1) / 2))


def test_a_program_that_does_the_switching_leaves_the_whole_band_free():
    t = steered(offset=2.0, velocity_per_s=0.1)
    use_whole_band(t)
    advance(t, 24.0, 10.0)
    assert (t.offset, thresholds_c(t, t.offset)) == (0, edges_c(t))


@pytest.mark.parametrize(
    ("width_c", "indoor_c", "share"), [(1.0, 22.5, 1), (1.0, 24.75, 0.25), (4.0, 24.25, 0.25)]
)
def test_stored_cooling_is_over_the_range_of_a_cycles_middle(width_c, indoor_c, share):
    assert stored(steered(cycle_width_c=width_c, indoor_c=indoor_c)) == pytest.approx(share)


@pytest.mark.parametrize(
    ("width_c", "cycle_s", "wanted_c"),
    [(1.0, 660, 1.5), (1.0, 1386, 0.95), (1.0, 5000, 0.9), (0.3, 1320, 0.7 * 0.6), (0, 1320, 0.9)],
)
def test_at_a_start_the_band_is_resized_for_a_cycle_of_22_minutes(width_c, cycle_s, wanted_c):
    t = steered(cycle_width_c=width_c, since_start_s=0.0, indoor_c=26.0, signal_left_s=1e4)
    advance(t, 26.0, cycle_s)
    decide(t)
    assert (t.running, t.since_start_s) == (COOL, 0)
    assert t.cycle_width_c == pytest.approx(wanted_c)


def test_where_signals_do_the_switching_a_start_is_charged_for_and_a_stop_is_not():
    t, left = steered(spare_starts=0.5, switched_by_signal=True), []
    for indoor_c in (26, 22) * 3:
        t.indoor_c, t.since_switch_s = indoor_c, 300.0
        decide(t)
        left.append(t.spare_starts)
    assert left == [-0.5, -0.5, -1.5, -1.5, -2, -2]


def test_an_opted_out_home_takes_a_signals_weather_and_nothing_else():
    t = thermostat(opted_out=True)
    accept_signal(t, 30.0, 33.0, 500.0)
    advance(t, 24.0, 10.0)
    accept_signal(t, 30.0, nan, 0.0)
    assert (t.signal_left_s, t.outdoor_c, t.solar_w_m2, t.weather_age_s) == (0, 33, 500, 10)


@pytest.mark.parametrize(("reading_c", "smoothed_c"), [(24.06, 24.01), (26.0, 25.9), (22.0, 22.1)])
def test_a_small_change_is_smoothed_and_a_large_one_is_followed(reading_c, smoothed_c):
    t = thermostat()
    advance(t, reading_c, 10.0)
    assert t.indoor_c == pytest.approx(smoothed_c)


@pytest.mark.parametrize("program", [track, market, regulate, price])
def test_no_signal_and_no_change_of_program_moves_the_band_faster_than_the_take_up(program):
    """Taking up a signal can move a threshold 2.5 °C in twenty minutes."""
    t, memory = steered(offset=1.0, signal_left_s=1e4), program.Memory()
    advance(t, 24.0, 3000.0)
    before_c = band_c(t)
    values = {track: (-2, -1), market: (0, 1, 1, 1, 400, 1, 0, 0)}.get(program, (0, 0, 0))
    program.follow(t, Learner(), memory, values, 0.5)
    advance(t, 24.0, 48.0)
    assert before_c[0] - band_c(t)[0] == pytest.approx(0.1)
    assert abs(before_c[1] - band_c(t)[1]) <= 0.1001


def test_after_signals_did_the_switching_the_band_goes_on_from_their_last_cycle():
    t = steered(signal_left_s=1e4)
    use_whole_band(t)
    advance(t, 24.0, 3000.0)
    t.stopped_at_c, t.started_at_c, t.indoor_c = 0.2, 1.0, 24.5
    track.follow(t, None, track.Memory(), (0.5, 0), 0.5)
    assert band_c(t) == pytest.approx((0.2, 1.0))


@pytest.mark.parametrize(
    ("fields", "cold_c", "warm_c"),
    [
        ({"run_overshoot_c": 0.08, "rest_overshoot_c": 0.08}, 0, 0),
        ({"run_overshoot_c": 0.18, "rest_overshoot_c": 0.28}, 0.5, 0.25),
        ({"run_overshoot_c": 0.6}, 0, 0.4),
        ({"lost_c": 1.0}, 0, 0.7),
        ({"settled_c": 23.0}, 1, 0),
        ({"lost_c": 9.0, "rest_overshoot_c": 9.0}, 1.35, 1.425),
    ],
)
def test_an_edge_is_kept_back_by_what_the_room_overshoots_but_not_inside_the_swing(
    fields, cold_c, warm_c
):
    assert edges_c(steered(**fields)) == pytest.approx((-1.85 + cold_c, 1.925 - warm_c))


def test_but_a_run_that_has_passed_the_last_stop_is_not_cut_short():
    t = steered(COOL, signal_left_s=1e4, pace=0.5)
    use_whole_band(t)
    advance(t, 24.0, 3000.0)
    t.stopped_at_c, t.started_at_c = 0.2, 1.0
    track.follow(t, None, track.Memory(), (0.5, 0), 0.5)
    decide(t)
    assert (t.running, band_c(t)[0]) == (COOL, pytest.approx(-0.2))
