from dataclasses import replace

import numpy as np
import pytest

from aggregator.analysis.rooms import Rooms
from aggregator.analysis.schedules import binary_schedule, follow, relaxed_duties
from aggregator.models.populations import draw_homes
from hil.benchmarks.highs import highs_cost
from tests.aggregator.analysis.desk_cases import hot_day, paper_home, steady_day


def felt(alpha_per_s, from_s, to_s, at_s):
    """What is left at each of `at_s` of a unit drive in each interval: eq. 1, superposed."""
    since_s = np.maximum(at_s[:, None] - np.array([to_s, from_s])[:, None], 0)
    return -np.diff(np.exp(-alpha_per_s * since_s), axis=0)[0]


@pytest.mark.parametrize("period_s", [90, 600, 1001])
def test_each_period_ends_at_the_relaxed_temperature(period_s):
    homes, horizon = draw_homes("first-order", 3), hot_day()
    rooms, duties = Rooms(homes, horizon), relaxed_duties(homes, horizon)
    schedule = binary_schedule(rooms, duties, period_s)
    ends_s, minute_s = schedule.edges_s[1:], 60.0 * np.arange(1440)
    assert ends_s[-1] == 86_400
    for home in range(3):
        resistance = homes.resistance_c_per_kw[home]
        alpha_per_s = 1 / (3600 * resistance * homes.capacitance_kwh_per_c[home])
        relaxed = felt(alpha_per_s, minute_s, minute_s + 60, ends_s) @ duties[:, home]
        binary = felt(alpha_per_s, *schedule.runs(home), ends_s).sum(axis=1)
        assert np.abs(binary - relaxed).max() * resistance * 14 < 1e-9
    assert follow(rooms, schedule).worst_mismatch_c < 1e-9


@pytest.mark.parametrize("edge_c", [19, 21])
def test_a_room_at_an_edge_runs_as_eq_18_and_19_say(edge_c):
    rooms = Rooms(paper_home(1, edge_c), steady_day(np.ones(10)))
    alpha, duty = 1 / 72_000, (32 - edge_c) / 28
    schedule = binary_schedule(rooms, np.full((10, 1), duty), 600)
    integral = duty * (np.exp(alpha * 600) - 1) / alpha
    first_s = np.log(1 + alpha * integral) / alpha
    last_s = np.log(1 / (1 - alpha * np.exp(-alpha * 600) * integral)) / alpha
    expected = (0, first_s) if edge_c == 21 else (600 - last_s, 600)
    assert np.ravel(schedule.runs(0)) == pytest.approx(expected)
    assert follow(rooms, schedule).worst_excursion_c < 1e-9


def test_whole_duties_are_kept_and_runs_that_touch_are_one():
    rooms = Rooms(paper_home(5, 20), steady_day(np.ones(40)))
    schedule = binary_schedule(rooms, np.repeat([0.0, 1, 1, 0], 10)[:, None], 600)
    assert np.ravel(schedule.runs(0)).tolist() == [600, 1800]


def test_a_schedule_that_is_a_second_short_shows_as_a_mismatch():
    rooms = Rooms(paper_home(1, 21), steady_day(np.ones(10)))
    schedule = binary_schedule(rooms, np.full((10, 1), 11 / 28), 600)
    followed = follow(rooms, replace(schedule, off_s=schedule.off_s - 1))
    assert followed.worst_mismatch_c == pytest.approx(14 / 10 / 3600, rel=0.01)
    assert followed.worst_excursion_c == pytest.approx(followed.worst_mismatch_c)


@pytest.mark.parametrize("budget_kwh", [None, 205, 230])
def test_the_duties_of_each_home_are_the_optimum(budget_kwh):
    homes, horizon = draw_homes("first-order", 4), hot_day(600)
    power_kw = relaxed_duties(homes, horizon, budget_kwh) @ homes.rated_kw
    assert horizon.cost(power_kw) == pytest.approx(highs_cost(homes, horizon, budget_kwh))
    assert budget_kwh is None or horizon.energy_kwh(power_kw) == pytest.approx(budget_kwh)
