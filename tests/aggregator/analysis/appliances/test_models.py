"""Each clustered model against a program that lists every load of every single appliance."""

from itertools import product

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import Bounds, LinearConstraint, milp

from aggregator.analysis.appliances.batteries import Batteries
from aggregator.analysis.appliances.cooling import cooling_clusters
from aggregator.analysis.appliances.settlement import Market, cheapest_decisions, day_ahead_purchase
from aggregator.analysis.appliances.tasks import Tasks
from aggregator.models.populations import draw_homes
from hil.benchmarks.highs import highs_cost
from tests.aggregator.analysis.desk_cases import hot_day, paper_home, steady_day


def battery_loads(changes, needed, deadline, arrival, level, steps):
    for path in product(changes, repeat=deadline - arrival):
        levels = level + np.cumsum(path)
        if levels.min() >= 0 and levels.max() <= 3 and levels[-1] >= needed:
            yield 2.0 * np.pad(path, (arrival, steps - deadline))


def battery_case(random, most_down, most_up, needed, deadline, first=0):
    arrivals, loads = np.zeros((5, 2)), []
    for arrival, level in random.integers(0, 2, (4, 2)) + np.array([first, 0]):
        arrivals[arrival, level] += 1
        changes = range(-most_down, most_up + 1)
        loads.append(list(battery_loads(changes, needed, deadline, arrival, level, 5)))
    return Batteries(arrivals, (0, 1), 3, 2.0, most_up, most_down, needed, deadline), loads


def task_case(random, *pulses_kw):
    arrivals, loads = np.zeros((13, 1)), []
    for arrival in random.integers(0, 4, 5):
        arrivals[arrival] += 1
        loads.append([])
        for waits in product(range(4), repeat=len(pulses_kw)):
            if sum(waits) <= 3:
                each = [np.pad(p, (wait, 0)) for p, wait in zip(pulses_kw, waits, strict=True)]
                loads[-1].append(np.r_[np.zeros(arrival), *each, np.zeros(13)][:13])
    return Tasks(arrivals, tuple(map(np.array, pulses_kw)), 3), loads


CASES = {
    "ideal battery": lambda random: battery_case(random, 3, 3, 0, 5, first=2),
    "rate-limited": lambda random: battery_case(random, 1, 2, 2, 4),
    "interruptible": lambda random: battery_case(random, 0, 1, 3, 5),
    "uninterruptible": lambda random: task_case(random, [2.0, 0.5, 1.0]),
    "washer then dryer": lambda random: task_case(random, [1.0, 0.5], [3.0, 2.0, 2.0]),
    "three tasks": lambda random: task_case(random, [1.0], [0.5, 2.0], [3.0]),
}


def least_settlement(load_kw, bounds, rows, prices, bought_kw, whole):
    """Eq. 47 and 48 as the paper has them: up at 120% of the price, and down at 80%."""
    each, (matrix, low, high) = np.eye(len(prices)), rows
    size, extra = load_kw.shape[1], 2 * len(prices)
    found = milp(
        np.r_[np.zeros(size), 1.2 * prices, -0.8 * prices],
        integrality=np.r_[np.full(size, whole), np.zeros(extra)],
        bounds=Bounds(np.pad(bounds[0], (0, extra)), np.r_[bounds[1], np.full(extra, np.inf)]),
        constraints=[
            LinearConstraint(np.pad(matrix, ((0, 0), (0, extra))), low, high),
            LinearConstraint(np.c_[load_kw, -each, each], bought_kw, bought_kw),
        ],
        options={"mip_rel_gap": 0},
    )
    return (found.fun + prices @ bought_kw) / 1000


def individually(loads, *market, whole):
    load_kw, one_each = np.concatenate(loads).T, block_diag(*(np.ones(len(own)) for own in loads))
    ones = np.ones(load_kw.shape[1])
    return least_settlement(load_kw, (0 * ones, ones), (one_each, 1, 1), *market, whole)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", CASES)
def test_a_cluster_costs_what_its_appliances_cost_one_by_one(kind, seed):
    random = np.random.default_rng(seed)
    cluster, loads = CASES[kind](random)
    part, steps = cluster.plasticity(cluster.expected), len(cluster.expected)
    prices, bought_kw = random.uniform(30, 50, steps), random.uniform(0, 5, steps)

    (decisions,) = cheapest_decisions([part], Market(prices, 1), bought_kw)
    relaxed = Market(prices, 1).cost(bought_kw, part.load_kw @ decisions)
    assert relaxed == pytest.approx(individually(loads, prices, bought_kw, whole=False))

    rows = part.rows.toarray(), part.row_low, part.row_high
    model = part.load_kw.toarray(), (part.low, part.high), rows
    whole = least_settlement(*model, prices, bought_kw, whole=True)
    assert whole == pytest.approx(individually(loads, prices, bought_kw, whole=True))


def test_a_tank_takes_all_its_energy_in_the_cheapest_step_before_its_deadline():
    vehicle = Tasks(np.eye(7)[:, 1:2], (np.full(3, 1.1),), slack=1)
    prices = np.array([1.0, 50, 40, 30, 20, 2, 2])
    bought_kw = day_ahead_purchase([vehicle.as_tank()], Market(prices, 1), [[vehicle.expected]])
    assert bought_kw == pytest.approx([0, 0, 0, 0, 3.3, 0, 0])


def test_with_equal_premiums_up_and_down_the_purchase_is_the_median_day():
    rigid = Tasks(np.zeros((2, 1)), (np.full(2, 2.0),), slack=0)
    samples = [[np.array([[count], [0.0]])] for count in (1, 4, 100)]
    assert day_ahead_purchase([rigid], Market(np.full(2, 30.0), 2), samples) == pytest.approx(
        [8, 8]
    )


def cooling_cost(homes, horizon):
    clusters = cooling_clusters(homes, horizon)
    sample = [cluster.expected for cluster in clusters]
    return horizon.cost(day_ahead_purchase(clusters, Market(horizon.price_per_mwh, 1), [sample]))


def test_equal_air_conditioners_cluster_exactly():
    homes, horizon = paper_home(0.7, 20.2, count=13), hot_day(3600)
    assert cooling_cost(homes, horizon) == pytest.approx(highs_cost(homes, horizon))


def test_unequal_air_conditioners_cluster_to_within_two_percent():
    homes, horizon = draw_homes("first-order", 100), hot_day(3600)
    assert cooling_cost(homes, horizon) == pytest.approx(highs_cost(homes, horizon), rel=0.02)


@pytest.mark.parametrize(("outdoor_c", "power_kw"), [(5, 0), (55, 5.6)])
def test_weather_that_defeats_the_band_still_gives_a_purchase(outdoor_c, power_kw):
    home, horizon = paper_home(0.1, 20), steady_day(np.full(6, 40), 3600, outdoor_c)
    assert cooling_cost(home, horizon) == pytest.approx(power_kw * 6 * 40 / 1000, abs=1e-6)
