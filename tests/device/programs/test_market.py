import numpy as np
import pytest

from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.traces import read_trace
from device.control.band import thresholds_c
from device.control.rules import accept_signal
from device.learning.learner import Learner
from device.programs import market
from hil.learning.replay import replay
from shared.programs import DEMAND
from tests.cohorts import thermostat


def bidder(price=40.0, **fields):
    """It has seen its room move 1 °C in a lockout, and has no model yet."""
    t, memory = thermostat(rated_kw=5.0, tolerance_c=3.0), market.Memory()
    vars(t).update(run_move_c=1.0, rest_move_c=1.0, engagement=1.0, **fields)
    accept_signal(t, 30.0, 33.0, 0.0)
    market.follow(t, Learner(), memory, (0, price, price, 1, 40, 1, market.FULL, 0), 0.5)
    return t, memory


def bid(t, memory):
    steps_kw = [0.0] * 8
    market.answer(t, Learner(), memory, DEMAND, 8, steps_kw)
    return steps_kw


@pytest.mark.parametrize(("slider", "edge_price"), [(0.0, 52), (0.5, 48), (1.0, 44)])
def test_on_a_flat_tariff_the_slider_sets_the_price_of_the_bands_edge(slider, edge_price):
    """The deviation is at its floor, a tenth of the base price of 40."""
    assert bidder(40, slider=slider)[0].offset == 0
    assert bidder((40 + edge_price) / 2, slider=slider)[0].offset == pytest.approx(1, abs=0.01)


def test_a_home_that_cycles_over_its_whole_band_still_gives_way_to_a_price():
    t, _ = bidder(1000, tolerance_c=0.5, swing_c=0.5)
    t.run_move_c = t.rest_move_c = 0.05
    assert thresholds_c(t, t.offset)[0] == pytest.approx(0, abs=0.02)


def test_a_unit_just_started_is_must_run_and_one_just_stopped_bids_nothing():
    assert bid(*bidder(running=1, since_switch_s=0.0)) == [0] * 7 + [5]
    assert bid(*bidder(since_switch_s=0.0, indoor_c=26.0)) == [0] * 8


def test_without_a_model_a_warmer_room_bids_a_higher_single_step():
    def step(warmer_c):
        band = {"stop_c": warmer_c - 1, "start_c": warmer_c + 1}
        return np.flatnonzero(bid(*bidder(indoor_c=24 + warmer_c, **band))).tolist()

    # 8 of price span the 3.5 °C from the setpoint to the band's last position.
    assert [step(0.5), step(1.5)] == [[1], [3]]


def test_a_start_that_the_band_cannot_move_in_time_to_prevent_is_must_run():
    assert bid(*bidder(indoor_c=24.6, stop_c=-0.5, start_c=0.5)) == [0] * 7 + [5]


def test_the_history_of_prices_outlasts_another_program():
    t, _ = bidder(40)
    market.follow(t, Learner(), market.Memory(), (7, 44, 44, 1, 44, 1, market.FULL, 0), 0.5)
    assert t.offset == pytest.approx(1, abs=0.01), "44 is a deviation above the mean it knew"


@pytest.mark.parametrize("house", "abcd")
def test_the_learned_bid_price_is_within_one_percent_of_the_true_one(data, house):
    path = data / f"homes/gridlabd_house_{house}.csv"
    forecasts = replay(read_trace(path, Choices(print)), Learner())
    true_c = np.genfromtxt(path, delimiter=",", names=True)["true_air_c"]
    t, memory = bidder(tolerance_c=1.5, setpoint_c=true_c.mean())

    def price(now_c, later_c):
        t.indoor_c, memory.path_c[5] = now_c, later_c - t.setpoint_c
        return market.step_price(t, memory, modelled=True)

    learned = map(price, forecasts.now_c[-1440:-5], forecasts.predicted_c[-1440:-5])
    errors = np.array(list(learned)) / list(map(price, true_c[-1440:-5], true_c[-1435:])) - 1
    print(f"house {house}: {np.abs(errors).mean():.2%}")
    assert np.abs(errors).mean() < 0.01
